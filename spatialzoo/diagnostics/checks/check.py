"""`sz.check`: which checks apply to a fit, and what each of them finds."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import xarray as xr
from scipy.special import ndtri

from spatialzoo.diagnostics.checks.goodness_of_fit import (
    FEWEST_OBSERVATIONS,
    applicable_tests,
    fit_cautions,
)
from spatialzoo.diagnostics.checks.prior_conflict import prior_conflicts, prior_dominated
from spatialzoo.diagnostics.checks.residuals import (
    FALSE_ALARM,
    Layout,
    correlation_cautions,
    layout_of,
)
from spatialzoo.diagnostics.checks.result import CHECKS, Check
from spatialzoo.diagnostics.scores.compare import LARGEST_K, pointwise_scores
from spatialzoo.diagnostics.scores.loo import loo_pit
from spatialzoo.diagnostics.summary import geweke
from spatialzoo.errors import listing
from spatialzoo.geometry.types import GraphLike
from spatialzoo.inference.results.cautions import chain_cautions
from spatialzoo.inference.results.groups import averaged
from spatialzoo.inference.results.log_likelihood import is_integrated
from spatialzoo.inference.results.pairing import checked_posterior
from spatialzoo.labelling import checked_fit, scalar_draws
from spatialzoo.randomness import Seed, generator
from spatialzoo.recognition.recognise import recognise
from spatialzoo.recognition.refusal import NotLatentGaussian
from spatialzoo.structure import Cautions, Structure

OF_CHAINS = ("r_hat", "ess", "ess_tail", "geweke", "divergences")
OF_FIT = ("calibration", "dispersion", "heavy_tails", "residual_correlation")
OF_PRIORS = ("prior_conflict", "prior_dominated")


def check(
    model: pm.Model,
    idata: xr.DataTree,
    *,
    graph: GraphLike | None = None,
    area: str | None = None,
    coords: str | Sequence[str] | np.ndarray | None = None,
    random_seed: Seed = 0,
) -> Check:
    """Check the chains, the fit to the data, the mesh and the priors.

    Parameters
    ----------
    model : pymc.Model
        Any model. If it is not latent Gaussian, only its chains and Pareto k are checked.
    idata : xarray.DataTree
        Its fit.
    graph : Graph, optional
        Neighbours for the test of the residuals. By default they are those of the model's field.
    area : str, optional
        The column of the graph's labels.
    coords : str, sequence of str or numpy.ndarray, optional
        In place of a graph: the columns of planar coordinates, or a row for each observation.
    random_seed : int or numpy.random.Generator
        For the residuals of counts, which are randomised.

    Returns
    -------
    Check
        Print it for the checks that apply, and a remedy for each problem.
    """
    return check_with_pit(model, idata, graph, area, coords, random_seed)[0]


def check_with_pit(
    model: pm.Model,
    idata: xr.DataTree,
    graph: GraphLike | None = None,
    area: str | None = None,
    coords: str | Sequence[str] | np.ndarray | None = None,
    random_seed: Seed = 0,
) -> tuple[Check, np.ndarray | None]:
    """With the leave-one-out PIT that was tested, if there is one, for the report to draw."""
    idata, skipped, pit = checked_fit(idata), dict[str, str](), None
    found, posterior = chain_cautions(idata), idata["posterior"].to_dataset()
    try:
        structure = recognise(model, with_cdf=True)
    except NotLatentGaussian:
        skipped |= dict.fromkeys([*OF_FIT, *OF_PRIORS], "the model is not latent Gaussian")
    else:
        posterior, layout = (
            checked_posterior(structure, idata),
            layout_of(structure, graph, area, coords),
        )
        for name, messages in structure.cautions(averaged(structure, posterior)).items():
            found.setdefault(name if name in CHECKS else "field", []).extend(messages)
        made, skipped, pit = _check_fit(structure, posterior, layout, generator(random_seed))
        found |= made | {"prior_conflict": prior_conflicts(structure, posterior)}
        found["prior_dominated"] = prior_dominated(structure, posterior)
    if not idata.attrs.get("approximate"):
        found["geweke"] = _drift(posterior)
    if "log_likelihood" in idata:
        found["pareto_k"] = _influence(idata)
    else:
        skipped["pareto_k"] = "the fit has no log-likelihood"
    listed = tuple(name for name in CHECKS if name in found or name in skipped)
    if idata.attrs.get("approximate"):
        skipped |= dict.fromkeys(OF_CHAINS, "Laplace has no chains")
    flags = {name: bool(found.get(name)) for name in CHECKS}
    advice = [each for name in listed for each in found.get(name, [])]
    return Check(flags, advice, skipped, listed), pit


def _check_fit(
    structure: Structure, posterior: xr.Dataset, layout: Layout | None, rng: np.random.Generator
) -> tuple[Cautions, dict[str, str], np.ndarray | None]:
    """What the leave-one-out residuals show, and the reason for each test that cannot be made."""
    likelihood = structure.given(structure.theta_of(averaged(structure, posterior))).likelihood
    try:
        pit = loo_pit(structure, posterior, rng)
    except NotImplementedError:
        return {}, dict.fromkeys(OF_FIT, "the likelihood has no CDF"), None
    found = fit_cautions(structure, likelihood, posterior, pit, rng)
    found |= correlation_cautions(structure, pit, layout) if layout else {}
    reasons = dict.fromkeys(
        applicable_tests(likelihood), f"fewer than {FEWEST_OBSERVATIONS} observations"
    )
    if found.keys() & reasons.keys():
        reasons = {}
    reasons["residual_correlation"] = "too few neighbours; pass `graph` or `coords`"
    return found, {name: reason for name, reason in reasons.items() if name not in found}, pit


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
    if len(rows) == 1:
        found = f"Row {listing(rows)} sways the fit so much that its LOO score is unreliable"
        worst, those, each = f"{k.max():.2f}", "that row", "it"
    else:
        found = f"Rows {listing(rows)} sway the fit so much that their LOO scores are unreliable"
        worst, those, each = f"up to {k.max():.2f}", "those rows", "each"
    remedy = f"Check {those} for errors"
    if not is_integrated(idata):
        remedy = 'These terms are conditional, so first fit with log_likelihood="integrated"'
    return [
        f"{found}: Pareto k is {worst}. {remedy}; sz.diagnostics.leave_one_out refits the model "
        f"without {each}."
    ]
