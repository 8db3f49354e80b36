"""The nodes of a field along a time axis."""

import numpy as np

NODES_FOR_A_TIME = 50  # with more on average, long gaps are not filled evenly
LONG_GAP = 0.9  # the quantile of the gaps that stands for those between bursts
# Steps into a long gap from either end: 20 single ones, and then each 15% further than the last.
LADDER = np.r_[np.arange(1, 20), np.rint(20 * 1.15 ** np.arange(200))]


def usual_step(times: np.ndarray) -> float:
    """The median gap between increasing times, unless they come in short and tight bursts."""
    gaps = np.diff(times)
    long_gap = np.quantile(gaps, LONG_GAP, method="lower")
    return float(max(np.median(gaps), long_gap / NODES_FOR_A_TIME))


def spaced(times: np.ndarray, closest: float) -> np.ndarray:
    """Increasing times over `closest` apart, with each of the others that near to one."""
    kept = [times[0]]
    for time in times[1:].tolist():
        if time - kept[-1] > closest:
            kept.append(time)
    return np.array(kept)


def filled(times: np.ndarray, step: float) -> np.ndarray:
    """The times, with their gaps filled at about this step, or by growing steps if very long."""
    counts = np.maximum(np.rint(np.diff(times) / step), 1)
    ends = np.r_[0, counts.cumsum()]
    if ends[-1] <= NODES_FOR_A_TIME * len(times):
        return np.interp(np.arange(ends[-1] + 1), ends, times)
    steps = [ends]
    for gap in np.flatnonzero(counts > 1):
        inward = LADDER[: np.searchsorted(LADDER, counts[gap] / 2, "right")]
        steps += [ends[gap] + inward, ends[gap + 1] - inward]
    return np.interp(np.unique(np.concatenate(steps)), ends, times)
