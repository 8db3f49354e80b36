"""The integrated terms of a batch of draws."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spatialzoo.inference.loo.directions import LineIntegrals
from spatialzoo.inference.loo.gaussian import gaussian_loo
from spatialzoo.inference.modes import Mode, Profile
from spatialzoo.inference.target import Conditional, Target, Whitening


class Draw(NamedTuple):
    conditional: Conditional
    x: np.ndarray
    eta: np.ndarray
    terms: np.ndarray  # log p(y | this draw)


class IntegratedTerms:
    """What the chains share. A chain's terms depend on its draws alone, however it is batched."""

    def __init__(self, target: Target, mode: Mode) -> None:
        self.target, self.lines = target, None
        if target.is_gaussian:  # here, so that no worker compiles it
            gaussian_loo(target, Profile(target).fit(mode.theta).whitening)
        else:
            self.lines = LineIntegrals(target, target.conditional(mode.theta), mode.u)

    @property
    def work(self) -> int:
        return self.lines.work if self.lines else 0


class ChainTerms:
    """`see` each draw while its factor is at hand, and then ask for the `terms` of the batch."""

    def __init__(self, shared: IntegratedTerms) -> None:
        self._shared, self._exact = shared, list[np.ndarray]()
        self._last: Conditional | None = None

    def see(self, number: int, whitening: Whitening) -> None:
        """`number` is the draw's place in its chain."""
        if self._shared.target.is_gaussian:
            if whitening.conditional is not self._last:
                self._last = whitening.conditional
                self._latest = gaussian_loo(self._shared.target, whitening).log_density()
            self._exact.append(self._latest)

    def terms(self, batch: Sequence[Draw]) -> np.ndarray:
        lines, exact, self._exact = self._shared.lines, self._exact, []
        conditionals, xs, etas, plain = zip(*batch, strict=True)
        terms = np.array(exact or plain)
        if lines and lines.work:
            through = lines.through([x.given for x in conditionals], np.array(xs), np.array(etas))
            normalisers = [each.normaliser[lines.chosen] for each in conditionals]
            terms[:, lines.chosen] = through.log_kernels() + normalisers
        return terms
