"""A piece of a chain: a run of draws that can be made anywhere, and sent back to the record."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from spatialzoo.inference.loo.terms import Draw, IntegratedTerms, PlainTerms
from spatialzoo.inference.results.log_likelihood import Terms
from spatialzoo.inference.results.tally import Sums
from spatialzoo.inference.target import Target, Whitening
from spatialzoo.runtime.workers import Steps
from spatialzoo.structure import Structure

PAIRS_IN_A_BATCH = 20_000  # enough to hide Python's overhead, and few enough to stay in the cache
LONGEST_BATCH = 64
ALIGNMENT = 8  # pieces begin at multiples of this, as does each stride of the integrated terms
# A piece is long enough to repay beginning it, and short enough to hold, and to lose.
PIECE_LENGTHS, PIECE_BYTES, PIECE_SECONDS = (128, 64, 32, 16), 32e6, 0.05

# Adds the writer's draws, from a chain's state and a random stream, and returns its next state.
type Advance = Callable[["Writer", Any, np.random.Generator], Steps[Any]]


def bytes_for_each_draw(structure: Structure) -> int:
    sizes = [np.prod([*map(len, each.axes.values())]) for each in structure.reported.values()]
    return int(8 * (sum(sizes) + len(structure.observations.labels)))


def piece_length(target: Target) -> int:
    """It depends on the model alone, so that a seed fixes the draws wherever they are made."""
    most = min(PIECE_BYTES / bytes_for_each_draw(target.structure), PIECE_SECONDS / target.cost)
    return next((length for length in PIECE_LENGTHS if length <= most), PIECE_LENGTHS[-1])


class Task(NamedTuple):
    chain: int
    numbers: range  # of its draws
    state: Any  # whatever the engine needs to go on


class Piece(NamedTuple):
    """Each array has a row for each draw."""

    posterior: dict[str, np.ndarray]
    statistics: dict[str, np.ndarray]
    log_likelihood: np.ndarray
    sums: Sums
    state: Any


@dataclass(frozen=True)
class PieceMaker:
    """A pure function from a task to its piece."""

    advance: Advance
    seed: int
    target: Target
    terms: Terms
    integrals: IntegratedTerms | None

    def __call__(self, task: Task) -> Steps[Piece]:
        key = np.random.SeedSequence(self.seed, spawn_key=(task.chain, task.numbers.start))
        writer = Writer(self, task.chain, task.numbers)
        state = yield from self.advance(writer, task.state, np.random.default_rng(key))
        return writer.piece(state)


class Writer:
    """Gathers one piece's draws. It scores them in batches, which is faster for small models."""

    def __init__(self, maker: PieceMaker, chain: int, numbers: range) -> None:
        self.chain, self.numbers, self._target = chain, numbers, maker.target
        target, integrals, count = maker.target, maker.integrals, len(numbers)
        self._posterior = {
            name: np.empty((count, *map(len, each.axes.values())))
            for name, each in target.structure.reported.items()
        }
        self._log_likelihood = np.empty((count, len(target.y) * bool(maker.terms)))
        self._statistics: list[dict[str, float]] = []
        self._sums, self._pending = Sums.empty(), list[Draw]()
        scorer = integrals.for_table if integrals else PlainTerms
        self._terms = scorer(self._log_likelihood) if maker.terms else None
        self._for_waic = integrals is not None
        work = (integrals.work if integrals else 0) + len(target.y) / 8
        self._batch = int(np.clip(PAIRS_IN_A_BATCH / work, 1, LONGEST_BATCH))

    def add(self, whitening: Whitening, u: np.ndarray, **statistics: float) -> None:
        target, conditional, row = self._target, whitening.conditional, len(self._statistics)
        if self._terms:
            self._terms.see(row, whitening)
        x, eta = target.basis @ u, conditional.eta(u)
        values = target.structure.report(conditional.given, x)
        for name, array in self._posterior.items():
            array[row] = values[name]
        terms = conditional.normaliser + conditional.likelihood.kernel(eta)
        self._statistics.append(statistics | {"deviance": -2 * terms.sum()})
        self._pending.append(Draw(conditional, x, eta, terms))
        if len(self._pending) == self._batch or row + 1 == len(self.numbers):
            self._score(row + 1)

    def _score(self, end: int) -> None:
        batch, self._pending = self._pending, []
        etas, terms = [each.eta for each in batch], [each.terms for each in batch]
        self._sums = self._sums.plus(etas, terms if self._for_waic else None)
        if self._terms:
            self._terms.finish(end - len(batch), batch)

    def piece(self, state: Any) -> Piece:
        rows = self._statistics
        statistics = {name: np.array([row[name] for row in rows]) for name in rows[0]}
        return Piece(self._posterior, statistics, self._log_likelihood, self._sums, state)
