"""Whether a fit belongs to a model."""

import json
from typing import Any

import numpy as np
import xarray as xr

from spatialzoo.errors import InputError, listing
from spatialzoo.inference.log_likelihood import is_integrated, waic_group
from spatialzoo.inference.results import DRAW, checked_fit, plain_labels
from spatialzoo.models.latent import LatentModel

SIGNATURE = "model_signature"  # the attribute in which a fit keeps it
REMEDY = "Pass the model that was sampled."


def checked_posterior(latent: LatentModel, idata: Any) -> xr.Dataset:
    """The posterior, if it is of this model and of these very data."""
    idata = checked_fit(idata)
    posterior = idata["posterior"].to_dataset()
    if lacking := [name for name in latent.reported if name not in posterior]:
        raise InputError(
            f"The posterior has no {listing(lacking)}, so it is not this model's. {REMEDY}"
        )
    for name, axes in latent.reported.items():
        for dim, labels in axes.items():
            if dim not in posterior[name].dims or not np.array_equal(
                plain_labels(posterior[dim].values), plain_labels(labels)
            ):
                raise InputError(f"The posterior's {name!r} is over another {dim!r}. {REMEDY}")
    observed = list(idata["observed_data"].data_vars.values()) if "observed_data" in idata else []
    # Within rounding, since another processor may transform a response a little differently.
    y = latent.observations.y
    if observed and not any(x.shape == y.shape and np.allclose(x, y, 1e-7, 0) for x in observed):
        raise InputError(
            f"The fit is of other responses than the model's, or of them in another order. {REMEDY}"
        )
    if SIGNATURE in idata.attrs:
        _refuse_other_signature(latent, json.loads(idata.attrs[SIGNATURE]))
    return posterior.transpose(*DRAW, ...)


def signature(latent: LatentModel) -> str:
    """Numbers that the model computes. Unlike a hash, they can be compared within rounding."""
    theta = latent.parameters.start() + 0.1
    return json.dumps({"theta": theta.tolist()} | _measures(latent, theta))


def _refuse_other_signature(latent: LatentModel, theirs: dict[str, list[float]]) -> None:
    theta, differing = np.array(theirs["theta"]), ["hyperparameters"]
    if len(theta) == latent.parameters.size:
        differing = [
            name
            for name, ours in _measures(latent, theta).items()
            if len(ours) != len(theirs[name])
            or not np.allclose(ours, theirs[name], rtol=1e-6, atol=1e-9, equal_nan=True)
        ]
    if differing:
        raise InputError(f"The fit is of a model with other {' and '.join(differing)}. {REMEDY}")


@np.errstate(all="ignore")
def _measures(latent: LatentModel, theta: np.ndarray) -> dict[str, list[float]]:
    """Sums over the observations, so that none depends on the order of the rows."""
    seen, prior = latent.observations, latent.coefficients
    values, log_prior = latent.parameters.from_free(theta)
    rank = np.searchsorted(np.sort(seen.y), seen.y) / len(seen) + 1  # ties each row to its response

    def probe(size: int) -> np.ndarray:
        return 1.5 + np.cos(np.arange(size))

    def pooled(*columns: np.ndarray) -> list[float]:
        return [total for x in columns for total in (rank @ x / len(x), x @ x / len(x))]

    covariates, *places = (matrix @ probe(matrix.shape[1]) for matrix in latent.projectors)
    matrices = (field.precision(values).matrix for field in latent.fields)
    dispersion = latent.dispersion(values, seen.response)
    typical = latent.family.centre(seen.y, seen.trials) + 0 * seen.y
    measures = {
        "covariates": pooled(covariates),
        "exposures": pooled(seen.offset, seen.trials),
        "places or times": pooled(*places),
        "likelihood": pooled(latent.family.log_density(seen.y, typical, seen.trials, dispersion)),
        "fields": [matrix.quadratic(probe(matrix.size)) for matrix in matrices],
        "priors": [log_prior, np.linalg.norm(prior.whitener), np.linalg.norm(prior.mean)],
    }
    return {name: [float(x) for x in numbers] for name, numbers in measures.items()}


def bring_up_to_date(latent: LatentModel, idata: xr.DataTree) -> None:
    """For a fit from a file, which holds its model too: add what this release's fits have."""
    idata.attrs[SIGNATURE] = signature(latent)
    posterior = checked_posterior(latent, idata)
    if "log_likelihood" in idata and is_integrated(idata) and "waic" not in idata:
        idata["waic"] = waic_group(latent, posterior)
