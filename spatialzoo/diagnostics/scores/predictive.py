"""Predictive distributions, for observations that a fit has seen or has not."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from spatialzoo.diagnostics.scores.held_out import integrated_terms
from spatialzoo.families.gaussian import Gaussian
from spatialzoo.inference.approximations import Exact
from spatialzoo.inference.results.groups import each_draw
from spatialzoo.inference.target import Target
from spatialzoo.labelling import interval_tails
from spatialzoo.likelihood import Likelihood
from spatialzoo.structure import Structure, Values

MOST_VALUES = 4_000_000  # draws × observations held at once
FEWEST_DRAWS = 200
EVEN_ENOUGH = 0.5  # if a smaller share of the draws counts in a score, η is integrated out of it
INTEGRATED_DRAWS = 500
FEWEST_EFFECTIVE_DRAWS = 10  # with which a log score has a Monte Carlo error of about 0.3
SIMULATED_RESPONSES = 2000  # for an interval and the CRPS


def thinned(structure: Structure, posterior: xr.Dataset, most: int) -> xr.Dataset:
    """Evenly spaced draws: about `most`, and fewer if the model is large."""
    most = min(most, max(MOST_VALUES // len(structure.observations.labels), FEWEST_DRAWS))
    step = -(-posterior.sizes["chain"] * posterior.sizes["draw"] // most)
    return posterior.isel(draw=slice(None, None, step))


def some_draws(structure: Structure, posterior: xr.Dataset, most: int) -> list[Values]:
    return list(each_draw(structure, thinned(structure, posterior, most)))


def randomised(
    likelihood: Likelihood, at_most: np.ndarray, log_mass: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """The PIT. A count's is drawn from between P(Y < y) and P(Y ≤ y), which makes it uniform."""
    atoms, uniform = likelihood.atoms(), np.zeros(len(at_most))
    if atoms.any():  # dealt by value, so that the order of the rows does not matter
        uniform[np.lexsort((at_most.round(9), likelihood.y))] = rng.random(len(at_most))
    return np.clip(at_most - uniform * np.exp(np.where(atoms, log_mass, -np.inf)), 0, 1)


class HeldOut:
    """The observations numbered `scored`, from a fit that saw none of those numbered `blank`."""

    def __init__(
        self, structure: Structure, idata: xr.DataTree, blank: np.ndarray, scored: np.ndarray
    ) -> None:
        target, posterior = Target(structure), idata["posterior"].to_dataset()
        self._target, self._scored = target, scored
        self._seen = ~np.isin(np.arange(len(target.y)), blank)
        self._draws = some_draws(structure, posterior, 500 if target.is_gaussian else 4000)
        exact = Exact(target, self._seen) if target.is_gaussian else None
        parts, etas = zip(*(self._at(values, exact) for values in self._draws), strict=True)
        self._likelihood, self._eta = parts[0].stacked(parts), np.array(etas)

    def _at(self, values: Values, exact: Exact | None) -> tuple[Likelihood, np.ndarray]:
        structure, scored = self._target.structure, self._scored
        if exact is None:
            given = structure.given(structure.theta_of(values))
            eta = structure.eta(given, structure.latent_of(values))
            return given.likelihood.take(scored), eta[given.likelihood.indices(scored)]
        # The latent values are integrated out, which spares much noise.
        whitening = self._target.whitening(structure.theta_of(values), exact)
        conditional = whitening.conditional
        sd = np.sqrt(whitening.covariances() + conditional.likelihood.noise_sd() ** 2)
        likelihood = Likelihood(Gaussian(), self._target.y[scored], {"sigma": sd[scored]})
        return likelihood, conditional.eta(whitening.latent(0.0))[scored]

    def scores(self, rng: np.random.Generator) -> pd.DataFrame:
        likelihood, terms = self._likelihood, self._likelihood.log_density(self._eta)
        log_score, effective = _averaged(terms)
        rough = effective < EVEN_ENOUGH * len(terms)
        if rough.any() and not self._target.is_gaussian:
            some = self._draws[:: -(-len(terms) // INTEGRATED_DRAWS)]
            terms = integrated_terms(self._target, some, self._seen, self._scored[rough])
            log_score[rough], effective[rough] = _averaged(terms)
        try:
            at_most = likelihood.cdf(likelihood.y, self._eta).mean(axis=0)
            pit = randomised(likelihood, at_most, log_score, rng)
        except NotImplementedError:
            pit = np.nan * log_score
        columns = {"observation": self._scored, "log_score": log_score, "pit": pit}
        return pd.DataFrame(columns | {"reliable": effective >= FEWEST_EFFECTIVE_DRAWS})

    def forecasts(self, probability: float, rng: np.random.Generator) -> pd.DataFrame:
        likelihood, eta, tails = self._likelihood, self._eta, interval_tails(probability)
        repeats = -(-SIMULATED_RESPONSES // len(eta))
        new = np.concatenate([likelihood.draw(rng, eta) for _ in range(repeats)])
        lower, upper = np.quantile(new, tails, axis=0, method="inverted_cdf").astype(float)
        columns = {"observed": likelihood.y, "mean": likelihood.mean(eta).mean(axis=0)}
        return pd.DataFrame(
            columns | {"lower": lower, "upper": upper, "crps": crps(new, likelihood.y)}
        )


def _averaged(terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each column's log mean density, and the effective number of draws on which that rests."""
    weights = special.softmax(terms, axis=0)
    return special.logsumexp(terms, axis=0) - np.log(len(terms)), 1 / (weights**2).sum(axis=0)


def crps(draws: np.ndarray, y: np.ndarray) -> np.ndarray:
    """E|Y − y| − ½ E|Y − Y′|, without bias, from a row for each draw."""
    count = len(draws)
    weights = (2 * np.arange(count) - count + 1) / (count * (count - 1))
    return np.abs(draws - y).mean(axis=0) - weights @ np.sort(draws, axis=0)
