"""How the reader says that a model is not latent Gaussian."""


class NotLatentGaussian(Exception):
    """The message completes the sentence "NUTS is used because ..."."""
