"""The NUTS engine: nutpie on θ and the whitened field, or on θ alone for a Gaussian response."""

import logging
from collections.abc import Generator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph import ancestors, graph_replace
from pytensor.graph.basic import equal_computations
from pytensor.tensor.variable import TensorConstant

from spatialzoo.inference.modes import Mode, approximation_at
from spatialzoo.inference.results.pieces import Writer
from spatialzoo.inference.results.record import Record
from spatialzoo.inference.target import Approximation, Target
from spatialzoo.precision.pattern import LinearMap
from spatialzoo.runtime.parallel import Runner
from spatialzoo.runtime.progress import can_show_progress

STATISTICS = {  # nutpie's names, and ArviZ's
    "diverging": "diverging",
    "energy": "energy",
    "depth": "tree_depth",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "mean_tree_accept": "acceptance_rate",
    "maxdepth_reached": "reached_max_treedepth",
}


class _Compiled(NamedTuple):
    inputs: list[Any]  # the position, then the data
    density: Any
    sampler: Any


_compiled: list[_Compiled] = []  # the last few, since a refit needs only new data


def draw(
    target: Target,
    modes: Sequence[Mode],
    record: Record,
    tune: int | None,
    target_accept: float,
    rng: np.random.Generator,
    runner: Runner,
) -> None:
    import nutpie

    approximation, dimension = approximation_at(target, modes[0]), target.dimension
    centre, root = modes[0].theta, np.linalg.cholesky(modes[0].covariance)
    size = dimension + (0 if target.is_gaussian else target.rank)

    tune = 500 if tune is None else max(tune, 1)

    def start(seed: int) -> np.ndarray:
        stream = np.random.default_rng(seed)
        position, mode = stream.uniform(-1, 1, size), modes[int(stream.integers(len(modes)))]
        step = np.clip(2 * np.linalg.cholesky(mode.covariance) @ position[:dimension], -2, 2)
        position[:dimension] = np.linalg.solve(root, mode.theta + step - centre)
        return position

    sampler = _sampler(*_density(target, approximation, centre, root, size))
    trace = nutpie.sample(
        replace(sampler, initial_point_func=start),
        draws=record.draws,
        tune=tune,
        chains=record.chains,
        cores=runner.cores,
        seed=int(rng.integers(2**31)),
        target_accept=target_accept,
        save_warmup=False,
        progress_bar=runner.progressbar and can_show_progress(),
    )
    positions = trace.posterior["position"].values  # padded with NaN after an interrupt

    def replay(writer: Writer, _: None, stream: np.random.Generator) -> Generator[None]:
        for position in positions[writer.chain, writer.numbers]:
            whitening = target.whitening(centre + root @ position[:dimension], approximation)
            z = stream.standard_normal(target.rank) if target.is_gaussian else position[dimension:]
            writer.add(whitening, whitening.latent(z))
            yield

    record.attrs |= {"method": "nuts", "tuning_steps": tune}
    for theirs, ours in STATISTICS.items():
        values = trace.sample_stats[theirs].values
        record.add_statistic(ours, values.dtype)[: len(values), : values.shape[1]] = values
    finished = np.zeros(record.chains, int)
    finished[: len(positions)] = np.isfinite(positions[:, :, 0]).sum(axis=1)
    # Only a forked worker can read the positions without being sent a copy of them all.
    record.fill(replay, rng, replace(runner, helpers=None), "Recording", finished)


def _density(
    target: Target, approximation: Approximation, centre: np.ndarray, root: np.ndarray, size: int
) -> tuple[Any, Any]:
    position, dimension = pt.dvector(shape=(size,)), target.dimension
    theta = centre + LinearMap(root) @ position[:dimension] if dimension else centre
    whitening = target.whitening(theta, approximation)
    u = whitening.latent(0.0 if target.is_gaussian else position[dimension:])
    density = whitening.log_density(u, whitening.conditional.eta(u))
    return position, pt.where(pt.isnan(density), -np.inf, density)


def _sampler(position: Any, density: Any) -> Any:
    """Compile the density with its data as arguments, unless the same graph is compiled already."""
    import nutpie

    density, pools = _without_data(density)
    inputs, named = [position, *pools], {pool.name: data for pool, data in pools.items()}
    for known in _compiled:
        alike = [x.type for x in known.inputs] == [x.type for x in inputs]
        if alike and equal_computations([density], [known.density], inputs, known.inputs):
            return known.sampler.with_data(**named)
    logging.getLogger("spatialzoo").info("Compiling the model for NUTS.")
    with pm.Model(model=None) as model:
        shared = [pytensor.shared(data, name=name) for name, data in named.items()]
        given = [pm.Flat("position", shape=position.type.shape), *shared]
        pm.Potential("density", graph_replace(density, dict(zip(inputs, given, strict=True))))
    sampler = nutpie.compile_pymc_model(model)
    _compiled[:] = [_Compiled(inputs, density, sampler), *_compiled[:3]]
    return sampler


def _without_data(density: Any) -> tuple[Any, dict[Any, np.ndarray]]:
    """The graph with its constants read from one vector for each dtype, and those vectors.

    Numba would build constants into the machine code, and nutpie's time to compile rises steeply
    with the number of separate arguments. Short 64-bit integers are shapes, which must stay.
    """
    constants = [leaf for leaf in ancestors([density]) if isinstance(leaf, TensorConstant)]
    parts, pools = dict[Any, Any](), {}
    for dtype, shortest in (("float64", 1), ("int32", 1), ("int64", 5)):
        leaves = [leaf for leaf in constants if leaf.dtype == dtype and leaf.data.size >= shortest]
        leaves.sort(key=lambda leaf: leaf.ndim > 0)
        pool, scalars = pt.vector(dtype, dtype=dtype), sum(leaf.ndim == 0 for leaf in leaves)
        parts |= {leaf: pool[k] for k, leaf in enumerate(leaves[:scalars])}
        sizes = [scalars, *(leaf.data.size for leaf in leaves[scalars:])]
        pieces = pt.split(pool, sizes, n_splits=len(sizes))[1:]
        for leaf, piece in zip(leaves[scalars:], pieces, strict=True):
            plain = leaf.ndim == 1 and leaf.data.size > 1
            parts[leaf] = piece if plain else piece.reshape(leaf.data.shape)
        pools[pool] = np.concatenate([leaf.data for leaf in leaves], axis=None)
    return graph_replace(density, parts, strict=False), pools
