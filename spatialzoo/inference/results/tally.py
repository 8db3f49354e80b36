"""Running sums over the draws, from which WAIC and DIC follow without keeping every term."""

from collections.abc import Sequence
from itertools import batched
from typing import NamedTuple

import numpy as np
import xarray as xr

from spatialzoo.inference.results.groups import averaged, each_draw
from spatialzoo.inference.target import Target
from spatialzoo.labelling import plain_labels
from spatialzoo.structure import Structure


class Sums(NamedTuple):
    """Over some draws. All but the first two are of the log densities, if WAIC is wanted."""

    draws: int
    eta: np.ndarray
    top: np.ndarray  # the greatest
    densities: np.ndarray  # over exp(top)
    mean: np.ndarray
    squares: np.ndarray  # about the mean

    @staticmethod
    def empty() -> "Sums":
        return Sums(0, *np.empty((5, 0)))

    @staticmethod
    def of(target: Target, posterior: xr.Dataset) -> "Sums":
        sums, structure = Sums.empty(), target.structure
        for batch in batched(each_draw(structure, posterior), 20):
            given = [target.conditional(structure.theta_of(values)) for values in batch]
            etas = [
                x.eta(target.coordinates(values)) for x, values in zip(given, batch, strict=True)
            ]
            terms = [
                x.likelihood.kernel(eta) + x.normaliser for x, eta in zip(given, etas, strict=True)
            ]
            sums = sums.plus(etas, terms)
        return sums

    def plus(self, etas: Sequence[np.ndarray], terms: Sequence[np.ndarray] | None) -> "Sums":
        """With more draws. `terms` are the log densities given each."""
        batch = np.empty((len(etas), 0)) if terms is None else np.array(terms)
        top, mean = batch.max(axis=0), batch.mean(axis=0)
        densities = np.exp(batch - top).sum(axis=0)
        batch -= mean
        squares = np.einsum("ij,ij->j", batch, batch)
        return self.joined(Sums(len(etas), np.asarray(sum(etas)), top, densities, mean, squares))

    def joined(self, other: "Sums") -> "Sums":
        if not self.draws:
            return other
        draws, top = self.draws + other.draws, np.maximum(self.top, other.top)
        ours, theirs = (each.densities * np.exp(each.top - top) for each in (self, other))
        gap, share = other.mean - self.mean, other.draws / draws
        squares = self.squares + other.squares + self.draws * share * gap**2
        return Sums(
            draws, self.eta + other.eta, top, ours + theirs, self.mean + share * gap, squares
        )

    def waic(self, structure: Structure) -> xr.Dataset:
        """Each observation's `lppd` and `p_waic` (Gelman, Hwang and Vehtari 2014)."""
        lppd = self.top + np.log(self.densities / self.draws)
        p_waic = self.squares / max(self.draws - 1, 1)
        labels = plain_labels(structure.observations.labels)
        return xr.Dataset({"lppd": ("obs", lppd), "p_waic": ("obs", p_waic)}, {"obs": labels})

    @np.errstate(all="ignore")
    def deviance_at_mean(self, structure: Structure, posterior: xr.Dataset) -> float:
        given = structure.given(structure.theta_of(averaged(structure, posterior, np.mean)))
        return float(-2 * given.likelihood.log_density(self.eta / self.draws).sum())
