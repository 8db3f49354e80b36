"""The size of a field: an sd, or with several responses their covariance."""

from collections.abc import Callable

import numpy as np

from spatialzoo.arraymath import Array
from spatialzoo.precision import Precision
from spatialzoo.priors.hyperpriors.constructors import pc_sd
from spatialzoo.priors.hyperpriors.covariance import declare_covariance
from spatialzoo.priors.hyperpriors.parameters import Parameters
from spatialzoo.structure import Values

type Scale = Callable[[Values], Array | Precision]  # an sd, or Σ⁻¹ for several responses


def declare_scale(
    parameters: Parameters, stem: str, mean_weight: float = 1.0, *, shared: bool = False
) -> Scale:
    """Declare `<stem>_sd`, and `<stem>_cov` if each response has its own field."""
    if parameters.response_axis and not shared:
        prior = pc_sd(2 * parameters.spread * np.sqrt(mean_weight))
        return declare_covariance(parameters, stem, prior)
    parameters.add(f"{stem}_sd", pc_sd(2 * np.max(parameters.spread) * np.sqrt(mean_weight)))
    return lambda values: values[f"{stem}_sd"]


def scaled(unit: Precision, scale: Array | Precision) -> Precision:
    return unit.kron(scale) if isinstance(scale, Precision) else unit.with_sd(scale)
