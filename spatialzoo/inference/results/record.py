"""Where every engine puts its draws, and the DataTree that they become."""

from typing import Any

import numpy as np
import xarray as xr

from spatialzoo.inference.loo.terms import ChainTerms, Draw, IntegratedTerms
from spatialzoo.inference.modes import Mode
from spatialzoo.inference.results.groups import labelled
from spatialzoo.inference.results.log_likelihood import Terms, log_likelihood_group
from spatialzoo.inference.results.tally import Tally
from spatialzoo.inference.target import Target, Whitening
from spatialzoo.labelling import DRAW
from spatialzoo.runtime.parallel import shared_array
from spatialzoo.structure import Structure

PAIRS_IN_A_BATCH = 20_000  # enough to hide Python's overhead, and few enough to stay in the cache
LONGEST_BATCH = 50  # draws, which an interrupt loses


def bytes_for_each_draw(structure: Structure) -> int:
    sizes = [np.prod([*map(len, each.axes.values())]) for each in structure.reported.values()]
    return int(8 * (sum(sizes) + len(structure.observations.labels)))


class Record:
    """Its arrays are shared with the workers, so the draws so far outlive an interrupt."""

    def __init__(self, target: Target, mode: Mode, chains: int, draws: int, terms: Terms) -> None:
        self.target, self.chains, self.draws, self.terms = target, chains, draws, terms
        self.attrs: dict[str, Any] = {}
        self.posterior = {
            name: shared_array((chains, draws, *map(len, each.axes.values())))
            for name, each in target.structure.reported.items()
        }
        self.log_likelihood = shared_array((chains, draws, len(target.y) * bool(terms)))
        self.statistics: dict[str, np.ndarray] = {}
        self.add_statistic("deviance")
        self.written, self.tally = shared_array((chains,), int), Tally(target, chains)
        self.integrals = IntegratedTerms(target, mode) if terms == "integrated" else None

    def add_statistic(self, name: str, dtype: Any = float) -> np.ndarray:
        self.statistics[name] = shared_array((self.chains, self.draws), dtype)
        return self.statistics[name]

    def _arrays(self) -> list[np.ndarray]:
        return [*self.posterior.values(), *self.statistics.values(), self.log_likelihood]

    def labelled(self) -> xr.Dataset:
        return labelled(self.target.structure, self.posterior, DRAW)

    def halve(self) -> None:
        """Keep every other draw, which frees the second half of each chain."""
        kept = self.draws // 2
        self.written[:] = 0  # until the draws are in order again
        for array in self._arrays():
            for chain in array:
                chain[:kept] = chain[self.draws % 2 + 1 :: 2]
        self.written[:] = kept

    def shuffle(self, rng: np.random.Generator) -> None:
        """Put independent draws, which were made in batches, in a random order."""
        seed = rng.integers(2**63)
        for array in self._arrays():
            np.random.default_rng(seed).shuffle(array.reshape(self.chains * self.draws, -1))

    def to_tree(self) -> xr.DataTree:
        """As many draws as every chain has. A chain that is far behind the rest is left out."""
        lengths = np.sort(self.written)[::-1]
        count = lengths[np.argmax(lengths * np.arange(1, self.chains + 1) ** 2)]
        chains = np.flatnonzero(self.written >= count)
        part: Any = (slice(None) if len(chains) == self.chains else chains, slice(count))
        structure, sample = (
            self.target.structure,
            {"chain": np.arange(len(chains)), "draw": np.arange(count)},
        )
        posterior = labelled(structure, {name: x[part] for name, x in self.posterior.items()}, DRAW)
        posterior = posterior.assign_coords(sample).assign_attrs(self.attrs)
        is_whole = count == self.draws and (self.tally.counts == count).all()
        tally = self.tally if is_whole else Tally.of(self.target, posterior)
        statistics = {name: (DRAW, x[part]) for name, x in self.statistics.items()}
        plug_in = {"deviance_at_mean": tally.deviance_at_mean(posterior)}
        groups = {"posterior": posterior, "sample_stats": xr.Dataset(statistics, sample, plug_in)}
        if self.terms:
            terms = self.log_likelihood[part]
            groups["log_likelihood"] = log_likelihood_group(structure, posterior, terms, self.terms)
        if self.terms == "integrated":
            groups["waic"] = tally.waic()
        groups |= {
            "/": xr.Dataset(attrs=self.attrs),
            "observed_data": structure.observations.data.copy(deep=True),
        }
        return xr.DataTree.from_dict(groups)


class Writer:
    """Writes one chain's draws. It scores them in batches, which is faster for small models."""

    def __init__(self, record: Record, chain: int) -> None:
        self._record, self._chain, self._next = record, chain, int(record.written[chain])
        self._pending: list[Draw] = []
        self._loo = ChainTerms(record.integrals) if record.integrals else None
        work = (record.integrals.work if record.integrals else 0) + len(record.target.y) / 8
        self._batch = int(np.clip(PAIRS_IN_A_BATCH / work, 1, LONGEST_BATCH))

    def add(self, whitening: Whitening, u: np.ndarray, **statistics: float) -> None:
        record, conditional, at = self._record, whitening.conditional, (self._chain, self._next)
        target, self._next = record.target, self._next + 1
        if self._loo:
            self._loo.see(at[1], whitening)
        x, eta = target.basis @ u, conditional.eta(u)
        values = target.structure.report(conditional.given, x)
        terms = conditional.normaliser + conditional.likelihood.kernel(eta)
        statistics["deviance"] = -2 * terms.sum()
        for arrays, new in ((record.posterior, values), (record.statistics, statistics)):
            for name in arrays.keys() & new.keys():
                arrays[name][at] = new[name]
        self._pending.append(Draw(conditional, x, eta, terms))
        if len(self._pending) == self._batch or self._next == record.draws:
            self.flush()

    def flush(self) -> None:
        record, batch = self._record, self._pending
        if batch:
            _, _, etas, terms = zip(*batch, strict=True)
            record.tally.add(self._chain, etas, terms if self._loo else None)
            if record.terms:
                at = self._chain, slice(self._next - len(batch), self._next)
                record.log_likelihood[at] = self._loo.terms(batch) if self._loo else terms
        self._pending, record.written[self._chain] = [], self._next
