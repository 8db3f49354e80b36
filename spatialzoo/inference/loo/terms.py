"""The integrated terms of a chain's draws.

They vary little from draw to draw, and can cost more than the draws do. So a long fit may work
them out at every second, fourth or eighth draw, and repeat them in between. Their mean is then over
a thinned chain, which is still a sample of the posterior.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, Protocol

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


class ChainTerms(Protocol):
    """Fills a table with a row for each draw. Its first draw is at a multiple of the stride."""

    def see(self, row: int, whitening: Whitening) -> None:
        """Called for each draw, while its factor is at hand."""

    def finish(self, first: int, batch: Sequence[Draw]) -> None:
        """Called for each run of draws that have been seen, with the row of the first."""


class PlainTerms:
    """Each observation's density given the whole draw."""

    def __init__(self, table: np.ndarray) -> None:
        self._table = table

    def see(self, row: int, whitening: Whitening) -> None:
        pass

    def finish(self, first: int, batch: Sequence[Draw]) -> None:
        for row, draw in enumerate(batch, first):
            self._table[row] = draw.terms


class _LineTerms(PlainTerms):
    """The same, but for the observations that have a line to integrate along."""

    def __init__(self, lines: LineIntegrals, stride: int, table: np.ndarray) -> None:
        super().__init__(table)
        self._lines, self._stride = lines, stride

    def finish(self, first: int, batch: Sequence[Draw]) -> None:
        super().finish(first, batch)
        chosen, rows = self._lines.chosen, np.arange(first, first + len(batch))[:, None]
        since = rows % self._stride
        if due := batch[-first % self._stride :: self._stride]:
            conditionals, xs, etas, _ = zip(*due, strict=True)
            lines = self._lines.through([x.given for x in conditionals], *map(np.array, (xs, etas)))
            found = lines.log_kernels() + [x.normaliser[chosen] for x in conditionals]
            self._table[rows[since == 0, None], chosen] = found
        if since.any():
            self._table[rows, chosen] = self._table[rows - since, chosen]


class _GaussianTerms:
    """Each observation's density given θ and the other observations."""

    def __init__(self, target: Target, stride: int, table: np.ndarray) -> None:
        self._target, self._stride, self._table = target, stride, table
        self._theta = np.full(1, np.nan)

    def see(self, row: int, whitening: Whitening) -> None:
        theta = whitening.conditional.theta
        if row % self._stride or np.array_equal(theta, self._theta):
            self._table[row] = self._table[row - 1]
        else:
            self._table[row] = gaussian_loo(self._target, whitening).log_density()
            self._theta = theta

    def finish(self, first: int, batch: Sequence[Draw]) -> None:
        pass


class IntegratedTerms:
    """What the chains share, for a fit that is expected to have `count` draws in all.

    Unless `from_sweeps`, many draws share a factor, and so each costs little.
    """

    for_table: Callable[[np.ndarray], ChainTerms]
    work = 0.0  # the pairs of observations on lines, for each draw

    def __init__(self, target: Target, mode: Mode, count: int, *, from_sweeps: bool = True) -> None:
        with np.errstate(all="ignore"):
            fit = Profile(target, mode.u).fit(mode.theta)
        if target.is_gaussian:
            gaussian_loo(target, fit.whitening)  # here, so that no worker compiles it
            # A selected inverse, at each new θ.
            self.stride = _stride(0.7 * (1 - OVERHEAD / target.cost) * from_sweeps, count)
            self.for_table = partial(_GaussianTerms, target, self.stride)
        else:
            lines = LineIntegrals(target, fit, None if from_sweeps else target.cost / 2)
            self.stride = _stride(lines.share, count)
            self.work = lines.work / self.stride
            self.for_table = partial(_LineTerms, lines, self.stride) if self.work else PlainTerms


def _stride(share: float, count: int) -> int:
    """For terms that would cost this share of the draws' own work, were they found at each."""
    allowed = [each for each in STRIDES if each == 1 or count >= each * FEWEST_DISTINCT]
    return next((each for each in allowed if share <= each * BUDGET), allowed[-1])
