"""Latent terms for `spatialzoo.models.compose`, and priors for their hyperparameters."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
