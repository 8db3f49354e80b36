"""Whether the draws give each mode of the posterior its weight."""

from collections.abc import Sequence

import numpy as np
import scipy
import xarray as xr
from scipy import special

from spatialzoo.inference.modes import Mode
from spatialzoo.inference.results.convergence import SMALLEST_ESS, convergence
from spatialzoo.inference.results.groups import each_draw
from spatialzoo.labelling import DRAW
from spatialzoo.structure import Structure

LEAST_WEIGHT = 0.02  # a lighter mode hardly moves a 95% credible interval
LAPLACE_ERROR = 4.0  # the factor by which Laplace's weight of a skewed mode may be off
DEGREES = 4  # of the Student-t about each mode, so that a long tail stays with its own mode


def label_modes(idata: xr.DataTree, structure: Structure, modes: Sequence[Mode]) -> None:
    """If there are several modes, add each draw's to the group sample_stats, as `mode`."""
    if len(modes) < 2 or idata.attrs.get("approximate"):
        return
    posterior = idata["posterior"].to_dataset()
    shape = posterior.sizes["chain"], posterior.sizes["draw"]
    theta = np.array([structure.theta_of(values) for values in each_draw(structure, posterior)])
    weights = special.softmax([mode.log_mass for mode in modes])
    densities = [
        np.log(weight)
        + scipy.stats.multivariate_t.logpdf(theta, mode.theta, mode.covariance, DEGREES)
        for mode, weight in zip(modes, weights, strict=True)
    ]
    nearest = np.argmax(densities, axis=0).reshape(shape)
    idata["sample_stats"]["mode"] = xr.DataArray(nearest, dims=DRAW, attrs={"weights": weights})


def mode_cautions(idata: xr.DataTree) -> dict[str, list[str]]:
    """The check "modes", which applies only if the search found several."""
    if "sample_stats" not in idata or "mode" not in idata["sample_stats"]:
        return {}
    labels = idata["sample_stats"]["mode"].transpose(*DRAW)
    weights = np.asarray(labels.attrs["weights"])
    visits = np.array([labels.values == k for k in range(len(weights))], float)
    shares = visits.mean(axis=(1, 2))
    ess = convergence({str(k): x for k, x in enumerate(visits)})["ess_bulk"].to_numpy()
    doubtful = (shares < weights / LAPLACE_ERROR) | (ess < SMALLEST_ESS)
    matters = np.maximum(shares, weights) > LEAST_WEIGHT
    if matters.sum() < 2 or not (doubtful & matters).any():
        return {"modes": []}
    drawn, expected = (", ".join(f"{x:.0%}" for x in each) for each in (shares, weights))
    return {
        "modes": [
            f"The posterior has {len(weights)} modes, and the chains pass between them too seldom, "
            f"so their weights may be wrong. They have {drawn} of the draws, where Laplace's "
            f'approximation gives {expected}. Take more draws with method="gibbs", or choose '
            "priors that rule out the modes that you do not believe."
        ]
    }
