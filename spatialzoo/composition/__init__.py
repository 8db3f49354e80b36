"""Builds the latent Gaussian structure, and a PyMC model, from a formula and terms."""
