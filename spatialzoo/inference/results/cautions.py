"""The warnings that a fit gives unasked."""

from collections.abc import Collection
from itertools import chain

import xarray as xr

from spatialzoo.errors import listing, warn
from spatialzoo.inference.results.convergence import SMALLEST_ESS, failures
from spatialzoo.inference.results.groups import averaged
from spatialzoo.inference.results.multimodality import mode_cautions
from spatialzoo.structure import Cautions, Structure


def chain_cautions(idata: xr.DataTree) -> Cautions:
    """Of R-hat, the effective sample sizes, and any modes and divergences. Laplace has none."""
    return _chain_cautions(idata, max(idata.attrs.get("target_ess", 0), SMALLEST_ESS))


def _chain_cautions(idata: xr.DataTree, ess: int, passed: Collection[str] = ()) -> Cautions:
    if idata.attrs.get("approximate"):
        return {}
    posterior = idata["posterior"].to_dataset()
    missed: dict[str, dict[str, float]] = {"r_hat": {}, "ess_bulk": {}, "ess_tail": {}}
    for statistic, label, value, _ in failures(posterior.drop_vars(passed), ess):
        missed[statistic][label] = value
    apart, bulk, tail = missed.values()
    count = posterior.sizes["chain"] * posterior.sizes["draw"]
    cautions: Cautions = {"r_hat": [], "ess": [], "ess_tail": []}
    if apart:
        cautions["r_hat"].append(
            f"The chains disagree on {listing(apart)}: R-hat is up to {max(apart.values()):.3f}. "
            "Take more draws; if they still disagree, the posterior may have several modes."
        )
    if bulk or count < ess:
        cautions["ess"].append(
            f"There are too few draws to trust the estimates{' of ' * bool(bulk)}{listing(bulk)}: "
            f"the effective sample size is as low as {min([count, *bulk.values()]):.0f}, and "
            f"should be {ess}. Take more draws."
        )
    if tail:
        cautions["ess_tail"].append(
            f"There are too few draws in the tails to trust the credible intervals of "
            f"{listing(tail)}: the tail effective sample size is as low as "
            f"{min(tail.values()):.0f}, and should be {ess}. Take more draws."
        )
    if "sample_stats" in idata and "diverging" in idata["sample_stats"]:
        cautions["divergences"] = []
        if lost := int(idata["sample_stats"]["diverging"].sum()):
            cautions["divergences"].append(
                f"{lost} of the {count} draws diverged, so the posterior may be biased. Raise "
                '`target_accept`, or use method="gibbs".'
            )
    return cautions | mode_cautions(idata)


def sampler_cautions(idata: xr.DataTree) -> dict[str, str]:
    """The message of each check of the chains that fails."""
    return {name: " ".join(found) for name, found in chain_cautions(idata).items() if found}


def warn_of_problems(structure: Structure | None, idata: xr.DataTree) -> None:
    """For a fit that has just been made. What its engine found converged is not checked again."""
    passed = structure.reported if structure and idata.attrs.get("converged") else ()
    cautions = _chain_cautions(idata, idata.attrs.get("target_ess", SMALLEST_ESS), list(passed))
    if structure:
        cautions |= structure.cautions(averaged(structure, idata["posterior"].to_dataset()))
    for caution in chain(*cautions.values()):
        warn(caution)
