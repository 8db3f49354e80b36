"""The structure of any model, held against PyMC's own density before it is trusted."""

import warnings

import numpy as np
import pymc as pm

from spatialzoo.composition.pymc_model import composed_of, is_composed, unseen_additions
from spatialzoo.errors import InputError
from spatialzoo.recognition.graph_structure import GraphStructure
from spatialzoo.recognition.refusal import NotLatentGaussian
from spatialzoo.recognition.transforms import FreeValues
from spatialzoo.structure import GaussianVector, Structure

TRIALS = 4  # random points at which the two densities must agree
TOLERANCE = 1e-7  # relative; PyMC keeps some constants in single precision


def recognise(model: pm.Model, *, with_cdf: bool = False) -> Structure:
    """Raises `NotLatentGaussian`, with the reason, for a model that has no such structure."""
    if not isinstance(model, pm.Model):
        raise InputError(
            f"Expected a PyMC model, such as a factory gives, not a {type(model).__name__}."
        )
    origin = composed_of(model).structure if is_composed(model) else None
    if origin and not unseen_additions(model):
        return origin
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            structure = GraphStructure(model, origin, with_cdf=with_cdf)
            verify(structure, np.random.default_rng(0))
    except (NotLatentGaussian, MemoryError):
        raise
    except Exception as error:  # a graph may hold any operation, and NUTS is right for all of them
        raise NotLatentGaussian(
            f"its graph could not be read ({type(error).__name__}: {error})"
        ) from error
    return structure


def require_structure(model: pm.Model, *, with_cdf: bool = False) -> Structure:
    try:
        return recognise(model, with_cdf=with_cdf)
    except NotLatentGaussian as reason:
        raise InputError(
            f"This needs a latent Gaussian model, but {reason}. Use PyMC's and ArviZ's functions."
        ) from None


def verify(structure: GraphStructure, rng: np.random.Generator) -> None:
    graph, model = structure.graph, structure.graph.model
    latents = [rv for rv in model.free_RVs if rv not in structure.hyperparameters]
    # The latent values are compared as they are, and θ on its free scale.
    density = model.logp([*latents, *model.observed_RVs], jacobian=False)
    if others := [*structure.hyperparameters, *model.potentials]:
        density += model.logp(others)
    options = {"mode": "FAST_COMPILE", "on_unused_input": "ignore"}
    theirs = model.compile_fn(density, inputs=model.value_vars, **options)
    free = FreeValues(graph, model.free_RVs)
    size = structure.design.shape[1]
    if not np.isfinite(log_joint(structure, structure.start, np.zeros(size))):
        raise NotLatentGaussian("its density is zero where the latent values are at their means")
    compared = 0
    for scale in np.geomspace(0.5, 1e-6, 5 * TRIALS):
        theta = structure.start + scale * rng.standard_normal(len(structure.theta_labels))
        x = np.concatenate([_feasible(vector, scale, rng) for vector in structure.vectors])
        values = structure.report(structure.given(theta), x)
        ours, expected = log_joint(structure, theta, x), theirs(free.point(free.of(values)))
        if not np.isfinite(expected):  # which may be an overflow that our formula avoids
            continue
        if not np.isclose(ours, expected, rtol=TOLERANCE, atol=TOLERANCE * size):
            raise NotLatentGaussian(
                f"the density that was read from it, {ours:.9g}, is not PyMC's, {expected:.9g}"
            )
        if (compared := compared + 1) == TRIALS:
            return
    raise NotLatentGaussian("its density is zero near its initial point")


def _feasible(vector: GaussianVector, scale: float, rng: np.random.Generator) -> np.ndarray:
    if vector.constraints is None:
        return rng.normal(0, scale, vector.size)
    return vector.constraints.expand(rng.normal(0, scale, vector.size - vector.constraints.count))


def log_joint(structure: GraphStructure, theta: np.ndarray, x: np.ndarray) -> float:
    """Of θ, the latent variables and the data, from the structure's parts."""
    given = structure.given(theta)
    total = given.log_prior + given.likelihood.log_density(structure.eta(given, x)).sum()
    parts = np.split(x, np.cumsum([vector.size for vector in structure.vectors])[:-1])
    for precision, part in zip(given.precisions, parts, strict=True):
        squares = precision.matrix.quadratic(part)
        total += (precision.log_det - precision.rank * np.log(2 * np.pi) - squares) / 2
    return float(total - structure.log_volume)
