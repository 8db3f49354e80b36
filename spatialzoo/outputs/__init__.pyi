from .rows import components as components
from .rows import fitted as fitted
from .rows import rmse as rmse
from .sensitivity import field_sd_sensitivity as field_sd_sensitivity
