"""Model factories, and the composer that they are built on. Each returns a `pm.Model`."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
