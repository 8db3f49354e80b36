"""PyMC's Gaussian distributions, each as a mean and a sparse precision."""

from collections.abc import Callable

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.multivariate import CARRV, ICARRV, ZeroSumNormalRV
from pymc.distributions.timeseries import AutoRegressiveRV, RandomWalkRV
from pytensor.graph import Variable
from pytensor.tensor.random.basic import MvNormalRV, NormalRV
from scipy import linalg, sparse

from spatialzoo.precision import Precision, Symmetric
from spatialzoo.precision.congruence import congruence, congruent_entries, gram
from spatialzoo.precision.constraints import SumToZero
from spatialzoo.precision.gmrf import GaussianPrior
from spatialzoo.precision.pattern import Pattern
from spatialzoo.recognition.example import Example

LARGEST_DENSE = 300  # values of an MvNormal, whose covariance is inverted for every θ
LOG_TWO_PI = np.log(2 * np.pi)


def gaussian_prior(
    variable: Variable, example: Example, shape: tuple[int, ...]
) -> GaussianPrior | None:
    """None for any other distribution. One of ours gives its own form."""
    op = variable.owner.op
    if hasattr(op, "gaussian_prior"):
        return op.gaussian_prior(*op.dist_params(variable.owner))
    read = next((read for kind, read in _READERS.items() if isinstance(op, kind)), None)
    return read(variable, example, shape) if read else None


def _independent(sd: Variable, shape: tuple[int, ...], example: Example) -> Precision:
    size = int(np.prod(shape))
    if example.size(sd) == 1:
        return Precision.identity(size).with_sd(sd.astype("float64").sum())
    sd = pt.broadcast_to(sd.astype("float64"), shape).ravel()
    return Precision(Symmetric.diagonal(sd**-2, size), -2 * pt.log(sd).sum())


def _normal_parameters(variable: Variable) -> list[Variable] | None:
    op = variable.owner.op
    return list(op.dist_params(variable.owner)) if isinstance(op, NormalRV) else None


def _normal(variable: Variable, example: Example, shape: tuple[int, ...]) -> GaussianPrior:
    mean, sd = variable.owner.op.dist_params(variable.owner)
    return GaussianPrior(
        pt.broadcast_to(mean.astype("float64"), shape), _independent(sd, shape, example)
    )


def _zero_sum(variable: Variable, example: Example, shape: tuple[int, ...]) -> GaussianPrior | None:
    if variable.owner.op.ndim_supp != 1 or shape[-1] < 2:
        return None
    matrix, log_det, _ = _independent(variable.owner.inputs[2], shape, example)
    constraints = SumToZero(np.arange(matrix.size) // shape[-1])
    precision = Precision(matrix, log_det * (1 - 1 / shape[-1]), constraints.count)
    return GaussianPrior(pt.zeros(shape), precision, constraints)


def _random_walk(
    variable: Variable, example: Example, shape: tuple[int, ...]
) -> GaussianPrior | None:
    first, steps = map(_normal_parameters, variable.owner.inputs[:2])
    if first is None or steps is None:
        return None
    batch, length = shape[:-1], shape[-1]
    mean, sd = (  # PyMC keeps time in front
        pt.moveaxis(
            pt.concatenate(
                [pt.broadcast_to(a, (1, *batch)), pt.broadcast_to(b, (length - 1, *batch))]
            ).astype("float64"),
            0,
            -1,
        )
        for a, b in zip(first, steps, strict=True)
    )
    difference = sparse.eye_array(length) - sparse.eye_array(length, k=-1)
    difference = sparse.kron(sparse.eye_array(int(np.prod(batch))), difference, "csr")
    steps_precision, log_det, _ = _independent(sd, shape, example)
    inner = steps_precision.pattern
    pattern = Pattern(inner.size, *congruent_entries(difference, inner))
    matrix = Symmetric(pattern, congruence(difference, inner, pattern) @ steps_precision.values)
    return GaussianPrior(mean.cumsum(axis=-1), Precision(matrix, log_det))


def _autoregression(
    variable: Variable, example: Example, shape: tuple[int, ...]
) -> GaussianPrior | None:
    op, (rho, sd, start) = variable.owner.op, variable.owner.inputs[:3]
    first, order, length = _normal_parameters(start), op.ar_order, shape[-1]
    if first is None or op.constant_term or len(shape) > 1 or example.size(sd) > 1:
        return None
    if example.sources(first[0]) or np.any(example.value(first[0])):
        return None
    # Each row of B gives one standardised innovation, from the oldest value that it reads.
    count = length - order
    columns = np.r_[np.arange(order), (np.arange(count)[:, None] + np.arange(order + 1)).ravel()]
    starts = np.r_[np.arange(order), order + (order + 1) * np.arange(count + 1)]
    pattern, product = gram(sparse.csr_array((np.ones(len(columns)), columns, starts)))
    first_sd, sd = pt.broadcast_to(first[1].astype("float64"), (order,)), sd.astype("float64").sum()
    rows = pt.concatenate([1 / first_sd, pt.tile(pt.concatenate([-rho[::-1], [1.0]]) / sd, count)])
    log_det = -2 * (pt.log(first_sd).sum() + count * pt.log(sd))
    return GaussianPrior(
        pt.zeros(shape), Precision(Symmetric(pattern, product(rows, rows)), log_det)
    )


def _multivariate(
    variable: Variable, example: Example, shape: tuple[int, ...]
) -> GaussianPrior | None:
    mean, covariance = variable.owner.op.dist_params(variable.owner)
    size = shape[-1]
    if size > LARGEST_DENSE or example.size(covariance) != size**2:
        return None
    root = pt.linalg.cholesky(covariance.reshape((size, size)).astype("float64"))
    inverse = pt.linalg.cho_solve((root, True), pt.eye(size))
    one = Precision(
        Symmetric.dense(size, inverse[np.triu_indices(size)]), -2 * pt.log(pt.diag(root)).sum()
    )
    copies = Precision.identity(int(np.prod(shape[:-1])))
    return GaussianPrior(pt.broadcast_to(mean.astype("float64"), shape), copies.kron(one))


def _adjacency(
    weights: Variable, example: Example, shape: tuple[int, ...]
) -> sparse.csr_array | None:
    """None unless it is a constant, for a single field."""
    if example.sources(weights) or len(shape) > 1:
        return None
    return sparse.csr_array(example.value(weights).reshape(2 * shape), dtype=float)


def _icar(variable: Variable, example: Example, shape: tuple[int, ...]) -> GaussianPrior | None:
    """PyMC's soft sum of zero is dense. So the field is an exact one, plus a mean of its own."""
    given, sd, mean_sd = variable.owner.op.dist_params(variable.owner)
    if (weights := _adjacency(given, example, shape)) is None:
        return None
    (size,), laplacian = shape, sparse.diags_array(weights.sum(axis=0)) - weights
    field = Symmetric.from_sparse(sparse.block_diag([laplacian, [[0.0]]]))
    level = Symmetric.from_sparse(sparse.block_diag([0 * laplacian, [[1.0]]]))
    sd, mean_sd = (each.astype("float64").sum() for each in (sd, mean_sd))
    log_det = (size - 1) * LOG_TWO_PI - np.log(size) - 2 * pt.log(mean_sd)
    return GaussianPrior(
        pt.zeros(shape),
        Precision(field / sd**2 + level / mean_sd**2, pt.switch(sd > 0, log_det, -np.inf), 1),
        SumToZero(np.r_[np.zeros(size, int), -1]),
        sparse.hstack([sparse.eye_array(size), np.ones((size, 1))], "csr"),
        is_normalised=False,
    )


def _car(variable: Variable, example: Example, shape: tuple[int, ...]) -> GaussianPrior | None:
    mean, given, alpha, tau, _ = variable.owner.op.dist_params(variable.owner)
    if (weights := _adjacency(given, example, shape)) is None:
        return None
    (size,), degrees = shape, weights.sum(axis=0)
    alpha, tau = (each.astype("float64").sum() for each in (alpha, tau))
    matrix = (Symmetric.diagonal(degrees) - Symmetric.from_sparse(weights) * alpha) * tau
    eigenvalues = linalg.eigvalsh(weights.toarray() / np.sqrt(np.outer(degrees, degrees)))
    log_det = size * (pt.log(tau) + LOG_TWO_PI) + pt.log1p(-alpha * eigenvalues).sum()
    precision = Precision(matrix, pt.switch(abs(alpha) < 1, log_det, -np.inf))
    mean = pt.broadcast_to(mean.astype("float64"), shape)
    return GaussianPrior(mean, precision, is_normalised=False)


_READERS: dict[type, Callable[[Variable, Example, tuple[int, ...]], GaussianPrior | None]] = {
    NormalRV: _normal,
    ZeroSumNormalRV: _zero_sum,
    RandomWalkRV: _random_walk,
    AutoRegressiveRV: _autoregression,
    MvNormalRV: _multivariate,
    ICARRV: _icar,
    CARRV: _car,
}
