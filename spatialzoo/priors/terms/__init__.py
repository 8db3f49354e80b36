"""The latent terms that `compose` takes, one to a file."""
