from .autocorrelation import moran as moran
from .compare import pointwise_scores as pointwise_scores
