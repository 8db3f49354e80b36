"""A fit's draws on disk, in a Zarr store from which the fit can be resumed.

While the fit runs, each array has room for the longest run allowed, and the folder `progress` has
a checkpoint for each chain. Every file is replaced whole, and a checkpoint follows the draws that
it counts. A finished store is the fit's DataTree and nothing else.
"""

import json
import os
import shutil
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from spatialzoo.blocks import tile_shape
from spatialzoo.errors import InputError, listing
from spatialzoo.files import require_suffix, size_in_words, whole_file
from spatialzoo.inference.results.pairing import fingerprint, fingerprints_differ
from spatialzoo.labelling import ORDER, checked_fit, is_field
from spatialzoo.structure import Structure

MANIFEST = "spatialzoo_store"  # the root's attribute that says which fit this is
GROWING = ("posterior", "log_likelihood", "sample_stats")
VALUES_IN_A_CHUNK = 2**16
PATIENCE = 5.0  # seconds to wait for the workers of a killed fit to let go of its store


class Store:
    """Use `open_store`, which also keeps other processes out."""

    def __init__(self, path: Path, manifest: dict[str, Any]) -> None:
        self.path, self._manifest, self._progress = path, manifest, path / "progress"
        self._arrays: dict[tuple[str, str], Any] = {}

    @property
    def seed(self) -> int:
        return self._manifest["settings"]["random_seed"]

    @property
    def is_finished(self) -> bool:
        return self._manifest["finished"]

    def _root(self) -> Any:
        import zarr

        return zarr.open_group(self.path, mode="a", zarr_format=3, use_consolidated=False)

    def require_room(self, needed: int) -> None:
        used = sum(file.stat().st_size for file in self.path.rglob("*"))
        if needed - used > (free := shutil.disk_usage(self.path).free):
            raise InputError(
                f"{self.path} would take at least {size_in_words(needed)}, and its disk has "
                f"{size_in_words(free)} free. Make room, or take fewer `draws`."
            )

    def array(self, group: str, name: str, sizes: Mapping[str, int], dtype: Any, piece: int) -> Any:
        """The one that the store has, or else a new one, whose chunks hold `piece` draws."""
        from zarr.codecs import Crc32cCodec

        parent, shape = self._root().require_group(group), tuple(sizes.values())
        if name in parent:
            array = parent[name]
            array.resize(shape)
        else:
            array = parent.create_array(
                name,
                shape=shape,
                dtype=dtype,
                chunks=(1, piece, *tile_shape(shape[2:], VALUES_IN_A_CHUNK // piece)),
                compressors=Crc32cCodec(),  # a checksum alone, since draws hardly compress
                fill_value=np.nan if np.dtype(dtype).kind == "f" else 0,
                dimension_names=list(sizes),
            )
        self._arrays[group, name] = array
        return array

    def keep_checkpoint(self, chain: int, arrays: Sequence[Any]) -> None:
        with (
            whole_file(self._progress / f"chain-{chain}.npz", True) as draft,
            draft.open("wb") as f,
        ):
            np.savez(f, *arrays, allow_pickle=False)

    def checkpoint(self, chain: int) -> list[np.ndarray]:
        if not (file := self._progress / f"chain-{chain}.npz").exists():
            return []
        with np.load(file, allow_pickle=False) as arrays:
            return [arrays[f"arr_{k}"] for k in range(len(arrays))]

    def finish(self, idata: xr.DataTree) -> None:
        """Write all that the fit has beside its draws."""
        import zarr

        for (group, name), array in self._arrays.items():
            if name in idata[group]:
                array.resize(idata[group][name].shape)
                array.attrs.update(idata[group][name].attrs)
            else:  # a statistic of an engine that an earlier attempt chose
                del self._root()[group][name]
        with _without_notes_on_the_format():
            for group, node in idata.children.items():
                rest = node.to_dataset().drop_vars(
                    [x for own, x in self._arrays if own == group], errors="ignore"
                )
                text = {
                    name: x.astype(object)
                    for name, x in rest.variables.items()
                    if x.dtype.kind == "U"
                }
                rest.assign(text).to_zarr(self.path, group=group, mode="a", consolidated=False)
            zarr.consolidate_metadata(self.path)
            self._manifest["finished"] = True
            attrs = {name: np.asarray(value).tolist() for name, value in idata.attrs.items()}
            attrs[ORDER] = json.dumps({name: [*x.data_vars] for name, x in idata.children.items()})
            root = zarr.open_group(self.path, mode="r+", use_consolidated=True)
            root.attrs.put(attrs | {MANIFEST: json.dumps(self._manifest)})

    def open(self) -> xr.DataTree:
        """The finished fit. Only the fields and the log-likelihood are left on disk."""
        idata = xr.open_datatree(self.path, engine="zarr", chunks=None, cache=False)
        del idata.attrs[MANIFEST]
        for group, node in idata.children.items():
            for name, variable in node.variables.items():
                is_large = group == "log_likelihood" or (
                    group == "posterior" and name in node.data_vars and is_field(node[name])
                )
                if name in node.coords or not is_large:
                    variable.load()
        return checked_fit(idata)


@contextmanager
def open_store(
    store: str | os.PathLike[str],
    structure: Structure,
    settings: dict[str, Any],
    *,
    is_seeded: bool,
) -> Iterator[Store]:
    """A new store, or one that this very fit began. An unseeded fit takes the store's seed."""
    from filelock import FileLock, Timeout

    path = _checked_path(store, structure)
    wanted = {"settings": settings, "model": fingerprint(structure)}
    wanted = json.loads(json.dumps(wanted, default=lambda number: number.item()))
    wanted |= {"version": version("spatialzoo"), "finished": False}
    if not (found := _manifest(path)):
        _create(path, wanted)
    elif found["finished"]:
        _refuse_another(path, found, wanted, is_seeded)
        yield Store(path, found)
        return
    (path / "progress").mkdir(exist_ok=True)
    lock = FileLock(path / "progress" / "lock")
    try:
        lock.acquire(PATIENCE)
    except Timeout:
        raise InputError(
            f"Another fit is writing to {path}. Wait for it, or choose another `store`."
        ) from None
    try:
        found = _manifest(path) or wanted
        if found["finished"] or any(path.glob("progress/chain-*.npz")):
            _refuse_another(path, found, wanted, is_seeded)
        else:  # it has no draws to lose
            for group in GROWING:
                shutil.rmtree(path / group, ignore_errors=True)
            _create(path, wanted).attrs.put({MANIFEST: json.dumps(found := wanted)})
        yield Store(path, found)
    finally:
        lock.release()
    if found["finished"]:
        shutil.rmtree(path / "progress", ignore_errors=True)


def _checked_path(store: Any, structure: Structure) -> Path:
    if not isinstance(store, str | os.PathLike) or "://" in os.fspath(store):
        raise InputError(
            '`store` must be the path of a folder on this machine, such as "fit.zarr".'
        )
    require_suffix(store, (".zarr",))
    path = Path(store).expanduser().absolute()
    if not path.parent.is_dir():
        raise InputError(f"The folder {path.parent} is missing. Make it, or choose another.")
    names = [*structure.reported, *structure.observations.data.variables]
    names += [dim for each in structure.reported.values() for dim in each.axes]
    if unfit := [name for name in names if set(name) & {"/", "\\"} or not name.strip(".")]:
        raise InputError(
            f"A store cannot hold the name {listing(unfit)}. Rename it without slashes."
        )
    return path


def _manifest(path: Path) -> dict[str, Any] | None:
    """None if the path is free to use."""
    if not path.exists() or (path.is_dir() and all(x.suffix == ".partial" for x in path.iterdir())):
        return None
    try:
        root = json.loads((path / "zarr.json").read_text("utf-8"))
        return json.loads(root["attributes"][MANIFEST])
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(
            f"{path} exists, and is not a store that sz.sample made. Choose another `store`."
        ) from None


def _create(path: Path, manifest: dict[str, Any]) -> Any:
    """The root group, which is left as it is if another process has just made it."""
    import zarr

    try:
        attrs: dict[str, Any] = {MANIFEST: json.dumps(manifest)}
        return zarr.open_group(path, mode="a", zarr_format=3, attributes=attrs)
    except OSError as error:
        raise InputError(
            f"{path} cannot be written: {error.strerror}. Choose another `store`."
        ) from error


def _refuse_another(
    path: Path, found: dict[str, Any], wanted: dict[str, Any], is_seeded: bool
) -> None:
    differences = [
        f"{name}={found['settings'].get(name)!r}"
        for name, value in wanted["settings"].items()
        if found["settings"].get(name) != value and (is_seeded or name != "random_seed")
    ]
    if fingerprints_differ(found["model"], wanted["model"]):
        differences = ["another model or other data"]
    if not found["finished"] and found["version"] != wanted["version"]:
        differences.append(f"spatialzoo {found['version']}")
    if differences:
        raise InputError(
            f"{path} holds a fit that was made with {' and '.join(differences)}. It has not been "
            "changed. Repeat the call that began it, or choose another `store`."
        )


@contextmanager
def _without_notes_on_the_format() -> Iterator[None]:
    """Zarr warns of consolidated metadata, and xarray warns of a store that has none."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")
        warnings.filterwarnings("ignore", "Object at .* is not recognized")  # our checkpoints
        yield


class _OnDisk(BackendArray):
    def __init__(self, array: Any) -> None:
        self._array, self.shape, self.dtype = array, array.shape, array.dtype

    def __getitem__(self, key: Any) -> np.ndarray:
        outer, read = indexing.IndexingSupport.OUTER, self._array.oindex.__getitem__
        return np.asarray(indexing.explicit_indexing_adapter(key, self.shape, outer, read))


def lazy(array: Any, at: tuple[Any, ...] = ()) -> Any:
    """Part of a Zarr array, as data for xarray that is read only when its values are asked for."""
    key = indexing.OuterIndexer((*at, *[slice(None)] * (array.ndim - len(at))))
    return indexing.LazilyIndexedArray(_OnDisk(array), key)
