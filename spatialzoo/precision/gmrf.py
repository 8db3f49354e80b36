"""The Gaussian Markov random field as a PyMC distribution."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.logprob.transforms import Transform
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from spatialzoo.arraymath import Array
from spatialzoo.errors import InputError
from spatialzoo.precision.constraints import Constraints
from spatialzoo.precision.pattern import LinearMap
from spatialzoo.precision.precision import Precision
from spatialzoo.precision.symmetric import Symmetric


class GaussianPrior(NamedTuple):
    """A variable that is its mean plus `basis` times a Gaussian vector of this precision."""

    mean: Array
    precision: Precision
    constraints: Constraints | None = None
    basis: np.ndarray | sparse.csr_array | None = None
    is_normalised: bool = True  # if not, the precision's log_det makes up the difference

    @property
    def size(self) -> int:
        return self.precision.matrix.size

    def deviation(self, x: Array) -> Array:
        return x if self.basis is None else LinearMap(self.basis) @ x

    def coordinates(self, deviation: np.ndarray) -> np.ndarray:
        if self.basis is None:
            return deviation
        return self._factor().solve(np.pad(deviation, (0, self.size - len(deviation))))

    @property
    def log_volume(self) -> float:
        return 0.0 if self.basis is None else np.log(np.abs(self._factor().U.diagonal())).sum()

    def _factor(self) -> SuperLU:
        """The constraints make the basis square."""
        normals = [] if self.constraints is None else [self.constraints.normals.matrix.T]
        return splu(sparse.vstack([sparse.csr_array(self.basis), *normals], "csc"))


def declare_gaussian(variable: Any, prior: Callable[..., GaussianPrior]) -> Any:
    """Tell `sz.sample` how a `CustomDist` is Gaussian, as a function of its parameters."""
    type(variable.owner.op).gaussian_prior = staticmethod(prior)
    return variable


class GMRF:
    """A Gaussian vector with a sparse precision Q and, if wanted, exact linear constraints.

        log p(x) = ½ log det Q − (n − k)/2 log 2π − ½ (x − μ)ᵀ Q (x − μ),   A (x − μ) = 0

    With k constraints, the determinant and the density are taken within the subspace that meets
    them, so Q may be singular in the directions that they remove. The log density is −inf where Q
    is not positive definite. See Rue and Held (2005).

    Parameters
    ----------
    name : str
        The variable's name.
    precision : Precision, Symmetric or sparse matrix
        A `Precision`, such as `sz.priors.leroux_precision` gives, brings its own constraints and
        determinant. Its values, and those of a `Symmetric`, may depend on other variables.
    mu : float, array or TensorVariable
        The mean: a scalar, or one value for each node.
    constraints : array or sparse matrix, optional
        The matrix A, with one row for each constraint.
    log_det : float or TensorVariable, optional
        The log-determinant, if there is a cheaper way to it than factorising Q.
    shape : tuple of int, optional
        The shape to give the n values, if not a vector.
    **kwargs
        PyMC's keywords, such as `dims` and `observed`.
    """

    def __new__(
        cls,
        name: str,
        precision: Precision | Symmetric | sparse.sparray | np.ndarray,
        *,
        mu: Array = 0.0,
        constraints: Constraints | sparse.sparray | np.ndarray | None = None,
        log_det: Array = None,
        shape: tuple[int, ...] | None = None,
        **kwargs: Any,
    ) -> Any:
        if shape is None and kwargs.get("dims") is not None:
            coords, dims = pm.modelcontext(None).coords, np.atleast_1d(kwargs["dims"])
            if all(coords.get(dim) is not None for dim in dims):
                shape = tuple(len(coords[dim]) for dim in dims)
        law = _Law(precision, mu, constraints, log_det, shape)
        if law.constraints is not None and "observed" not in kwargs:
            kwargs.setdefault("default_transform", _WithinConstraints(law))
        variable = pm.CustomDist(name, *law.parameters, **law.methods(), **kwargs)
        return declare_gaussian(variable, law.prior)

    @classmethod
    def dist(
        cls,
        precision: Precision | Symmetric | sparse.sparray | np.ndarray,
        *,
        mu: Array = 0.0,
        constraints: Constraints | sparse.sparray | np.ndarray | None = None,
        log_det: Array = None,
        shape: tuple[int, ...] | None = None,
    ) -> Any:
        """The distribution outside a model, for `pm.logp` and `pm.draw`."""
        law = _Law(precision, mu, constraints, log_det, shape)
        return pm.CustomDist.dist(*law.parameters, **law.methods())


def _unpacked(precision: Precision, constraints: Any, log_det: Array) -> tuple[Any, ...]:
    """Its matrix, constraints and log-determinant, unless the user has given others."""
    if constraints is not None:
        if precision.constraints is not None:
            raise InputError(
                "This precision has constraints of its own. To replace them, pass its `.matrix` "
                "with all the constraints that you want."
            )
        return precision.matrix, constraints, log_det
    if precision.nullity != (precision.constraints.count if precision.constraints else 0):
        raise InputError("This precision is singular, and lacks its `constraints`. Give them.")
    known = precision.log_det if log_det is None else log_det
    return precision.matrix, precision.constraints, known


class _Law:
    """Density and draws, in terms of the precision's values, the mean and the log-determinant."""

    def __init__(self, precision: Any, mu: Any, constraints: Any, log_det: Any, shape: Any) -> None:
        if isinstance(precision, Precision):
            precision, constraints, log_det = _unpacked(precision, constraints, log_det)
        if not isinstance(precision, Symmetric):
            precision = Symmetric.from_sparse(precision)
        if constraints is not None and not isinstance(constraints, Constraints):
            constraints = Constraints(constraints)
        self.pattern, self.constraints, size = precision.pattern, constraints, precision.size
        self.shape = (size,) if shape is None else tuple(np.atleast_1d(shape).tolist())
        if np.prod(self.shape) != size:
            raise InputError(
                f"A precision of size {size} does not fit the shape {self.shape}. For independent "
                "copies of a field, take the Kronecker product "
                "sz.priors.iid_precision(copies).kron(precision)."
            )
        if constraints is not None and constraints.size != size:
            raise InputError(f"The constraints need {size} columns, not {constraints.size}.")
        mean = pt.as_tensor(mu).astype("float64")
        self.parameters = [
            pt.specify_shape(precision.values, (len(self.pattern),)),
            pt.broadcast_to(mean, self.shape),
            *([] if log_det is None else [pt.as_tensor(log_det).astype("float64")]),
        ]

    def methods(self) -> dict[str, Any]:
        axes = ",".join(f"n{axis}" for axis in range(len(self.shape)))
        inputs = ",".join(["(entries)", f"({axes})", "()"][: len(self.parameters)])
        return {
            "dist": self.draw,
            "logp": self.logp,
            "support_point": lambda rv, size, values, mu, *_: mu,
            "signature": f"{inputs}->({axes})",
            "class_name": "GMRF",
        }

    def draw(self, values: Array, mu: Array, *rest: Array) -> Array:
        if not rv_size_is_none(rest[-1]) and rest[-1].type.shape != (0,):
            raise InputError("A GMRF is a single field. Use pm.draw(..., draws=) for several.")
        precision, size = Symmetric(self.pattern, values), self.pattern.size
        if self.constraints is None:
            x = precision.cholesky().solve_upper(pm.Normal.dist(size=size))
        else:
            x = self.constraints.draw(precision, pm.Normal.dist(size=size + self.constraints.count))
        return mu + x.reshape(self.shape)

    def prior(self, values: Array, mu: Array, *known: Array) -> GaussianPrior:
        matrix, constraints = Symmetric(self.pattern, values), self.constraints
        if known:
            (log_det,) = known
        elif constraints is None:
            log_det = matrix.cholesky().log_det()
        else:
            log_det = constraints.log_det(matrix)
        nullity = 0 if constraints is None else constraints.count
        return GaussianPrior(mu, Precision(matrix, log_det, nullity), constraints)

    def logp(self, value: Array, values: Array, mu: Array, *known: Array) -> Array:
        if value.ndim != len(self.shape):
            raise InputError(f"Expected one field of shape {self.shape}.")
        precision, constraints = self.prior(values, mu, *known).precision, self.constraints
        x, constant = (value - mu).ravel(), precision.rank * np.log(2 * np.pi)
        density = (precision.log_det - constant - precision.matrix.quadratic(x)) / 2
        possible = ~pt.isnan(density)
        if constraints is not None:
            rounding = 1e-16 * ((value**2).sum() + (mu**2).sum())
            possible &= (constraints.violation(x) ** 2).sum() <= rounding
        return pt.where(possible, density, -np.inf)


class _WithinConstraints(Transform):
    """Lets a sampler move freely within the constrained subspace."""

    name = "within"

    def __init__(self, law: _Law) -> None:
        self.constraints, self.shape, self.ndim_supp = law.constraints, law.shape, len(law.shape)

    def forward(self, value: Array, size: Array, values: Array, mu: Array, *_: Array) -> Array:
        free = self.constraints.reduce((value - mu).ravel())
        return pt.specify_shape(free, (self.constraints.size - self.constraints.count,))

    def backward(self, value: Array, size: Array, values: Array, mu: Array, *_: Array) -> Array:
        return mu + self.constraints.expand(value).reshape(self.shape)

    def log_jac_det(self, value: Array, *_: Array) -> Array:
        return pt.zeros(())
