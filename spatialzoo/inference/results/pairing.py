"""Whether a fit belongs to a model."""

import hashlib
import json
from typing import Any

import numpy as np
import xarray as xr

from spatialzoo.errors import InputError, listing
from spatialzoo.inference.results.log_likelihood import is_integrated
from spatialzoo.inference.results.tally import Sums
from spatialzoo.inference.target import Target
from spatialzoo.labelling import DRAW, checked_fit, end_to_end, plain_labels
from spatialzoo.structure import Structure

SIGNATURE = "model_signature"  # the attribute in which a fit keeps it
REMEDY = "Pass the model that was sampled."


def checked_posterior(structure: Structure, idata: Any) -> xr.Dataset:
    """The posterior, if it is of this model and of these very data."""
    idata = checked_fit(idata)
    posterior = idata["posterior"].to_dataset()
    if lacking := [name for name in structure.reported if name not in posterior]:
        raise InputError(
            f"The posterior has no {listing(lacking)}, so it is not this model's. {REMEDY}"
        )
    for name, (axes, _) in structure.reported.items():
        for dim, labels in axes.items():
            if dim not in posterior[name].dims or not np.array_equal(
                plain_labels(posterior[dim].values), plain_labels(labels)
            ):
                raise InputError(f"The posterior's {name!r} is over another {dim!r}. {REMEDY}")
    if "observed_data" in idata:
        # Within rounding, since another processor may transform a response a little differently.
        ours, theirs = (
            end_to_end(x)
            for x in (structure.observations.data, idata["observed_data"].to_dataset())
        )
        if ours.shape != theirs.shape or not np.allclose(ours, theirs, 1e-7, 0):
            raise InputError(
                f"The fit is of other responses than the model's, or in another order. {REMEDY}"
            )
    if SIGNATURE in idata.attrs:
        _refuse_other_signature(structure, json.loads(idata.attrs[SIGNATURE]))
    return posterior.transpose(*DRAW, ...)


def signature(structure: Structure) -> str:
    """Numbers that the model computes. Unlike a hash, they can be compared within rounding."""
    theta = structure.start + 0.1
    return json.dumps(
        {"kind": type(structure).__name__, "theta": theta.tolist()} | _measures(structure, theta)
    )


def _refuse_other_signature(structure: Structure, theirs: dict[str, Any]) -> None:
    if theirs["kind"] != type(structure).__name__:  # a factory's model, to which a user has added
        return
    theta, differing = np.array(theirs["theta"]), ["hyperparameters"]
    if len(theta) == len(structure.theta_labels):
        differing = [
            name
            for name, ours in _measures(structure, theta).items()
            if len(ours) != len(theirs[name])
            or not np.allclose(ours, theirs[name], rtol=1e-6, atol=1e-9, equal_nan=True)
        ]
    if differing:
        raise InputError(f"The fit is of a model with other {' and '.join(differing)}. {REMEDY}")


@np.errstate(all="ignore")
def _measures(structure: Structure, theta: np.ndarray) -> dict[str, list[float]]:
    """Sums over the observations, so that none depends on the order of the rows."""
    given, design = structure.given(theta), structure.design
    y, x = given.likelihood.y, 1.5 + np.cos(np.arange(design.shape[1]))
    rank = np.searchsorted(np.sort(y), y) / len(y) + 1  # ties each row to its response
    is_shared = np.repeat(
        [each.shared for each in structure.vectors], [each.size for each in structure.vectors]
    )

    def pooled(values: np.ndarray) -> list[float]:
        return [(values.reshape(-1, len(y)) @ rank).sum() / len(y), values @ values / len(y)]

    values, parts = (
        structure.report(given, x),
        np.split(x, np.cumsum([each.size for each in structure.vectors])),
    )
    squares = [
        each.matrix.quadratic(part) for each, part in zip(given.precisions, parts, strict=False)
    ]
    measures = {
        "covariates": pooled(structure.design_at(given) @ (x * is_shared)),
        "exposures": pooled(given.offset),
        "places or times": pooled(structure.design_at(given) @ (x * ~is_shared)),
        "likelihood": pooled(given.likelihood.log_density(given.offset)),
        "fields": squares,
        "priors": [
            given.log_prior,
            *(
                np.linalg.norm(values[name])
                for name, each in structure.reported.items()
                if not each.is_field
            ),
        ],
    }
    return {name: [float(x) for x in numbers] for name, numbers in measures.items()}


@np.errstate(all="ignore")
def fingerprint(structure: Structure) -> dict[str, Any]:
    """Stricter than the signature: for a fit to go on, every row must also be in its place."""
    theta, seen = structure.start + 0.1, structure.observations
    eta = structure.eta(structure.given(theta), 1.5 + np.cos(np.arange(structure.design.shape[1])))
    y = end_to_end(seen.data).astype(float)
    numbers = [x for each in _measures(structure, theta).values() for x in each]
    numbers += [float(x @ np.sin(np.arange(len(x)) + 1)) for x in (eta, y, y - y.mean())]
    axes = [(name, each.axes) for name, each in structure.reported.items()]
    names = [[name, *(f"{dim}: {[*map(str, x)]}" for dim, x in own.items())] for name, own in axes]
    text = json.dumps([type(structure).__name__, names, [*seen.data], [*map(str, seen.labels)]])
    return {"labels": hashlib.sha256(text.encode()).hexdigest(), "numbers": numbers}


def fingerprints_differ(first: dict[str, Any], second: dict[str, Any]) -> bool:
    ours, theirs = first["numbers"], second["numbers"]
    if first["labels"] != second["labels"] or len(ours) != len(theirs):
        return True
    return not np.allclose(ours, theirs, rtol=1e-9, atol=1e-9, equal_nan=True)


def bring_up_to_date(structure: Structure, idata: xr.DataTree) -> None:
    """For a fit from a file, which holds its model too: add what this release's fits have."""
    idata.attrs[SIGNATURE] = signature(structure)
    posterior = checked_posterior(structure, idata)
    if "log_likelihood" in idata and is_integrated(idata) and "waic" not in idata:
        idata["waic"] = Sums.of(Target(structure), posterior).waic(structure)
