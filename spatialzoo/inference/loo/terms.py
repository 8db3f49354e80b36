"""The integrated terms of a chain's draws.

They vary little from draw to draw, and can cost more than the draws do. So a long fit may work
them out at every second, fourth or eighth draw, and repeat them in between. Their mean is then over
a thinned chain, which is still a sample of the posterior.
"""

from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from spatialzoo.inference.loo.choice import BUDGET
from spatialzoo.inference.loo.directions import LineIntegrals
from spatialzoo.inference.loo.gaussian import gaussian_loo
from spatialzoo.inference.modes import Mode, Profile
from spatialzoo.inference.target import OVERHEAD, Conditional, Target, Whitening

STRIDES = 1, 2, 4, 8
FEWEST_DISTINCT = 500  # terms for each observation, from which Pareto's k can still be estimated


class Draw(NamedTuple):
    conditional: Conditional
    x: np.ndarray
    eta: np.ndarray
    terms: np.ndarray  # log p(y | this draw)


class IntegratedTerms:
    """What the chains share, for a fit that is expected to have `count` draws in all.

    Unless `from_sweeps`, many draws share a factor, and so each costs little.
    """

    def __init__(self, target: Target, mode: Mode, count: int, *, from_sweeps: bool = True) -> None:
        self.target, self.lines = target, None
        with np.errstate(all="ignore"):
            fit = Profile(target, mode.u).fit(mode.theta)
        if target.is_gaussian:
            gaussian_loo(target, fit.whitening)  # here, so that no worker compiles it
            # A selected inverse, at each new θ.
            share = 0.7 * (1 - OVERHEAD / target.cost) * from_sweeps
        else:
            self.lines = LineIntegrals(target, fit, None if from_sweeps else target.cost / 2)
            share = self.lines.share
        allowed = [each for each in STRIDES if each == 1 or count >= each * FEWEST_DISTINCT]
        self.stride = next((each for each in allowed if share <= each * BUDGET), allowed[-1])

    @property
    def work(self) -> float:
        return self.lines.work / self.stride if self.lines else 0


class ChainTerms:
    """`see` each draw while its factor is at hand, and then ask for the `terms` of the batch.

    The first draw's number must be a multiple of the stride.
    """

    def __init__(self, shared: IntegratedTerms) -> None:
        self._shared, self._is_due = shared, list[bool]()
        self._found = [np.empty(0)]  # the last terms before this batch, and then its own
        self._theta = np.full(1, np.nan)

    def see(self, number: int, whitening: Whitening) -> None:
        """`number` is the draw's place in its chain."""
        target, theta = self._shared.target, whitening.conditional.theta
        is_due = number % self._shared.stride == 0
        if target.is_gaussian and (is_due := is_due and not np.array_equal(theta, self._theta)):
            self._theta = theta
            self._found.append(gaussian_loo(target, whitening).log_density())
        self._is_due.append(is_due)

    def terms(self, batch: Sequence[Draw]) -> np.ndarray:
        lines, found, is_due = self._shared.lines, self._found, self._is_due
        terms = np.array([draw.terms for draw in batch])
        if lines is None or lines.work:
            if lines and any(is_due):
                found.extend(_integrated(lines, list(compress(batch, is_due))))
            terms[:, lines.chosen if lines else slice(None)] = [found[k] for k in np.cumsum(is_due)]
        self._found, self._is_due = found[-1:], []
        return terms


def _integrated(lines: LineIntegrals, draws: Sequence[Draw]) -> np.ndarray:
    conditionals, xs, etas, _ = zip(*draws, strict=True)
    through = lines.through([each.given for each in conditionals], np.array(xs), np.array(etas))
    return through.log_kernels() + [each.normaliser[lines.chosen] for each in conditionals]
