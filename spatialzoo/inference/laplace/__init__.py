"""The nested Laplace engine."""
