"""`sz.check`: which checks apply to a fit, and what each of them finds."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from scipy.special import ndtri

from spatialzoo.diagnostics.check_result import CHECKS, Check
from spatialzoo.diagnostics.compare import LARGEST_K, pointwise_scores
from spatialzoo.diagnostics.goodness_of_fit import (
    FEWEST_OBSERVATIONS,
    applicable_tests,
    fit_cautions,
)
from spatialzoo.diagnostics.loo import loo_pit
from spatialzoo.diagnostics.prior_conflict import prior_conflicts, prior_dominated
from spatialzoo.diagnostics.residuals import FALSE_ALARM, correlation_cautions, layout_of
from spatialzoo.diagnostics.summary import geweke
from spatialzoo.errors import listing
from spatialzoo.inference.log_likelihood import is_integrated
from spatialzoo.inference.pairing import checked_posterior
from spatialzoo.inference.results import checked_fit, scalar_draws
from spatialzoo.inference.verdict import chain_cautions, field_cautions
from spatialzoo.models.pymc_model import latent_of, unseen_additions
from spatialzoo.randomness import generator

OF_CHAINS = ("r_hat", "ess", "ess_tail", "geweke", "divergences")


def check(
    model: pm.Model,
    idata: xr.DataTree,
    *,
    graph: Any = None,
    area: str | None = None,
    coords: str | Sequence[str] | None = None,
    random_seed: Any = 0,
) -> Check:
    """Check the chains, the fit to the data, the mesh and the priors.

    Parameters
    ----------
    model : pymc.Model
        From a factory or `compose`.
    idata : xarray.DataTree
        Its fit.
    graph : Graph, optional
        Neighbours for the test of the residuals. By default they are those of the model's field.
    area : str, optional
        The column of the graph's labels.
    coords : str or sequence of str, optional
        The columns of planar coordinates, in place of a graph.
    random_seed : int or numpy.random.Generator
        For the residuals of counts, which are randomised.

    Returns
    -------
    Check
        Print it for the checks that apply, and a remedy for each problem.
    """
    latent, idata, rng = latent_of(model), checked_fit(idata), generator(random_seed)
    posterior, layout = checked_posterior(latent, idata), layout_of(latent, graph, area, coords)
    found, skipped = chain_cautions(idata), dict[str, str]()
    for name, messages in field_cautions(latent, posterior).items():
        found.setdefault(name if name in CHECKS else "field", []).extend(messages)
    if not idata.attrs.get("approximate"):
        found["geweke"] = _drift(posterior)
    if "log_likelihood" in idata:
        found["pareto_k"] = _influence(idata)
    else:
        skipped["pareto_k"] = "the fit has no log-likelihood"
    of_fit = applicable_tests(latent, posterior)
    if unseen_additions(model):
        names = [*of_fit, "residual_correlation", "prior_conflict", "prior_dominated"]
        skipped |= dict.fromkeys(names, "the model has been added to")
    else:
        pit = loo_pit(latent, posterior, rng)
        found |= fit_cautions(latent, posterior, pit, rng)
        found |= correlation_cautions(latent, pit, layout) if layout else {}
        found["prior_conflict"] = prior_conflicts(latent, posterior)
        found["prior_dominated"] = prior_dominated(latent, posterior)
        reasons = dict.fromkeys(of_fit, f"fewer than {FEWEST_OBSERVATIONS} observations")
        reasons["residual_correlation"] = "too few neighbours; pass `graph` or `coords`"
        skipped |= {name: reason for name, reason in reasons.items() if name not in found}
    listed = tuple(name for name in CHECKS if name in found or name in skipped)
    if idata.attrs.get("approximate"):
        skipped |= dict.fromkeys(OF_CHAINS, "Laplace has no chains")
    flags = {name: bool(found.get(name)) for name in CHECKS}
    return Check(flags, [each for name in listed for each in found.get(name, [])], skipped, listed)


def _drift(posterior: xr.Dataset) -> list[str]:
    """On ranks, since a long tail would spoil the test's estimate of its own error."""
    scores = {}
    for name, x in scalar_draws(posterior).items():
        scores[name] = abs(geweke(np.searchsorted(np.sort(x, axis=None), x).astype(float)))
    limit = -ndtri(FALSE_ALARM / 2 / max(len(scores), 1))
    if not (drifting := {name: z for name, z in scores.items() if z > limit}):
        return []
    return [
        f"The chains may still be drifting in {listing(drifting)}: their starts and ends differ by "
        f"up to {max(drifting.values()):.1f} standard errors. Raise `tune`, and take more draws."
    ]


def _influence(idata: xr.DataTree) -> list[str]:
    k = pointwise_scores(idata)["pareto_k"].sort_values(ascending=False, kind="stable")
    if not len(rows := k.index[k > LARGEST_K]):
        return []
    remedy = "Check those rows for errors"
    if not is_integrated(idata):
        remedy = 'These terms are conditional, so first fit with log_likelihood="integrated"'
    return [
        f"Rows {listing(rows)} sway the fit so much that their LOO scores are unreliable: Pareto k "
        f"is up to {k.max():.2f}. {remedy}; sz.diagnostics.leave_one_out refits the model without "
        "each."
    ]
