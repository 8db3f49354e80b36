"""What a model believes before it has seen the response."""

import numpy as np
import pandas as pd
import pymc as pm
import scipy.linalg

from spatialzoo.inference.results import element_labels, interval_tails
from spatialzoo.models.latent import LatentModel
from spatialzoo.models.pymc_model import latent_of
from spatialzoo.priors.covariance import LKJ, InverseWishart
from spatialzoo.priors.hyperprior import Prior
from spatialzoo.priors.parameters import shape_of


def prior_summary(model: pm.Model, *, probability: float = 0.95) -> pd.DataFrame:
    """Every prior as it is used, the defaults too, with its `median`, `lower` and `upper`.

    A coefficient's row is its marginal prior. The numbers are NaN for a flat prior, and for a
    covariance matrix, whose parts have rows of their own.
    """
    latent, levels = latent_of(model), np.r_[0.5, interval_tails(probability)]
    rows = {
        label: [str(prior), *(prior.quantile(levels) if prior.is_proper else np.nan * levels)]
        for label, prior in marginal_priors(latent).items()
    }
    for name, given in latent.recipe.priors.items():
        if isinstance(given, LKJ | InverseWishart):
            rows[name] = [repr(given), *np.nan * levels]
    for name, value in latent.parameters.fixed.items():
        shown = ", ".join(f"{number:.4g}" for number in np.ravel(value))
        rows[name] = [f"Fixed at {shown}", *[value if np.ndim(value) == 0 else np.nan] * 3]
    columns = ["prior", "median", "lower", "upper"]
    return pd.DataFrame.from_dict(rows, "index", columns=columns).rename_axis("parameter")


def marginal_priors(latent: LatentModel) -> dict[str, Prior]:
    """Of each coefficient and each free hyperparameter, under its label in `sz.summary`."""
    beta, whole = latent.coefficients, []
    if beta.size:
        root = scipy.linalg.solve_triangular(beta.whitener, np.eye(beta.size))
        moments = np.reshape([beta.mean, np.linalg.norm(root, axis=1)], (2, *shape_of(beta.axes)))
        whole.append(("beta", beta.axes, Prior("Normal", tuple(moments))))
    whole += [(each.name, each.axes, each.prior) for each in latent.parameters.free]
    return {
        label: Prior(
            prior.distribution,
            tuple(np.broadcast_to(each, shape_of(axes))[at] for each in prior.arguments),
            prior.power,
        )
        for name, axes, prior in whole
        for at, label in element_labels(name, list(axes.values())).items()
    }
