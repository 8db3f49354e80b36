"""Running sums over the draws, from which WAIC and DIC follow without keeping every term."""

from collections.abc import Sequence
from itertools import batched
from typing import Self

import numpy as np
import xarray as xr

from spatialzoo.inference.results.groups import averaged, each_draw
from spatialzoo.inference.target import Target
from spatialzoo.labelling import plain_labels
from spatialzoo.runtime.parallel import shared_array


class Tally:
    """Each chain adds to its own rows, which are shared with the workers."""

    def __init__(self, target: Target, chains: int) -> None:
        self._target, self.counts = target, shared_array((chains,), int)
        self._eta = shared_array((chains, target.design.shape[0]))
        self._sums = shared_array((chains, 5, len(target.y)))

    @classmethod
    def of(cls, target: Target, posterior: xr.Dataset) -> Self:
        tally, structure = cls(target, 1), target.structure
        for batch in batched(each_draw(structure, posterior), 20):
            given = [target.conditional(structure.theta_of(values)) for values in batch]
            etas = [
                x.eta(target.coordinates(values)) for x, values in zip(given, batch, strict=True)
            ]
            terms = [
                x.likelihood.kernel(eta) + x.normaliser for x, eta in zip(given, etas, strict=True)
            ]
            tally.add(0, etas, terms)
        return tally

    def add(
        self, chain: int, etas: Sequence[np.ndarray], terms: Sequence[np.ndarray] | None
    ) -> None:
        """`terms` are the log densities given each draw, if WAIC is wanted."""
        self._eta[chain] += sum(etas)
        if terms is not None:
            first, top, densities, total, squares = self._sums[chain]
            batch = np.array(terms)
            if not self.counts[chain]:
                first[:] = top[:] = batch[0]
            highest = np.maximum(top, batch.max(axis=0))
            densities[:] = densities * np.exp(top - highest) + np.exp(batch - highest).sum(axis=0)
            top[:] = highest
            batch -= first
            total += batch.sum(axis=0)
            squares += np.einsum("ij,ij->j", batch, batch)
        self.counts[chain] += len(etas)

    def waic(self) -> xr.Dataset:
        """Each observation's `lppd` and `p_waic` (Gelman, Hwang and Vehtari 2014)."""
        first, top, densities, total, squares = self._sums.transpose(1, 0, 2)
        counts, count = self.counts[:, None], self.counts.sum()
        lppd = np.logaddexp.reduce(top + np.log(densities), axis=0) - np.log(count)
        means = first + total / counts
        between = counts * (means - (counts * means).sum(axis=0) / count) ** 2
        p_waic = (squares - total**2 / counts + between).sum(axis=0) / max(count - 1, 1)
        labels = plain_labels(self._target.structure.observations.labels)
        return xr.Dataset({"lppd": ("obs", lppd), "p_waic": ("obs", p_waic)}, {"obs": labels})

    def deviance_at_mean(self, posterior: xr.Dataset) -> float:
        structure = self._target.structure
        with np.errstate(all="ignore"):
            given = structure.given(structure.theta_of(averaged(structure, posterior, np.mean)))
            return float(
                -2 * given.likelihood.log_density(self._eta.sum(axis=0) / self.counts.sum()).sum()
            )
