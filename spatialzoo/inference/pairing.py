"""Whether a fit belongs to a model."""

from typing import Any

import numpy as np
import xarray as xr

from spatialzoo.errors import InputError, listing
from spatialzoo.inference.results import DRAW, plain_labels
from spatialzoo.models.latent import LatentModel


def checked_posterior(latent: LatentModel, idata: Any) -> xr.Dataset:
    """The posterior, if it can have come from this model."""
    if not isinstance(idata, xr.DataTree) or "posterior" not in idata:
        raise InputError("Expected a DataTree with a posterior, as sz.sample returns.")
    posterior, remedy = idata["posterior"].to_dataset(), "Pass the model that was sampled."
    lacking = [name for name in latent.reported if name not in posterior]
    if lacking:
        raise InputError(
            f"The posterior has no {listing(lacking)}, so it is not this model's. {remedy}"
        )
    for name, axes in latent.reported.items():
        for dim, labels in axes.items():
            if dim not in posterior[name].dims or not np.array_equal(
                plain_labels(posterior[dim].values), plain_labels(labels)
            ):
                raise InputError(f"The posterior's {name!r} is over another {dim!r}. {remedy}")
    observed = (
        idata["observed_data"].get(latent.response_name) if "observed_data" in idata else None
    )
    if observed is not None and not np.array_equal(observed.values, latent.observations.y):
        raise InputError(f"The fit is of other responses than the model's. {remedy}")
    return posterior.transpose(*DRAW, ...)
