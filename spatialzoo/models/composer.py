"""The composer, over which every factory is thin."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from spatialzoo.columns import as_table, columns_named, refuse_rows, respelled
from spatialzoo.composition.binding import bind
from spatialzoo.composition.formula_parts import MEAN, split
from spatialzoo.composition.model import ComposedModel, Recipe
from spatialzoo.composition.predictor import prefix
from spatialzoo.composition.pymc_model import build
from spatialzoo.composition.slips import refuse_slips
from spatialzoo.errors import InputError
from spatialzoo.families import Family, as_family
from spatialzoo.priors.hyperpriors.parameters import choose_priors
from spatialzoo.priors.terms.term import Term
from spatialzoo.priors.types import Priors

NOISELESS_SHARE = 1e-6  # of the response's sd; the engines are exact down to 1e-8


def compose(
    formula: str,
    data: pd.DataFrame,
    *,
    terms: Sequence[Term] | Mapping[str, Sequence[Term]] = (),
    family: str | Family | Mapping[str, str | Family] = "gaussian",
    exposure: str | None = None,
    priors: Priors = None,
    by_response: bool = False,
    noise: bool = True,
    title: str = "Latent Gaussian model",
) -> pm.Model:
    """A model with fixed effects and any number of latent terms.

        y ~ family(η),   η = log(exposure) + Xβ + the sum of the terms

    Parameters
    ----------
    formula : str
        The response and the fixed effects, such as "crashes ~ log(aadt) + road_class". It may add
        `offset(x)`, `(1 | g)`, `(0 + x | g)` and `s(x)`. Several responses are written "a + b ~ x".
        A parameter of the family may have its own formula, as in "y ~ x; sigma ~ z". The response
        may be followed by `| weights(w)` or `| censored(low, high)`. A missing response is left
        out of the likelihood, and can be predicted.
    data : pandas.DataFrame
        A table with one row for each observation, from pandas, polars or Arrow.
    terms : sequence of Term, or dict
        Latent terms from `spatialzoo.priors`. A dict such as {"mu": [...], "zero": [...]} gives
        terms to a parameter of the family too, whose name then begins theirs.
    family : str or Family, or dict
        "gaussian", "student_t", "poisson", "negative_binomial", "bernoulli", "binomial", "gamma",
        "lognormal", "beta", "tweedie" or "ordinal", or a form such as "zero_inflated_poisson" or
        "hurdle_gamma". A dict gives each response its own.
    exposure : str, optional
        The column to which the mean is proportional: an expected count, a length or a time, or
        the number of trials of a binomial response.
    priors : dict, optional
        By name, distributions such as `pm.HalfNormal.dist(1)` or numbers to fix.
        Parameters that are not named keep their defaults, which are scaled to the data.
    by_response : bool
        Keep the dim "response" even if there is only one.
    noise : bool
        If False, the terms are the whole error of a Gaussian response, as in the classical SAR
        error model. `sigma` is then fixed at a millionth of the response's sd.
    title : str
        What to call the model in pictures and reports.

    Returns
    -------
    pymc.Model
        The model, for `sz.sample`.

    References
    ----------
    Rue, H., Martino, S. and Chopin, N. (2009). Approximate Bayesian inference for latent Gaussian
    models by using integrated nested Laplace approximations. JRSS B 71, 319-392.

    Examples
    --------
    >>> import pandas as pd
    >>> import spatialzoo as sz
    >>> table = pd.DataFrame({"count": [0, 3, 0, 5], "x": [1, 2, 4, 3], "site": list("aabb")})
    >>> formula = "count ~ x + (1 | site); zero ~ x"
    >>> model = sz.models.compose(formula, table, family="zero_inflated_poisson")
    >>> idata = sz.sample(model)  # doctest: +SKIP
    """
    data = as_table(data)
    for each in family.values() if isinstance(family, Mapping) else [family]:
        as_family(each)
    every, chosen = _all_terms(terms, formula, data), choose_priors(priors)
    data = respelled(data, [exposure, *(x for own in every.values() for x in columns_named(own))])
    own = every.pop(MEAN)
    recipe = Recipe(
        formula, data.copy(), own, family, exposure, chosen, by_response, title, further_terms=every
    )
    composed = bind(recipe) if noise else _without_noise(recipe)
    refuse_slips(composed)
    return build(composed)


def _all_terms(terms: Any, formula: str, data: pd.DataFrame) -> dict[str, tuple[Term, ...]]:
    """Those given and those that the formula writes, by predictor."""
    given = terms if isinstance(terms, Mapping) else {MEAN: terms}
    for own in given.values():
        if not isinstance(own, Sequence) or not all(isinstance(term, Term) for term in own):
            raise InputError('`terms` must be a list of terms, such as [sz.priors.IID("site")].')
    written = {name: side.terms for name, side in split(formula, data).sides.items()}
    return {
        name: tuple(_named(x, prefix(name)) for x in (*given.get(name, ()), *written.get(name, ())))
        for name in {**written, **given}
    }


def _named(term: Any, start: str) -> Term:
    if not start or not hasattr(term, "name") or term.stem.startswith(start):
        return term
    return replace(term, name=start + term.stem)


def _without_noise(recipe: Recipe) -> ComposedModel:
    if recipe.family != "gaussian" or "sigma" in recipe.priors or recipe.further_terms:
        raise InputError(
            'noise=False needs family="gaussian", and no prior or formula for "sigma".'
        )
    sigma = NOISELESS_SHARE * (composed := bind(recipe)).parameters.spread
    # Two observations have the same sum if they read the same values of the fields.
    rng, seen = np.random.default_rng(0), composed.observations
    sums = sum((x @ rng.random(x.shape[1]) for x in composed.projectors[1:]), np.zeros(len(seen)))
    alike = np.zeros(composed.y.shape, bool)
    alike.flat[seen.cells] = pd.Index(sums).duplicated(keep=False)
    remedy = "With noise=False each needs a value of its own. Average such rows, or allow noise."
    refuse_rows(recipe.data, alike.any(axis=1), "No term tells the responses apart", remedy)
    return bind(replace(recipe, priors={**recipe.priors, "sigma": sigma}))
