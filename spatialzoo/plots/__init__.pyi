from .mesh import plot_mesh as plot_mesh
from .series import plot_series as plot_series
