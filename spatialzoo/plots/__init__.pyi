from .fields import plot_correlation as plot_correlation
from .fields import plot_exceedance as plot_exceedance
from .fields import plot_field as plot_field
from .mesh import plot_mesh as plot_mesh
from .series import plot_series as plot_series
