"""What is wrong with a fit, and what to do about it."""

import textwrap
from dataclasses import dataclass
from html import escape
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from scipy.special import ndtri

from spatialzoo.diagnostics.compare import LARGEST_K, pointwise_scores
from spatialzoo.diagnostics.loo import loo_pit
from spatialzoo.diagnostics.residuals import Layout, layout_of, residual_moran
from spatialzoo.diagnostics.summary import geweke
from spatialzoo.errors import listing
from spatialzoo.inference.pairing import checked_posterior
from spatialzoo.inference.results import scalar_draws
from spatialzoo.inference.verdict import field_cautions, sampler_cautions
from spatialzoo.models.latent import LatentModel
from spatialzoo.models.pymc_model import latent_of, unseen_additions
from spatialzoo.outputs.beliefs import marginal_priors
from spatialzoo.randomness import generator

CHECKS = {
    "r_hat": "R-hat",
    "ess": "Effective sample size",
    "geweke": "Geweke's test",
    "divergences": "Divergences",
    "pareto_k": "Pareto k",
    "residual_correlation": "Spatial correlation in the residuals",
    "coarse_mesh": "Mesh spacing",
    "thin_margin": "Mesh margin",
    "field": "The fields' other limits",
    "prior_dominated": "Learning from the data",
}
FALSE_ALARM = 0.005  # of each statistical test, over all its parameters or responses
LEAST_CHANGE = 0.12  # between two CDFs: a shift of 0.3 sd, or an sd of 0.6 times the prior's


@dataclass(frozen=True)
class Check:
    """`flags` is true for each problem found, and `advice` says what to do about them.

    `skipped` gives the reason for each check that could not be made; its flag is false.
    """

    flags: dict[str, bool]
    advice: list[str]
    skipped: dict[str, str]

    @property
    def ok(self) -> bool:
        return not any(self.flags.values())

    def _states(self) -> list[tuple[str, str]]:
        states = {name: "PROBLEM" if found else "ok" for name, found in self.flags.items()}
        notes = {name: f" ({reason})" for name, reason in self.skipped.items()}
        return [
            ("skipped" if name in notes else state, CHECKS[name] + notes.get(name, ""))
            for name, state in states.items()
        ]

    def __repr__(self) -> str:
        lines = [f"{state:8} {title}" for state, title in self._states()]
        advice = [textwrap.fill(f"- {each}", 88, subsequent_indent="  ") for each in self.advice]
        return "\n".join([*lines, "", *(advice or ["No problems were found."])])

    def _repr_html_(self) -> str:
        styles = {"PROBLEM": "color:#D55E00;font-weight:bold", "skipped": "color:gray"}
        rows = "".join(
            f'<tr><td style="text-align:left;{styles.get(state, "")}">{state}</td>'
            f'<td style="text-align:left">{escape(title)}</td></tr>'
            for state, title in self._states()
        )
        items = "".join(f"<li>{escape(each)}</li>" for each in self.advice)
        return f"<table>{rows}</table>" + (
            f"<ul>{items}</ul>" if items else "No problems were found."
        )


def check(
    model: pm.Model,
    idata: xr.DataTree,
    *,
    graph: Any = None,
    area: str | None = None,
    coords: Any = None,
    random_seed: Any = 0,
) -> Check:
    """Check the chains, the leave-one-out scores, the residuals, the mesh and the priors.

    Parameters
    ----------
    graph, area, coords
        Neighbours for the test of the residuals: a graph with the column of its labels, or the
        columns of planar coordinates. By default they are those of the model's field.
    random_seed
        For the residuals of counts, which are randomised.
    """
    latent = latent_of(model)
    posterior, layout = checked_posterior(latent, idata), layout_of(latent, graph, area, coords)
    found = {name: [caution] for name, caution in sampler_cautions(idata).items()}
    skipped: dict[str, str] = {}
    if idata.attrs.get("approximate"):
        skipped |= dict.fromkeys(["r_hat", "ess", "geweke", "divergences"], "Laplace has no chains")
    else:
        found["geweke"] = _drift(posterior)
    if "log_likelihood" in idata:
        found["pareto_k"] = _influence(idata)
    else:
        skipped["pareto_k"] = "the fit has no log-likelihood"
    if unseen_additions(model):
        names = ["residual_correlation", "prior_dominated"]
        skipped |= dict.fromkeys(names, "the model has been added to")
    else:
        rng = generator(random_seed)
        if (left := layout and _leftovers(latent, posterior, layout, rng)) is None:
            skipped["residual_correlation"] = "too few neighbours; pass `graph` or `coords`"
        found |= {
            "residual_correlation": left or [],
            "prior_dominated": _unmoved(latent, posterior),
        }
    found |= field_cautions(latent, posterior)
    flags = {name: bool(found.get(name)) for name in CHECKS}
    return Check(flags, [each for name in CHECKS for each in found.get(name, [])], skipped)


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
    k = pointwise_scores(idata)["pareto_k"]
    if not len(rows := k.index[k > LARGEST_K]):
        return []
    return [
        f"Rows {listing(rows)} sway the fit so much that their LOO scores are unreliable: Pareto k "
        f"is up to {k.max():.2f}. Check those rows for errors; sz.diagnostics.leave_one_out refits "
        "the model without each."
    ]


def _leftovers(
    latent: LatentModel, posterior: xr.Dataset, layout: Layout, rng: np.random.Generator
) -> list[str] | None:
    """None if no test can be made."""
    if not (tests := residual_moran(latent, loo_pit(latent, posterior, rng), layout)):
        return None
    return [
        f"Neighbours' residuals of {name!r} are alike (Moran's I = {test.statistic:.2f}, p = "
        f"{test.p_randomisation:.1g}), so the intervals are likely too narrow. Add a covariate or "
        "a spatial field, or let the field have a shorter range."
        for name, test in tests.items()
        if test.p_randomisation < FALSE_ALARM / len(tests)
    ]


def _unmoved(latent: LatentModel, posterior: xr.Dataset) -> list[str]:
    levels, draws, names = np.linspace(0.02, 0.98, 49), scalar_draws(posterior), []
    for label, prior in marginal_priors(latent).items():
        if prior.is_proper and np.ptp(x := np.sort(draws[label], axis=None)) > 0:
            change = np.abs(np.searchsorted(x, prior.quantile(levels)) / x.size - levels).max()
            names += [label] * bool(change < LEAST_CHANGE)
    if not names:
        return []
    return [
        f"The posterior of {listing(names)} is still close to the prior, so the data say little "
        "there. Do not report it as a finding; sz.diagnostics.prior_sensitivity shows what else "
        "depends on the prior."
    ]
