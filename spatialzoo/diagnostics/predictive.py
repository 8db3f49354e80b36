"""Predictive distributions, for observations that a fit has seen or has not."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from spatialzoo.diagnostics.held_out import integrated_terms
from spatialzoo.inference.predict import each_draw
from spatialzoo.inference.results import interval_tails
from spatialzoo.inference.target import Target
from spatialzoo.models.families import Family
from spatialzoo.models.latent import LatentModel
from spatialzoo.priors.parameters import Values

MOST_VALUES = 4_000_000  # draws × observations held at once
FEWEST_DRAWS = 200
EVEN_ENOUGH = 0.5  # if a smaller share of the draws counts in a score, η is integrated out of it
INTEGRATED_DRAWS = 500
FEWEST_EFFECTIVE_DRAWS = 10  # with which a log score has a Monte Carlo error of about 0.3


def some_draws(latent: LatentModel, posterior: xr.Dataset, most: int) -> list[Values]:
    """Evenly spaced: about `most`, and fewer if the model is large."""
    most = min(most, max(MOST_VALUES // len(latent.observations), FEWEST_DRAWS))
    step = -(-posterior.sizes["chain"] * posterior.sizes["draw"] // most)
    return list(each_draw(latent, posterior.isel(draw=slice(None, None, step))))


def randomised(family: Family, at_most: Any, log_mass: Any, rng: np.random.Generator) -> Any:
    """The PIT. A count's is drawn from between P(Y < y) and P(Y ≤ y), which makes it uniform."""
    step = rng.random(len(at_most)) * np.exp(log_mass) if family.counts else 0
    return np.clip(at_most - step, 0, 1)


def gaussian_moments(
    target: Target, draws: list[Values], seen: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """For each draw of θ: every η's mean and variance given the observations `seen`, and sigma."""
    residuals = target.observations.y - target.offset
    for values in draws:
        hyper = target.hyper(target.latent.parameters.to_free(values))
        weights = seen / hyper.dispersion**2
        pull = target.projector.T @ (weights * residuals)
        whitening = target.whiten(hyper, target.weigh @ weights, pull)
        sigma = np.broadcast_to(hyper.dispersion, seen.shape)
        yield (
            target.eta(whitening.latent(0.0)),
            target.variances(whitening.factor.selected_inverse()),
            sigma,
        )


def held_out_scores(
    latent: LatentModel,
    idata: xr.DataTree,
    blank: np.ndarray,
    scored: np.ndarray,
    probability: float,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """Of the observations numbered `scored`, from a fit that saw none of those numbered `blank`."""
    family, observations = latent.family, latent.observations
    y, trials = observations.y[scored], observations.trials[scored]
    posterior, dispersion, target = idata["posterior"].to_dataset(), None, Target(latent)
    seen = ~np.isin(np.arange(len(observations)), blank)
    if target.is_gaussian:  # the field is integrated out, which spares much noise
        draws = some_draws(latent, posterior, 500)
        moments = gaussian_moments(target, draws, seen)
        pairs = [(mean[scored], np.sqrt(var + sigma**2)[scored]) for mean, var, sigma in moments]
        eta, dispersion = map(np.array, zip(*pairs, strict=True))
    else:
        draws = some_draws(latent, posterior, 4000)
        eta = np.array([latent.linear_predictor(values)[scored] for values in draws])
        if family.dispersion:
            each = [latent.dispersion(values, observations.response[scored]) for values in draws]
            dispersion = np.reshape(each, (len(draws), -1))
    terms = family.log_density(y, eta, trials, dispersion)
    log_score, effective = _averaged(terms)
    rough = effective < EVEN_ENOUGH * len(terms)
    if rough.any() and not target.is_gaussian:
        some = draws[:: -(-len(draws) // INTEGRATED_DRAWS)]
        log_score[rough], effective[rough] = _averaged(
            integrated_terms(target, some, seen, scored[rough])
        )
    at_most = family.cdf(y, eta, trials, dispersion).mean(axis=0)
    repeats = -(-2000 // len(eta))
    new = np.concatenate([family.draw(rng, eta, trials, dispersion) for _ in range(repeats)])
    tails = interval_tails(probability)
    lower, upper = np.quantile(new, tails, axis=0, method="inverted_cdf").astype(float)
    columns = {"observation": scored, "observed": y, "mean": family.mean(eta, trials).mean(axis=0)}
    columns |= {"lower": lower, "upper": upper, "log_score": log_score, "crps": crps(new, y)}
    columns["pit"] = randomised(family, at_most, log_score, rng)
    return pd.DataFrame(columns | {"reliable": effective >= FEWEST_EFFECTIVE_DRAWS})


def _averaged(terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each column's log mean density, and the effective number of draws on which that rests."""
    weights = special.softmax(terms, axis=0)
    return special.logsumexp(terms, axis=0) - np.log(len(terms)), 1 / (weights**2).sum(axis=0)


def crps(draws: np.ndarray, y: np.ndarray) -> np.ndarray:
    """E|Y − y| − ½ E|Y − Y′|, without bias, from a row for each draw."""
    count = len(draws)
    weights = (2 * np.arange(count) - count + 1) / (count * (count - 1))
    return np.abs(draws - y).mean(axis=0) - weights @ np.sort(draws, axis=0)
