"""Latent terms for `spatialzoo.models.compose`, and priors for their hyperparameters."""

from spatialzoo.priors.beliefs import between, pc_range, pc_sd
from spatialzoo.priors.hyperprior import on_precision, on_variance
from spatialzoo.priors.iid import IID
from spatialzoo.priors.series import Series

__all__ = [
    "IID",
    "Series",
    "between",
    "on_precision",
    "on_variance",
    "pc_range",
    "pc_sd",
]
