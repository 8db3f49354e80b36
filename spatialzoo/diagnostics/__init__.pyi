from .autocorrelation import moran as moran
from .compare import pointwise_scores as pointwise_scores
from .neighbourhoods import moran_by_neighbourhood as moran_by_neighbourhood
from .road_scores import score_differences as score_differences
