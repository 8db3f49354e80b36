"""Correlation as a function of distance, which is e⁻³ ≈ 0.05 at one effective range."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from spatialzoo import arraymath as am
from spatialzoo.arraymath import Array
from spatialzoo.errors import InputError, require_choice
from spatialzoo.geometry.network import RoadNetwork
from spatialzoo.precision import Precision
from spatialzoo.priors.precisions.vecchia import Exact, ExactThenVecchia, Vecchia

KINDS = ("exponential", "spherical", "powered_exponential", "gaussian", "matern")
EXACT_AT_MOST = 5000  # sites
LARGEST_PRECISION = 1e10  # for a unit sd; beyond it, rounding spoils the density

# Each constant puts the correlation at e⁻³ when the distance is one effective range.
_SPHERICAL = 0.81181728643382
_MATERN: dict[float, tuple[float, Callable[[Array], Array]]] = {
    0.5: (3.0, lambda x: 1.0),
    1.5: (4.74903138601270, lambda x: 1 + x),
    2.5: (5.92446261895180, lambda x: 1 + x * (1 + x / 3)),
}


@dataclass(frozen=True)
class Correlation:
    kind: str
    smoothness: float | None

    def __post_init__(self) -> None:
        require_choice("kind", self.kind, KINDS)
        shape: Any = self._shape
        if self.kind == "matern":
            require_choice("smoothness", shape, _MATERN)
        elif self.kind != "powered_exponential" and self.smoothness is not None:
            raise InputError(
                'smoothness applies to "matern" and "powered_exponential" only. Leave it out.'
            )
        elif not (isinstance(shape, Real) and 0 < float(shape) <= 2):
            raise InputError(f"smoothness={shape!r} is a power: choose one above 0 and up to 2.")

    @property
    def _shape(self) -> float:
        given = 1.5 if self.smoothness is None else self.smoothness
        return {"exponential": 1.0, "gaussian": 2.0}.get(self.kind, given)

    def __call__(self, distance: np.ndarray, effective_range: Array) -> Array:
        """ρ at finite distances."""
        if self.kind == "spherical":
            h = distance * (_SPHERICAL / effective_range)
            return am.where(h < 1, (1 - h) ** 2 * (1 + h / 2), 0.0)
        shape = self._shape
        if self.kind == "matern":
            rate, polynomial = _MATERN[shape]
            x = distance * (rate / effective_range)
            return polynomial(x) * am.exp(-x)
        powered = distance if shape == 1 else distance**shape
        return am.exp(powered * (-3 / effective_range**shape))

    def precision(self, form: Exact | Vecchia | ExactThenVecchia, range_: Array) -> Precision:
        """For a unit sd. The log-determinant is NaN if it is singular to rounding error."""
        matrix, log_det, _ = form.precision(self(form.distances, range_))
        return Precision(matrix, am.where(matrix.values.max() < LARGEST_PRECISION, log_det, np.nan))

    def require_valid_on(self, network: RoadNetwork) -> None:
        # Completely monotone functions are valid on any network (Anderes et al. 2020).
        rough = self.kind != "spherical" and self._shape <= (0.5 if self.kind == "matern" else 1)
        if not rough and (network.has_loops or network.has_branches):
            raise InputError(
                f"This {self.kind!r} covariogram need not be positive definite on a network with "
                'loops or branches. Use "exponential", or "powered_exponential" with a smoothness '
                "of at most 1, or straight-line distance."
            )
