"""From the files and text on a command line to the objects that a factory takes."""

import re
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

import spatialzoo as sz
from spatialzoo.columns import respelled
from spatialzoo.data_adapters.graph_files import SUFFIXES
from spatialzoo.errors import InputError, listing
from spatialzoo.priors.hyperprior import as_prior

_DISTRIBUTIONS = (
    "Normal HalfNormal LogNormal StudentT HalfCauchy Exponential Gamma InverseGamma Beta Uniform"
)


def is_map(path: Path) -> bool:
    return path.suffix.lower() in SUFFIXES["map"]


def read_map(path: Path, layer: str | None = None) -> Any:
    import geopandas
    from pyogrio.errors import DataLayerError, DataSourceError

    if not path.is_file():
        raise InputError(f"There is no file {path}. Check the name and the folder.")
    try:
        return geopandas.read_file(path.absolute(), layer=layer)
    except (DataLayerError, DataSourceError) as error:
        raise InputError(f"{path} cannot be read as a map: {error}") from None


def read_data(path: Path, options: dict[str, Any]) -> pd.DataFrame:
    if not is_map(path):
        return sz.read_table(path, **options)
    if options:
        raise InputError(f"{path} is a map, which has no use for {listing(options)}. Leave it out.")
    return read_map(path)


def model_keywords(
    keywords: dict[str, Any], graph_options: dict[str, Any], priors: list[str]
) -> dict[str, Any]:
    keywords = keywords | {"priors": (keywords.get("priors"), dict(map(_prior, priors)))}
    if "coords" in keywords:
        keywords["coords"] = tuple(keywords["coords"])
    if "mesh" in keywords:
        keywords["mesh"] = _mesh(keywords["mesh"], keywords.get("crs"))
    if "graph" in keywords:
        keywords["graph"] = _graph(keywords, dict(graph_options))
    return keywords


def _graph(keywords: dict[str, Any], options: dict[str, Any]) -> Any:
    path = keywords["graph"]
    if is_map(path):
        options.setdefault("id_column", keywords.get("area", keywords.get("site")))
    if keywords.get("distance") == "network":
        if not is_map(path):
            raise InputError("Network distance needs the roads. Give a map of lines as `graph`.")
        site = options["id_column"]
        lines = respelled(read_map(path, options.get("layer")), [site])
        return sz.data_adapters.network_from_lines(lines, site=site)
    if "labels" in options:
        options["labels"] = sz.read_table(options["labels"]).iloc[:, 0].unique()
    try:
        return sz.read_graph(path, **options)
    except InputError as error:  # the table has options of the same names
        message = re.sub(r"\b(format|header|layer|encoding)=", r"--graph-\1=", str(error))
        message = message.replace("--graph-header=False", "--no-graph-header")
        raise InputError(re.sub(r"(--graph-\w+)=(True)?", r"\1 ", message)) from None


def _mesh(path: Path, crs: str | None) -> Any:
    try:
        with np.load(path, allow_pickle=False) as arrays:
            vertices, triangles = arrays["vertices"], arrays["triangles"]
            crs = str(arrays["crs"]) if "crs" in arrays else crs
    except (KeyError, ValueError, TypeError, EOFError, zipfile.BadZipFile):
        raise InputError(
            f"{path} is not a mesh. Write one with numpy.savez(path, vertices=mesh.vertices, "
            "triangles=mesh.triangles, crs=mesh.crs)."
        ) from None
    return sz.geometry.Mesh(vertices, triangles, crs)


def _prior(text: str) -> tuple[str, Any]:
    """From "name=0.5" or "name=Normal(0, 1)", whose arguments are PyMC's, in its order."""
    name, _, value = (part.strip() for part in text.rpartition("="))
    call = re.fullmatch(r"(\w+)\((.*)\)", value)
    try:
        if name and call is None:
            return name, float(value)
        if name and call and call[1] in _DISTRIBUTIONS.split():
            numbers = [float(number) for number in call[2].split(",")]
            if call[1] == "StudentT":  # whose location and scale go by keyword only
                named = dict(zip(("nu", "mu", "sigma"), numbers, strict=True))
                return name, as_prior(pm.StudentT.dist(**named), name)
            return name, as_prior(getattr(pm, call[1]).dist(*numbers), name)
    except InputError:
        raise
    except (ValueError, TypeError):
        pass
    raise InputError(
        f'The prior {text!r} cannot be read. Write it like "field_sd=HalfNormal(1)" or '
        f'"field_sd=0.5". The distributions are {_DISTRIBUTIONS.replace(" ", ", ")}.'
    )
