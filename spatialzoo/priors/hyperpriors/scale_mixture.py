"""Student-t, Cauchy and Laplace priors on coefficients, as normals with random scales.

Each is the distribution of μ + σ s z, for a standard normal z and an independent s (Andrews and
Mallows 1974). With s among the hyperparameters the coefficients stay Gaussian, so the engines
integrate them with the fields, and the posterior is exact.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spatialzoo import arraymath as am
from spatialzoo.arraymath import Array
from spatialzoo.errors import InputError
from spatialzoo.labelling import element_labels
from spatialzoo.precision import Precision, Symmetric
from spatialzoo.precision.congruence import gram
from spatialzoo.priors.hyperpriors.parameters import Parameters, fit_shape, shape_of
from spatialzoo.priors.hyperpriors.prior import Prior, as_prior
from spatialzoo.structure import Axes, Values

KINDS = ("Normal", "StudentT", "Cauchy", "Laplace")


def given_priors(parameters: Parameters, axes: Axes) -> dict[int, Prior]:
    """The user's priors, "beta" and then "beta[name]", by each coefficient's flat index."""
    indices, found = np.arange(np.prod(shape_of(axes))).reshape(shape_of(axes)), {}
    keys = {"beta": indices} | {f"beta[{x}]": indices[k] for k, x in enumerate(axes["coef"])}
    for key, own in keys.items():
        if (given := parameters.take(key)) is None:
            continue
        prior = None if np.isscalar(given) else as_prior(given, key)
        if prior is None or prior.distribution not in KINDS or prior.power != 1:
            raise InputError(
                f"The prior for {key!r} must be normal, Student-t, Cauchy or Laplace, as in "
                "pm.Normal.dist(0, 10). For any other, write the model in PyMC."
            )
        columns = [np.ravel(fit_shape(key, x, own.shape)).tolist() for x in _arguments(prior)]
        for index, row in zip(np.ravel(own).tolist(), zip(*columns, strict=True), strict=True):
            name = prior.distribution
            found[index] = Prior(name, source=(name, *row)) if prior.source else Prior(name, row)
    return found


def _arguments(prior: Prior) -> tuple[Any, ...]:
    return prior.source[1:] if isinstance(prior.source, tuple) else prior.arguments


def locations_and_scales(priors: Mapping[int, Prior], size: int) -> np.ndarray:
    """μ and σ, with NaN for the coefficients that are left to the default."""
    found = np.full((2, size), np.nan)
    for index, prior in priors.items():
        found[:, index] = _arguments(prior)[-2:]
    return found


class ScaleMixture:
    """A priori, `rows @ (beta − mean) / s` is standard normal, where s is 1 for a normal prior.

    The other s are declared as `beta_t_scale` and `beta_laplace_scale`.
    """

    def __init__(
        self,
        priors: Mapping[int, Prior],
        rows: np.ndarray,
        basis: np.ndarray,
        axes: Axes,
        parameters: Parameters,
    ) -> None:
        self._labels = np.array([*element_labels("beta", list(axes.values())).values()])
        self._priors = {k: x for k, x in sorted(priors.items()) if x.distribution != "Normal"}
        laplace = [k for k, prior in self._priors.items() if prior.distribution == "Laplace"]
        student = [k for k in self._priors if k not in laplace]
        half_nu = np.array([(priors[k].arguments or [1.0])[0] / 2 for k in student])
        self.names = []
        for stem, own, prior in (
            ("t", student, Prior("InverseGamma", (half_nu, half_nu), 2.0)),
            ("laplace", laplace, Prior("Exponential", (2.0,), 2.0)),
        ):
            if own:
                self.names.append(f"beta_{stem}_scale")
                labels = pd.Index([label[len("beta[") : -1] for label in self._labels[own]])
                parameters.add(self.names[-1], prior, axes={f"{stem}_coef": labels})
        self._source = np.zeros(len(rows), int)
        self._source[student + laplace] = 1 + np.arange(len(self._priors))
        self.set_rows(rows, basis)

    def set_rows(self, rows: np.ndarray, basis: np.ndarray) -> None:
        """A saved fit brings its own, which hold the defaults that it had."""
        self.rows, self.inverse = rows, np.linalg.inv(rows)
        root = sparse.csr_array(rows @ basis)
        self._pattern, self._gram = gram(root)
        self._entries, self._row = root.data, root.tocoo().row
        self._log_det = 2 * (np.linalg.slogdet(rows)[1] + np.linalg.slogdet(basis)[1])

    def scales(self, values: Values) -> Array:
        """s, for every coefficient."""
        return am.concatenate([1.0, *(values[name] for name in self.names)])[self._source]

    def precision(self, scales: Array) -> Precision:
        """Of the coordinates in the basis."""
        root = self._entries / scales[self._row]
        matrix = Symmetric(self._pattern, self._gram(root, root))
        return Precision(matrix, self._log_det - 2 * am.log(scales).sum())

    def marginals(self, normal: dict[str, Prior]) -> dict[str, Prior]:
        """From those at s = 1. A default that is stated given a heavy-tailed slope has none."""
        sizes = abs(self.inverse) / abs(self.inverse).max(axis=1, keepdims=True)
        is_normal = (sizes[:, list(self._priors)] < 1e-10).all(axis=1)
        return {
            label: self._priors.get(k, normal[label])
            for k, label in enumerate(self._labels.tolist())
            if is_normal[k] or k in self._priors
        }
