"""Where every engine puts its draws, and the DataTree that they become."""

from typing import Any

import numpy as np
import xarray as xr

from spatialzoo.inference.gaussian_loo import gaussian_loo
from spatialzoo.inference.leave_out import LineIntegrals
from spatialzoo.inference.log_likelihood import Terms, log_likelihood_group, waic_group
from spatialzoo.inference.modes import Mode, Profile
from spatialzoo.inference.parallel import shared_array
from spatialzoo.inference.results import DRAW, labelled, observed_data
from spatialzoo.inference.target import Hyper, Target, Whitening
from spatialzoo.models.latent import LatentModel
from spatialzoo.priors.parameters import Values, shape_of


def bytes_for_each_draw(latent: LatentModel) -> int:
    sizes = [np.prod(shape_of(axes)) for axes in latent.reported.values()]
    return int(8 * (sum(sizes) + len(latent.observations)))


class Record:
    """Its arrays are shared with the workers, so the draws so far outlive an interrupt."""

    def __init__(self, target: Target, mode: Mode, chains: int, draws: int, terms: Terms) -> None:
        self.terms, integrated = terms, terms == "integrated"
        self.target, self.chains, self.draws = target, chains, draws
        self.attrs: dict[str, Any] = {}
        self.posterior = {
            name: shared_array((chains, draws, *shape_of(axes)))
            for name, axes in target.latent.reported.items()
        }
        self.log_likelihood = shared_array((chains, draws, len(target.observations) * bool(terms)))
        self.statistics: dict[str, np.ndarray] = {}
        self.add_statistic("deviance")
        self.written = shared_array((chains,), int)
        self.integrals = None
        if integrated and target.is_gaussian:  # once here, so that no worker has to compile it
            gaussian_loo(target, Profile(target).fit(mode.theta).whitening)
        elif integrated:
            self.integrals = LineIntegrals(target, target.hyper(mode.theta), mode.u)

    def add_statistic(self, name: str, dtype: Any = float) -> np.ndarray:
        self.statistics[name] = shared_array((self.chains, self.draws), dtype)
        return self.statistics[name]

    def _arrays(self) -> list[np.ndarray]:
        return [*self.posterior.values(), *self.statistics.values(), self.log_likelihood]

    def labelled(self) -> xr.Dataset:
        return labelled(self.target.latent, self.posterior, DRAW)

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
        latent, observed = self.target.latent, observed_data(self.target.latent)
        posterior = labelled(latent, {name: x[part] for name, x in self.posterior.items()}, DRAW)
        statistics = {name: (DRAW, x[part]) for name, x in self.statistics.items()}
        plug_in = {"deviance_at_mean": _deviance_at_mean(latent, posterior)}
        groups = {
            "posterior": posterior.assign_attrs(self.attrs),
            "sample_stats": xr.Dataset(statistics, attrs=plug_in),
        }
        sample = {"chain": np.arange(len(chains)), "draw": np.arange(count)}
        groups = {name: group.assign_coords(sample) for name, group in groups.items()}
        posterior = groups["posterior"]
        if self.terms:
            terms = self.log_likelihood[part]
            groups["log_likelihood"] = log_likelihood_group(latent, posterior, terms, self.terms)
        if self.terms == "integrated":
            groups["waic"] = waic_group(latent, posterior)
        groups |= {"/": xr.Dataset(attrs=self.attrs), "observed_data": observed}
        return xr.DataTree.from_dict(groups)


class Writer:
    """Writes one chain's draws. It scores them in batches, which is faster for small models."""

    def __init__(self, record: Record, chain: int) -> None:
        self._record, self._chain, self._next = record, chain, int(record.written[chain])
        self._pending: list[tuple[Hyper, Values, np.ndarray, np.ndarray]] = []
        self._last: Any = None
        work = record.integrals.work if record.integrals else 0
        self._batch = int(np.clip(20_000 / (work + len(record.target.offset) / 8), 1, 50))

    def add(self, whitening: Whitening, u: np.ndarray, **statistics: float) -> None:
        record, hyper, at = self._record, whitening.hyper, (self._chain, self._next)
        target, self._next = record.target, self._next + 1
        if hyper is not self._last:
            self._last, self._normaliser = hyper, target.normaliser(hyper.dispersion)
            exact = record.terms == "integrated" and target.is_gaussian
            self._exact = gaussian_loo(target, whitening).log_density() if exact else None
        values, eta = target.latent.with_derived(hyper.values | target.named(u)), target.eta(u)
        terms = self._normaliser + target.kernel(eta, hyper.dispersion)
        statistics["deviance"] = -2 * terms.sum()
        for arrays, new in ((record.posterior, values), (record.statistics, statistics)):
            for name in arrays.keys() & new.keys():
                arrays[name][at] = new[name]
        if record.terms:
            record.log_likelihood[at] = terms if self._exact is None else self._exact
        if record.integrals and record.integrals.work:
            self._pending.append((hyper, values, eta, self._normaliser[record.integrals.chosen]))
        if len(self._pending) in (0, self._batch) or self._next == record.draws:
            self.flush()

    def flush(self) -> None:
        record, integrals = self._record, self._record.integrals
        if integrals and self._pending:
            hypers, values, etas, normalisers = zip(*self._pending, strict=True)
            terms = integrals.through(hypers, values, np.array(etas)).log_kernels() + normalisers
            rows = slice(self._next - len(terms), self._next)
            record.log_likelihood[self._chain][rows, integrals.chosen] = terms
        self._pending, record.written[self._chain] = [], self._next


def _deviance_at_mean(latent: LatentModel, posterior: xr.Dataset) -> float:
    means = {str(name): x.values.mean(axis=(0, 1)) for name, x in posterior.items()}
    means, seen = latent.parameters.fixed | means, latent.observations
    eta, dispersion = latent.linear_predictor(means), latent.dispersion(means, seen.response)
    return float(-2 * latent.family.log_density(seen.y, eta, seen.trials, dispersion).sum())
