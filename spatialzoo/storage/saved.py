"""A model and its fit in one netCDF file. The format is described in docs/saved-fits.md."""

import json
import os
import shutil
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
from pytensor.tensor import TensorVariable

from spatialzoo.blocks import draw_blocks
from spatialzoo.composition.binding import bind
from spatialzoo.composition.coefficients import Coefficients
from spatialzoo.composition.model import ComposedModel, Recipe
from spatialzoo.composition.predictor import Predictor
from spatialzoo.composition.pymc_model import additions, build, composed_of
from spatialzoo.errors import InputError, SpatialzooWarning, listing, warn
from spatialzoo.files import (
    names_another_format,
    require_suffix,
    size_in_words,
    whole_file,
    writable,
)
from spatialzoo.inference.results.groups import labelled
from spatialzoo.inference.results.pairing import bring_up_to_date, checked_posterior
from spatialzoo.labelling import DRAW, checked_fit
from spatialzoo.priors.hyperpriors.covariance import LKJ
from spatialzoo.priors.hyperpriors.parameters import shape_of
from spatialzoo.priors.hyperpriors.prior import as_prior
from spatialzoo.storage import format_1
from spatialzoo.storage.encoding import KEEP_THE_DRAWS, decode, encode
from spatialzoo.storage.netcdf import write_netcdf

FORMAT = 2
SUFFIXES = (".nc",)
FEWEST_DRAWS = 125  # that `sample` chooses by itself
PRIOR_OF_BETA = ("mean", "whitener")
GROUP, VERSION, RELEASE = "spatialzoo_model", "spatialzoo_format", "spatialzoo_version"


def save(
    model: pm.Model, idata: xr.DataTree, path: str | os.PathLike[str], *, overwrite: bool = False
) -> None:
    """Write a model and its fit to one netCDF file, which ArviZ opens as it is.

    The file holds the whole fitted table, and no code. It appears complete or not at all.

    Parameters
    ----------
    model : pymc.Model
        A model from a factory or `compose`.
    idata : xarray.DataTree
        Its fit.
    path : str or path
        The file, such as "fit.nc".
    overwrite : bool, default False
        Whether to replace a file that exists.
    """
    composed, idata = _savable_latent(model), checked_fit(idata)
    checked_posterior(composed.structure, idata)
    require_suffix(writable(path, overwrite), SUFFIXES)
    tree = _with_model(composed, idata)
    with whole_file(path, overwrite) as partial:
        write_netcdf(tree, partial)


def require_savable(
    model: pm.Model, path: Path, overwrite: bool, *, chains: int = 4, draws: int = FEWEST_DRAWS
) -> None:
    """Refuse, before sampling, what `save` would fail on afterwards. It rehearses with one draw."""
    composed, file = _savable_latent(model), writable(path, overwrite)
    require_suffix(file, SUFFIXES)
    values = {name: np.zeros((1, 1, *shape_of(axes))) for name, axes in composed.reported.items()}
    try:
        groups = {
            "posterior": labelled(composed.structure, values, DRAW),
            "observed_data": composed.structure.observations.data,
        }
        _with_model(composed, xr.DataTree.from_dict(groups)).to_netcdf(engine="h5netcdf")
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(
            f"A fit of this model could not be saved, because netCDF cannot hold one of its names "
            f"or labels ({str(error).rstrip('.')}). Rename that column, or make it plain text."
        ) from error
    needed = chains * draws * sum(each.nbytes for each in values.values())
    if needed > (free := shutil.disk_usage(file.parent).free):
        raise InputError(
            f"{path} would take at least {size_in_words(needed)}, and its disk has "
            f"{size_in_words(free)} free. Make room, choose another disk, or take fewer `draws`."
        )


def _savable_latent(model: pm.Model) -> ComposedModel:
    composed = composed_of(model)
    if added := [part.name for part in additions(model)]:
        raise InputError(
            f"You have added {listing(added)} to this model, and a saved fit holds no code. "
            + KEEP_THE_DRAWS
        )
    return composed


def _with_model(composed: ComposedModel, idata: xr.DataTree) -> xr.DataTree:
    tree, block = idata.copy(), bytearray()
    if GROUP in tree:
        del tree[GROUP]
    for node in tree.subtree:
        node.attrs = {name: _attribute(value) for name, value in node.attrs.items()}
    contents = {
        "recipe": encode(_resolved(composed), block),
        "checksums": _checksums(tree),
    }
    for each in composed.predictors:
        for part in PRIOR_OF_BETA:
            contents[f"{each.beta}_{part}"] = encode(getattr(each.coefficients, part), block)
        if mixture := each.coefficients.mixture:
            contents[f"{each.beta}_rows"] = encode(mixture.rows, block)
    text = json.dumps(contents, allow_nan=False, separators=(",", ":")).encode()
    parts = {"json": text, "block": bytes(block)}
    packed = {name: np.frombuffer(zlib.compress(x), np.uint8) for name, x in parts.items()}
    tree[GROUP] = xr.Dataset({name: (f"{name}_byte", x) for name, x in packed.items()})
    tree.attrs |= {VERSION: FORMAT, RELEASE: version("spatialzoo")}
    return tree


def load(path: str | os.PathLike[str]) -> tuple[pm.Model, xr.DataTree]:
    """The model and the fit that `save` wrote. No code from the file is run.

    Parameters
    ----------
    path : str or path
        A file that `save` wrote.

    Returns
    -------
    tuple[pm.Model, xr.DataTree]
        The model, built again, and its fit.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected the path of a saved fit, not a {type(path).__name__}.")
    file = Path(path).expanduser().absolute()  # and so never taken for a URL
    if not file.is_file():
        raise InputError(f"There is no file {path}. Check the name and the folder.")
    contents, block, idata = _read(file, path)
    try:
        return _rebuilt(contents, block, idata), idata
    except (MemoryError, Warning):
        raise
    except Exception as error:  # its checksums hold, so the cause lies elsewhere
        raise InputError(
            f"{path} was read whole, but its model cannot be built here: {str(error).rstrip('.')}. "
            "Its draws open with xarray.open_datatree."
        ) from error


def _read(file: Path, name: object) -> tuple[dict[str, Any], bytes, xr.DataTree]:
    """The model's JSON and block, and the fit, all held against their checksums."""
    try:
        with xr.open_datatree(file, engine="h5netcdf", phony_dims="access") as opened:
            refusal = _refusal(opened.attrs)
            if refusal is None:
                return _unpacked(opened.load())
    except (MemoryError, PermissionError, ImportError, Warning):
        raise
    except BlockingIOError as error:
        raise InputError(f"{name} is being written by another program. Close it there.") from error
    except Exception as error:  # damage can surface as nearly any error of any library below
        if names_another_format(file, SUFFIXES):
            raise InputError(
                f"{name} is not a saved fit. Give the file that sz.save wrote, such as fit.nc."
            ) from error
        raise InputError(
            f"{name} is damaged, or is not a fit as sz.save wrote it: {str(error).rstrip('.')}. "
            "Restore it from a copy, or fit again."
        ) from error
    raise InputError(f"{name} {refusal}")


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


def _unpacked(tree: xr.DataTree) -> tuple[dict[str, Any], bytes, xr.DataTree]:
    text, block = (zlib.decompress(tree[GROUP][x].values.tobytes()) for x in ("json", "block"))
    contents, idata = json.loads(text), tree.copy()
    del idata[GROUP], idata.attrs[VERSION]
    idata.attrs.pop(RELEASE, None)
    found = _checksums(idata)
    if changed := [name for name, crc in contents["checksums"].items() if found.get(name) != crc]:
        raise ValueError(f"the values of {listing(changed)} have changed")
    return contents, block, idata


def _rebuilt(contents: dict[str, Any], block: bytes, idata: xr.DataTree) -> pm.Model:
    def as_saved(predictor: Predictor) -> Coefficients:
        prior = {x: decode(contents[f"{predictor.beta}_{x}"], block) for x in PRIOR_OF_BETA}
        if mixture := predictor.coefficients.mixture:
            rows = decode(contents[f"{predictor.beta}_rows"], block)
            mixture.set_rows(rows, predictor.coefficients.basis)
        return replace(predictor.coefficients, **prior)

    recipe = decode(contents["recipe"], block)
    if is_old := recipe.formula_rules == 1:
        recipe = format_1.migrated(recipe)
    with warnings.catch_warnings(action="ignore", category=SpatialzooWarning):  # said when fitted
        composed = bind(recipe)
    if is_old:
        format_1.relabel(composed, idata)
    further = [replace(each, coefficients=as_saved(each)) for each in composed.further]
    composed = replace(composed, coefficients=as_saved(composed.predictors[0]), further=further)
    if composed.design.caveat:
        warn(composed.design.caveat)
    bring_up_to_date(composed.structure, idata)
    return build(composed)


def _resolved(composed: ComposedModel) -> Recipe:
    """The recipe with its defaults written out, so that a later release builds the same model."""
    recipe, parameters = composed.recipe, composed.parameters
    priors: dict[str, Any] = {
        each.name: LKJ() for each in parameters.derived if "other_response" in each.axes
    }
    for name, given in recipe.priors.items():
        if given is not None:
            priors[name] = as_prior(given, name) if hasattr(given, "owner") else given
    priors |= {each.name: each.prior for each in parameters.free}
    for name, prior in priors.items():
        if isinstance(getattr(prior, "source", None), TensorVariable):
            raise InputError(
                f"The prior for {name!r} is your own code, such as a CustomDist, and a saved fit "
                f"holds no code. {KEEP_THE_DRAWS}"
            )
    terms = tuple(term.resolved(composed.fields) for term in recipe.terms)
    further = {
        name: tuple(term.resolved(composed.fields) for term in own)
        for name, own in recipe.further_terms.items()
    }
    return replace(recipe, priors=priors, terms=terms, further_terms=further)


def _attribute(value: Any) -> Any:
    """netCDF has numbers and text. Other samplers also leave flags and settings."""
    if isinstance(value, bool | np.bool_):
        return int(value)
    return value if isinstance(value, str | int | float | np.number | np.ndarray) else str(value)


def _checksums(tree: xr.DataTree) -> dict[str, int]:
    """The CRC-32 of each numeric variable, as little-endian doubles."""
    return {
        f"{node.path}/{name}": _crc(variable)
        for node in tree.subtree
        for name, variable in node.to_dataset(inherit=False).variables.items()
        if variable.dtype.kind in "biuf"
    }


def _crc(variable: xr.Variable) -> int:
    """Draws are read a block at a time, since they may be in a store on disk."""
    crc, are_draws = 0, variable.dims[:2] == DRAW
    for block in draw_blocks(xr.DataArray(variable)) if are_draws else [variable.values]:
        crc = zlib.crc32(np.ascontiguousarray(block, "<f8").ravel().data, crc)
    return crc
