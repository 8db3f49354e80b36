from .grids import field_correlation as field_correlation
from .grids import predict_grid as predict_grid
from .rows import components as components
from .rows import fitted as fitted
from .rows import rmse as rmse
from .sensitivity import field_sd_sensitivity as field_sd_sensitivity
from .simulation import simulate_fields as simulate_fields
