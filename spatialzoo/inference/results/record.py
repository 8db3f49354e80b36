"""Where every engine puts its draws, in memory or in a store, and the DataTree that they become."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
import xarray as xr

from spatialzoo.blocks import value_ranges
from spatialzoo.inference.loo.terms import IntegratedTerms
from spatialzoo.inference.results.groups import labelled
from spatialzoo.inference.results.log_likelihood import MEANINGS, Terms, break_ties
from spatialzoo.inference.results.pieces import (
    ALIGNMENT,
    Advance,
    Piece,
    PieceMaker,
    Task,
    piece_length,
)
from spatialzoo.inference.results.store import Store, lazy
from spatialzoo.inference.results.tally import Sums
from spatialzoo.inference.target import Target
from spatialzoo.labelling import DRAW
from spatialzoo.runtime.parallel import Runner


class Record:
    """Only this process writes to it, a piece at a time, so the draws so far outlive any worker."""

    def __init__(
        self,
        target: Target,
        chains: int,
        draws: int,
        terms: Terms,
        store: Store | None = None,
        *,
        room: int | None = None,
        integrals: IntegratedTerms | None = None,
    ) -> None:
        """A chain takes `draws`, unless its engine chooses another length, of at most `room`."""
        self.target, self.chains, self.terms, self.store = target, chains, terms, store
        self.draws, self.room, self._piece = draws, room or draws, piece_length(target)
        self.attrs: dict[str, Any] = {}
        self.written, self._sums = np.zeros(chains, int), [Sums.empty()] * chains
        self.states: list[Any] = [None] * chains
        self.posterior = {
            name: self._array("posterior", name, {dim: len(x) for dim, x in each.axes.items()})
            for name, each in target.structure.reported.items()
        }
        self.log_likelihood = {
            name: self._array("log_likelihood", name, dict(observed.sizes))
            for name, observed in target.structure.observations.data.items()
            if terms
        }
        self.statistics: dict[str, Any] = {}
        self.add_statistic("deviance")
        self.integrals = integrals

    def _array(self, group: str, name: str, sizes: dict[str, int], dtype: Any = float) -> Any:
        sizes = {"chain": self.chains, "draw": self.room} | sizes
        if self.store:
            return self.store.array(group, name, sizes, dtype, self._piece)
        return np.zeros(tuple(sizes.values()), dtype)  # memory is used only as it is written

    def add_statistic(self, name: str, dtype: Any = float) -> Any:
        self.statistics[name] = self._array("sample_stats", name, {}, dtype)
        return self.statistics[name]

    def _arrays(self) -> list[Any]:
        return [*self.posterior.values(), *self.statistics.values(), *self.log_likelihood.values()]

    def start_from(self, states: Sequence[Any]) -> None:
        """For chains that can be resumed. Any that the store has begun goes on from there."""
        self.states = list(states)
        for chain in range(self.chains):
            kept, size = self.store.checkpoint(chain) if self.store else [], len(Sums._fields)
            if kept[size:]:  # the other engines keep no state
                self._sums[chain] = Sums(int(kept[0]), *kept[1:size])
                self.states[chain], self.written[chain] = kept[size:], kept[0]

    def fill(
        self,
        advance: Advance,
        rng: np.random.Generator,
        runner: Runner,
        label: str,
        lengths: np.ndarray | None = None,
    ) -> None:
        """Bring every chain up to `draws`, or each to its own length."""
        ends = np.full(self.chains, self.draws) if lengths is None else lengths

        def next_task(chain: int) -> Task | None:
            first = int(self.written[chain])
            numbers = range(first, min((first // self._piece + 1) * self._piece, ends[chain]))
            return Task(chain, numbers, self.states[chain]) if numbers else None

        def receive(task: Task, piece: Piece) -> Task | None:
            self._write(task, piece)
            return next_task(task.chain)

        seed = int(rng.integers(2**63))
        maker = PieceMaker(advance, seed, self.target, self.terms, self.integrals)
        tasks = [task for chain in range(self.chains) if (task := next_task(chain))]
        runner.relay(maker, tasks, receive, label, int((ends - self.written).clip(0).sum()))

    def _write(self, task: Task, piece: Piece) -> None:
        chain, at = task.chain, (task.chain, slice(task.numbers.start, task.numbers.stop))
        for arrays, new in (self.posterior, piece.posterior), (self.statistics, piece.statistics):
            for name in arrays.keys() & new.keys():
                arrays[name][at] = new[name]
        first = 0
        for array in self.log_likelihood.values():
            own = piece.log_likelihood[:, first : (first := first + int(np.prod(array.shape[2:])))]
            array[at] = own.reshape(len(own), *array.shape[2:])
        self._sums[chain], self.states[chain] = self._sums[chain].joined(piece.sums), piece.state
        if self.store:  # last, so that a checkpoint never claims draws that are not on disk
            self.store.keep_checkpoint(chain, [*self._sums[chain], *(piece.state or ())])
        self.written[chain] = task.numbers.stop

    def _part(self, arrays: dict[str, Any], chains: np.ndarray, count: int) -> dict[str, Any]:
        at = slice(None) if len(chains) == self.chains else chains, slice(count)
        return {name: lazy(x, at) if self.store else x[at] for name, x in arrays.items()}

    def labelled(self) -> xr.Dataset:
        values = self._part(self.posterior, np.arange(self.chains), self.draws)
        return labelled(self.target.structure, values, DRAW)

    def halve(self) -> None:
        """Keep every other draw, which frees the second half of each chain."""
        kept = self.draws // 2 // ALIGNMENT * ALIGNMENT
        self.written[:] = 0  # until the draws are in order again
        for array in self._arrays():
            for chain in array:
                chain[:kept] = chain[: 2 * kept : 2]
        self.written[:] = kept

    def shuffle(self, rng: np.random.Generator) -> None:
        """Put independent draws, which were made in batches, in a random order."""
        order, self.written[:] = rng.permutation(self.chains * self.draws), 0
        for array in self._arrays():
            for at in value_ranges((self.chains, self.draws, *array.shape[2:])):
                block = array[at]
                array[at] = block.reshape(len(order), -1)[order].reshape(block.shape)
        self.written[:] = self.draws

    def to_tree(self, is_finished: bool) -> xr.DataTree:
        """As many draws as every chain has. A chain that is far behind the rest is left out."""
        lengths = np.sort(self.written)[::-1]
        count = int(lengths[np.argmax(lengths * np.arange(1, self.chains + 1) ** 2)])
        chains, structure = np.flatnonzero(self.written >= count), self.target.structure
        sample = {"chain": np.arange(len(chains)), "draw": np.arange(count)}
        terms = self._part(self.log_likelihood, chains, count)
        if is_finished or not self.store:  # a store that may be resumed must stay as it is
            for array in (self.log_likelihood if self.store else terms).values():
                break_ties(array, count)
        posterior = labelled(structure, self._part(self.posterior, chains, count), DRAW)
        posterior = posterior.assign_coords(sample).assign_attrs(self.attrs)
        if is_finished and all(each.draws == count for each in self._sums):
            sums = reduce(Sums.joined, self._sums)
        else:
            sums = Sums.of(self.target, posterior)
        statistics = {k: (DRAW, x) for k, x in self._part(self.statistics, chains, count).items()}
        plug_in = {"deviance_at_mean": sums.deviance_at_mean(structure, posterior)}
        groups = {"posterior": posterior, "sample_stats": xr.Dataset(statistics, sample, plug_in)}
        data = structure.observations.data
        if self.terms:
            variables = {name: ((*DRAW, *data[name].dims), x) for name, x in terms.items()}
            attrs: dict[str, Any] = {"kind": self.terms, "meaning": MEANINGS[self.terms]}
            if self.integrals and self.integrals.stride > 1:
                attrs["integrated_every"] = self.integrals.stride
            groups["log_likelihood"] = xr.Dataset(variables, sample | dict(data.coords), attrs)
        if self.terms == "integrated":
            groups["waic"] = sums.waic(structure)
        groups |= {"/": xr.Dataset(attrs=self.attrs), "observed_data": data.copy(deep=True)}
        return xr.DataTree.from_dict(groups)
