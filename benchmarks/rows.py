"""The ways in which a row sets our side beside a peer's."""

import numpy as np
from harness import Row, Runs, rounded


def largest_gap(run: Runs, peer: Runs) -> str:
    """How far the peer's estimates lie from our posterior means, in our posterior sds."""
    gaps = [
        abs(np.mean(x) - run.draws[k].mean()) / run.draws[k].std() for k, x in peer.draws.items()
    ]
    return f"estimates within {max(gaps):.2f} sd"


def _row(problem: str, name: str, run: Runs, peer: Runs, result: str) -> Row:
    if run.draws and peer.draws:
        result += f"; {largest_gap(run, peer)}"
    # A comparison with NaN, which is the ESS of a point estimate, is false.
    if run.r_hat > 1.01 or any(each.ess < 400 for each in run.each):
        result += "; we fell short of ESS 400 or R-hat 1.01"
    if peer.r_hat > 1.01:
        result += "; the peer has not converged, so its ESS is rough"
    return Row(problem, str(run), f"{name}: {peer}", result)


def by_rate(problem: str, name: str, run: Runs, peer: Runs | None) -> Row:
    """Beside another sampler."""
    if peer is None:
        return Row(problem, str(run))
    if not peer.draws:
        return _row(problem, name, run, peer, "no ratio, since the peer was still tuning")
    return _row(problem, name, run, peer, f"{rounded(run.rate / peer.rate)} times the ESS/s")


def by_time(problem: str, name: str, run: Runs, peer: Runs | None) -> Row:
    """Beside a point estimate with standard errors."""
    if peer is None:
        return Row(problem, str(run))
    ratio = "under " * (not peer.is_finished) + rounded(run.seconds / peer.seconds)
    return _row(problem, name, run, peer, f"{ratio} times its time")


def by_iterations(problem: str, name: str, run: Runs, peer: Runs | None) -> Row:
    """Beside one iteration of a sampler that would need days to converge."""
    if peer is None:
        return Row(problem, str(run))
    result = (
        f"the time of {rounded(run.seconds / peer.seconds)} iterations, and "
        f"{rounded(run.rate * peer.seconds)} effective draws in the time of each; "
        f"{run.gigabytes / peer.gigabytes:.2f} of the memory"
    )
    return _row(problem, f"{name}, one iteration", run, peer, result)
