"""Priors of hyperparameters, and where a model declares them."""
