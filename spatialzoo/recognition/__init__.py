"""Reads the latent Gaussian structure from the graph of any `pm.Model`."""
