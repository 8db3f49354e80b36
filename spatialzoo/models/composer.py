"""The composer, over which every factory is thin."""

from collections.abc import Sequence
from typing import Any

import pandas as pd
import pymc as pm

from spatialzoo.columns import as_table, columns_named, respelled
from spatialzoo.composition.binding import bind
from spatialzoo.composition.model import Recipe
from spatialzoo.composition.pymc_model import build
from spatialzoo.errors import InputError
from spatialzoo.families import Family, as_family
from spatialzoo.priors.hyperpriors.parameters import choose_priors
from spatialzoo.priors.terms.term import Term


def compose(
    formula: str,
    data: pd.DataFrame,
    *,
    terms: Sequence[Term] = (),
    family: str | Family = "gaussian",
    exposure: str | None = None,
    priors: Any = None,
    by_response: bool = False,
    title: str = "Latent Gaussian model",
) -> pm.Model:
    """A model with fixed effects and any number of latent terms.

        y ~ family(η),   η = log(exposure) + Xβ + the sum of the terms

    Parameters
    ----------
    formula
        The response and the fixed effects, such as "crashes ~ log(aadt) + road_class". Several
        responses are written "a + b ~ x". A missing response is left out of the likelihood, and
        can be predicted.
    data
        A table with one row for each observation, from pandas, polars or Arrow.
    terms
        Latent terms from `spatialzoo.priors`.
    family
        "gaussian", "poisson", "negative_binomial", "bernoulli" or "binomial". Counts have the log
        link, and the last two the logit.
    exposure
        The column to which the mean is proportional: an expected count, a length or a time, or
        the number of trials of a binomial response.
    priors
        A dict by name, of distributions such as `pm.HalfNormal.dist(1)` or of numbers to fix.
        Parameters that are not named keep their defaults, which are scaled to the data.
    by_response
        Keep the dim "response" even if there is only one.
    title
        What to call the model in pictures and reports.
    """
    data = as_table(data)
    as_family(family)
    if not isinstance(terms, Sequence) or not all(isinstance(term, Term) for term in terms):
        raise InputError('`terms` must be a list of terms, such as [sz.priors.IID("site")].')
    chosen = choose_priors(priors)
    data = respelled(data, [exposure, *columns_named(terms)])
    recipe = Recipe(
        formula, data.copy(), tuple(terms), family, exposure, chosen, by_response, title
    )
    return build(bind(recipe))
