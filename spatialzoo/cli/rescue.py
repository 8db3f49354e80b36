"""Keeping a finished fit when the file that was meant for it cannot be written."""

import tempfile
from contextlib import suppress
from pathlib import Path

import pymc as pm
import xarray as xr

import spatialzoo as sz
from spatialzoo.cli.messages import reason
from spatialzoo.errors import InputError

THINNING = 4  # how much smaller each further attempt is


def save_or_rescue(model: pm.Model, idata: xr.DataTree, path: Path, overwrite: bool) -> None:
    """Save the fit at `path`, or else raise an error that says where it is kept."""
    try:
        sz.save(model, idata, path, overwrite=overwrite)
    except (InputError, OSError) as error:
        raise InputError(f"{reason(error)} {_rescue(model, idata, path.name)}") from error


def _rescue(model: pm.Model, idata: xr.DataTree, name: str) -> str:
    """All the draws in any folder that takes them, and only failing that a part of them."""
    draws, step = idata["posterior"].sizes["draw"], 1
    while step <= draws:
        part = idata.isel(draw=slice(None, None, step))
        for parent in _folders():
            with suppress(InputError, OSError):
                path = _save_in_new_folder(model, part, parent, name)
                if step == 1:
                    return f"The fit is kept in {path} instead."
                kept = part["posterior"].sizes["draw"]
                return (
                    f"No folder had room for all of it, so {kept:,} of each chain's {draws:,} "
                    f"draws, evenly spaced, are kept in {path}."
                )
        step *= THINNING
    return "No other folder had room for the fit either. Make room, and fit again."


def _folders() -> list[Path]:
    """The current, home and temporary folders. The last is the least likely to be kept."""
    folders = []
    for find in (Path.cwd, Path.home, tempfile.gettempdir):
        with suppress(OSError, RuntimeError):  # it has been removed, or there is none
            folders.append(Path(find()))
    return folders


def _save_in_new_folder(model: pm.Model, idata: xr.DataTree, parent: Path, name: str) -> Path:
    """Only its owner may read the folder, since a fit holds the whole table."""
    folder = Path(tempfile.mkdtemp(prefix="spatialzoo-rescued-", dir=parent))
    try:
        sz.save(model, idata, folder / name)
    except BaseException:
        folder.rmdir()
        raise
    return folder / name
