"""A model and its fit in one netCDF file. The format is described in docs/saved-fits.md."""

import json
import os
import warnings
import zlib
from dataclasses import replace
from importlib.metadata import version
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from spatialzoo.errors import InputError, SpatialzooWarning, listing
from spatialzoo.files import whole_file
from spatialzoo.inference.encoding import decode, encode
from spatialzoo.inference.pairing import checked_posterior
from spatialzoo.models.composer import bind
from spatialzoo.models.latent import LatentModel, Recipe
from spatialzoo.models.pymc_model import additions, build, latent_of
from spatialzoo.priors.covariance import LKJ
from spatialzoo.priors.covariogram import Covariogram
from spatialzoo.priors.hyperprior import as_prior
from spatialzoo.priors.road import RoadField

FORMAT = 2
GROUP, VERSION, RELEASE = "spatialzoo_model", "spatialzoo_format", "spatialzoo_version"


def save(
    model: pm.Model, idata: xr.DataTree, path: str | os.PathLike[str], *, overwrite: bool = False
) -> None:
    """Write a model and its fit to one netCDF file, which ArviZ opens as it is.

    The file holds the whole fitted table, and no code. It appears complete or not at all.

    Parameters
    ----------
    model
        As a factory or `compose` returned it.
    idata
        Its fit.
    path
        The file, such as "fit.nc".
    overwrite
        Whether to replace a file that exists.
    """
    latent = latent_of(model)
    if added := [part.name for part in additions(model)]:
        raise InputError(
            f"You have added {listing(added)} to this model, and a saved fit holds no code. Keep "
            'the draws with idata.to_netcdf("draws.nc"), and build the model by your script.'
        )
    checked_posterior(latent, idata)
    tree, block, beta = idata.copy(), bytearray(), latent.coefficients
    if GROUP in tree:
        del tree[GROUP]
    for node in tree.subtree:
        node.attrs = {name: _attribute(value) for name, value in node.attrs.items()}
    contents = {
        "recipe": encode(_resolved(latent), block),
        "beta_mean": encode(beta.mean, block),
        "beta_whitener": encode(beta.whitener, block),
        "checksums": _checksums(tree),
    }
    text = json.dumps(contents, allow_nan=False, separators=(",", ":")).encode()
    parts = {"json": text, "block": bytes(block)}
    packed = {name: np.frombuffer(zlib.compress(x), np.uint8) for name, x in parts.items()}
    tree[GROUP] = xr.Dataset({name: (f"{name}_byte", x) for name, x in packed.items()})
    tree.attrs |= {VERSION: FORMAT, RELEASE: version("spatialzoo")}
    with whole_file(path, overwrite) as partial:
        tree.to_netcdf(partial, engine="h5netcdf")


def load(path: str | os.PathLike[str]) -> tuple[pm.Model, xr.DataTree]:
    """The model and the fit that `save` wrote. No code from the file is run."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected the path of a saved fit, not a {type(path).__name__}.")
    file = Path(path).expanduser().absolute()  # and so never taken for a URL
    if not file.is_file():
        raise InputError(f"There is no file {path}. Check the name and the folder.")
    try:
        with xr.open_datatree(file, engine="h5netcdf", phony_dims="access") as opened:
            refusal = _refusal(opened.attrs)
            if refusal is None:
                return _rebuilt(opened.load())
    except (MemoryError, PermissionError):
        raise
    except Exception as error:  # damage can surface as nearly any error of any library below
        raise InputError(
            f"{path} is damaged, or is not a fit as sz.save wrote it: {str(error).rstrip('.')}. "
            "Restore it from a copy, or fit again."
        ) from error
    raise InputError(f"{path} {refusal}")


def _refusal(attrs: dict[str, Any]) -> str | None:
    found = attrs.get(VERSION)
    if not isinstance(found, Integral) or int(found) < 1:
        return "was not written by sz.save, so it has no model. Open it with xarray.open_datatree."
    if int(found) > FORMAT:
        return (
            f"has format {found}, from the newer spatialzoo {attrs.get(RELEASE)}. This release "
            f"reads up to format {FORMAT}. Upgrade spatialzoo."
        )
    return None


def _rebuilt(tree: xr.DataTree) -> tuple[pm.Model, xr.DataTree]:
    text, block = (zlib.decompress(tree[GROUP][x].values.tobytes()) for x in ("json", "block"))
    contents, idata = json.loads(text), tree.copy()
    del idata[GROUP], idata.attrs[VERSION]
    idata.attrs.pop(RELEASE, None)
    found = _checksums(idata)
    if changed := [name for name, crc in contents["checksums"].items() if found.get(name) != crc]:
        raise ValueError(f"the values of {listing(changed)} have changed")
    mean, whitener = (decode(contents[key], block) for key in ("beta_mean", "beta_whitener"))
    with warnings.catch_warnings(action="ignore", category=SpatialzooWarning):  # said when fitted
        latent = bind(decode(contents["recipe"], block))
    latent = replace(
        latent, coefficients=replace(latent.coefficients, mean=mean, whitener=whitener)
    )
    checked_posterior(latent, idata)
    return build(latent), idata


def _resolved(latent: LatentModel) -> Recipe:
    """The recipe with its defaults written out, so that a later release builds the same model."""
    recipe, parameters = latent.recipe, latent.parameters
    priors: dict[str, Any] = {
        each.name: LKJ() for each in parameters.derived if "other_response" in each.axes
    }
    for name, given in recipe.priors.items():
        if given is not None:
            priors[name] = as_prior(given, name) if hasattr(given, "owner") else given
    priors |= {each.name: each.prior for each in parameters.free}
    meshes = {id(each.term): each.mesh for each in latent.fields if isinstance(each, RoadField)}
    terms: list[Any] = list(recipe.terms)
    for k, term in enumerate(terms):
        if (mesh := meshes.get(id(term))) is not None:
            terms[k] = replace(term, mesh_step=mesh.step, margin=mesh.margin)
        elif isinstance(term, Covariogram) and term.approximation == "auto":
            is_vecchia = "Vecchia" in term.describe(recipe.data)
            terms[k] = replace(term, approximation="vecchia" if is_vecchia else "exact")
    return replace(recipe, priors=priors, terms=tuple(terms))


def _attribute(value: Any) -> Any:
    """netCDF has numbers and text. Other samplers also leave flags and settings."""
    if isinstance(value, bool | np.bool_):
        return int(value)
    return value if isinstance(value, str | int | float | np.number | np.ndarray) else str(value)


def _checksums(tree: xr.DataTree) -> dict[str, int]:
    """The CRC-32 of each numeric variable, as little-endian doubles."""
    return {
        f"{node.path}/{name}": _crc(variable.values)
        for node in tree.subtree
        for name, variable in node.to_dataset(inherit=False).variables.items()
        if variable.dtype.kind in "biuf"
    }


def _crc(values: np.ndarray) -> int:
    return zlib.crc32(np.ascontiguousarray(values, "<f8").ravel().data)
