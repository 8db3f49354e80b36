"""A structure with some of its observations left out."""

import numpy as np
import xarray as xr

from spatialzoo.arraymath import Array
from spatialzoo.labelling import plain_labels
from spatialzoo.precision.analysis import ranges
from spatialzoo.structure import Given, Observations, Structure, Values


class Without(Structure):
    """Its latent vectors and priors are those of the whole."""

    def __init__(self, whole: Structure, left_out: np.ndarray) -> None:
        self._whole, seen = whole, whole.observations
        self._kept = kept = np.delete(np.arange(len(seen.labels)), left_out)
        with np.errstate(all="ignore"):
            likelihood = whole.given(whole.start).likelihood
        self._indices, self._known = likelihood.indices(kept), (likelihood, likelihood.take(kept))
        self.design, starts = whole.design[self._indices], whole.design.indptr
        self._entries = ranges(starts[self._indices], np.diff(starts)[self._indices])
        data = xr.Dataset(
            {"y": ("obs", likelihood.y[kept])}, {"obs": plain_labels(seen.labels[kept])}
        )
        self.observations = Observations(
            data, seen.labels[kept], seen.responses, seen.response[kept]
        )
        for name in ("title", "theta_labels", "vectors", "reported", "coordinates"):
            setattr(self, name, getattr(whole, name))
        self.improper, self.has_proper_priors = whole.improper, whole.has_proper_priors
        self.has_little_noise = whole.has_little_noise

    def given(self, theta: Array) -> Given:
        given, (whole, part) = self._whole.given(theta), self._known
        return given._replace(
            offset=given.offset[self._indices],
            design=None if given.design is None else given.design[self._entries],
            likelihood=part if given.likelihood is whole else given.likelihood.take(self._kept),
        )

    def report(self, given: Given, x: np.ndarray) -> Values:
        return self._whole.report(given, x)

    def theta_of(self, values: Values) -> np.ndarray:
        return self._whole.theta_of(values)

    def latent_of(self, values: Values) -> np.ndarray:
        return self._whole.latent_of(values)

    def starts(self, count: int, rng: np.random.Generator) -> list[np.ndarray]:
        return self._whole.starts(count, rng)

    def prior_modes(self) -> np.ndarray:
        return self._whole.prior_modes()
