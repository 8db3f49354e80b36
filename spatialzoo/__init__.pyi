from .errors import InputError as InputError
from .errors import SpatialzooWarning as SpatialzooWarning
