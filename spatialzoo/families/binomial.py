"""Successes out of some trials, or out of one."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from scipy import special

from spatialzoo import arraymath as am
from spatialzoo.arraymath import Array
from spatialzoo.families.family import Exposure, Family, Problem, Wording
from spatialzoo.families.poisson import next_count

ANSWERS = {"yes": 1.0, "no": 0.0, "true": 1.0, "false": 0.0}


class Binomial(Family):
    """y ~ Binomial(trials, p), with logit p = η. The exposure gives the trials."""

    name, counts, log_concave = "binomial", True, True
    exposure: Exposure = "trials"
    picture = "shares"
    link, summary = "logit", "a count of successes"
    latex = r"y \sim \operatorname{Binomial}(n, p), \quad \operatorname{logit} p = \eta"
    formula, is_canonical = "y ~ Binomial(trials, p),   logit p = η", True
    wording = Wording("probability of {} in a trial", "odds of {} in a trial", "Odds ratio")

    def as_numbers(self, column: pd.Series) -> pd.Series:
        if column.dtype.kind in "iufb":
            return column
        answers = [ANSWERS.get(str(cell).strip().lower(), cell) for cell in column]
        return pd.Series(np.array(answers, object), column.index, name=column.name)

    def problems(self, y: np.ndarray, exposure: np.ndarray) -> Iterator[Problem]:
        yield from super().problems(y, exposure)
        yield y > exposure, "exceeds its trials", "Mend one of them."

    def centre(self, y: np.ndarray, exposure: np.ndarray) -> float:
        return special.logit((y.sum() + 0.5) / (exposure.sum() + 1))

    def log_density(self, y: Array, eta: Array, trials: Array = 1.0) -> Array:
        return self.kernel(y, eta, trials) + self.normaliser(y, trials)

    def kernel(self, y: Array, eta: Array, trials: Array = 1.0) -> Array:
        return y * eta - trials * am.softplus(eta)

    def normaliser(self, y: Array, trials: Array = 1.0) -> Array:
        return am.gammaln(trials + 1) - am.gammaln(y + 1) - am.gammaln(trials - y + 1)

    def gradient(self, y: Array, eta: Array, trials: Array = 1.0) -> Array:
        return y - trials / (1 + np.exp(-eta))

    def derivatives(self, y: Array, eta: Array, trials: Array = 1.0) -> tuple[Array, Array]:
        probability = 1 / (1 + np.exp(-eta))
        expected = trials * probability
        return y - expected, expected * (1 - probability)

    def mean(self, eta: Array, trials: Array = 1.0) -> Array:
        return trials * am.sigmoid(eta)

    def cdf(self, y: Array, eta: Array, trials: Array = 1.0) -> Array:
        more = next_count(y)
        below = am.betainc(am.maximum(trials - more + 1, 1), more, am.sigmoid(-eta))
        return am.where(y < 0, 0.0, am.where(y < trials, below, 1.0))

    def survival(self, y: Array, eta: Array, trials: Array = 1.0) -> Array:
        more = next_count(y)
        above = am.betainc(more, am.maximum(trials - more + 1, 1), am.sigmoid(eta))
        return am.where(y < 0, 1.0, am.where(y < trials, above, 0.0))

    def draw(self, rng: np.random.Generator, eta: Array, trials: Array = 1.0) -> Array:
        return rng.binomial(np.asarray(trials, np.int64), special.expit(eta))

    def remedy(self, check: str) -> str | None:
        return {
            "overdispersion": "Add an independent effect for each row.",
            "underdispersion": "Look for repeated rows.",
            "excess_zeros": 'Use family="zero_inflated_binomial".',
        }.get(check)

    def variable(self, name: str, eta: Array, parameters: dict[str, Array], **options: Any) -> Any:
        return pm.Binomial(name, parameters["trials"].astype(np.int64), logit_p=eta, **options)


class Bernoulli(Binomial):
    """y is 1 with probability p, and logit p = η."""

    name, exposure = "bernoulli", None
    picture = "events"
    latex = r"y \sim \operatorname{Bernoulli}(p), \quad \operatorname{logit} p = \eta"
    summary, formula = "a yes or a no", "y ~ Bernoulli(p),   logit p = η"
    wording = Wording("probability of {}", "odds of {}", "Odds ratio")

    def problems(self, y: np.ndarray, exposure: np.ndarray) -> Iterator[Problem]:
        remedy = 'Use 0 and 1, True and False, or yes and no; for counts, use family="binomial".'
        yield ~np.isin(y, (0, 1)) & ~np.isnan(y), "is not 0 or 1", remedy

    def variable(self, name: str, eta: Array, parameters: dict[str, Array], **options: Any) -> Any:
        return pm.Bernoulli(name, logit_p=eta, **options)
