"""Sparse precision matrices, their Cholesky factors, and the GMRF distribution."""

from spatialzoo.precision.gmrf import GMRF
from spatialzoo.precision.precision import Precision
from spatialzoo.precision.symmetric import Cholesky, Symmetric

__all__ = ["GMRF", "Cholesky", "Precision", "Symmetric"]
