"""Geometric anisotropy of a Matérn field: the Laplacian becomes ∇·H∇, with det H = 1."""

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from spatialzoo import arraymath as am
from spatialzoo.arraymath import Array
from spatialzoo.geometry.mesh import Mesh
from spatialzoo.precision import Symmetric
from spatialzoo.priors.hyperpriors.parameters import REAL, Parameters
from spatialzoo.priors.hyperpriors.prior import Prior

_PARTS = np.array([[[1, 0], [0, 1]], [[1, 0], [0, -1]], [[0, 1], [1, 0]]])


class AnisotropicStiffness:
    """G for H = exp [[a, b], [b, −a]], where (a, b) = log(ratio) (cos 2 angle, sin 2 angle).

    The ratio is the longest range over the shortest, and the angle is the longest's direction.
    Isotropy is the origin, around which the posterior is smooth.
    """

    def __init__(self, mesh: Mesh) -> None:
        parts = [Symmetric.from_sparse(mesh.stiffness(diffusion=part)) for part in _PARTS]
        self._pattern, self._parts = parts[0].pattern, [part.values for part in parts]

    def __call__(self, vector: Array) -> Symmetric:
        length, (plain, along_axes, diagonal) = log_ratio(vector), self._parts
        cosh = (am.exp(length) + am.exp(-length)) / 2
        turned = am.tanh(length) / length * (vector[0] * along_axes + vector[1] * diagonal)
        return Symmetric(self._pattern, cosh * (plain + turned))


def log_ratio(vector: Array) -> Array:
    # The constant is below rounding error in H, and gives the origin a gradient.
    return am.sqrt(vector[0] ** 2 + vector[1] ** 2 + 1e-24)


def declare_anisotropy(parameters: Parameters, name: str) -> None:
    """Declare `<name>_anisotropy`, with a prior that favours no direction, and what follows."""
    vector, range_ = f"{name}_anisotropy", f"{name}_range"
    axes = {"component": pd.Index(["cos", "sin"])}
    parameters.add(vector, Prior("Normal", (0.0, 1.0)), within=REAL, axes=axes)
    parameters.derive(f"{range_}_shortest", lambda v: v[range_] / am.exp(log_ratio(v[vector]) / 2))
    parameters.derive(f"{range_}_longest", lambda v: v[range_] * am.exp(log_ratio(v[vector]) / 2))
    parameters.derive(f"{name}_angle", lambda v: _degrees(v[vector]))


def _degrees(vector: Array) -> Array:
    """Anticlockwise from the x axis, from 0 to 180."""
    arctan2 = pt.arctan2 if am.is_symbolic(vector) else np.arctan2
    return arctan2(vector[1], vector[0]) * (90 / np.pi) % 180
