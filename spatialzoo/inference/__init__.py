"""The three engines, which know a model only by its latent Gaussian structure."""
