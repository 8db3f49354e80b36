"""From the files and text on a command line to the objects that a factory takes."""

import re
import zipfile
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

import spatialzoo as sz
from spatialzoo.cli.messages import with_flags
from spatialzoo.cli.parser import GRAPH_FLAGS, given
from spatialzoo.data_adapters.map_files import is_map_file, read_map
from spatialzoo.data_adapters.text_files import reading
from spatialzoo.errors import InputError
from spatialzoo.priors.hyperpriors.prior import as_prior

_DISTRIBUTIONS = (
    "Normal HalfNormal LogNormal StudentT HalfCauchy Exponential Gamma InverseGamma Beta Uniform"
)


def read_shapes(path: Path, layer: str | None, flag: str) -> Any:
    """The map that an option names. `flag` is the option that chooses its layer."""
    with with_flags({"layer": flag}), reading(path) as file:
        return read_map(file, layer=layer)


def read_data(path: Path, options: dict[str, Any], layer: str | None) -> pd.DataFrame:
    if not is_map_file(path):
        if layer is not None:
            raise InputError(f"{path} is not a map, so it has no layers. Leave out `layer`.")
        return sz.read_table(path, **options)
    if unused := [f"`{name}`" for name in options if name != "encoding"]:
        raise InputError(f"{path} is a map. Leave out {' and '.join(unused)}.")
    with reading(path) as file:
        return read_map(file, layer=layer, **options)


def model_keywords(options: Namespace) -> dict[str, Any]:
    keywords, graph_options = given(options, "model"), given(options, "graph")
    own = dict(map(_prior, options.prior))
    keywords["priors"] = (keywords["priors"], own) if "priors" in keywords else own
    if "coords" in keywords:
        keywords["coords"] = tuple(keywords["coords"])
    if "mesh" in keywords:
        keywords["mesh"] = _mesh(keywords["mesh"], keywords.get("crs"))
    if "domain" in keywords:
        keywords["domain"] = _domain(keywords, options)
    if "covariates" in keywords:
        keywords["covariates"] = _second_table(keywords["covariates"], options)
    if "graph" in keywords:
        keywords["graph"] = _graph(keywords, graph_options)
    elif graph_options:
        flag = GRAPH_FLAGS.get(name := next(iter(graph_options)), f"`{name}`")
        raise InputError(f"{flag} tells how to read a graph. Give `graph`, or leave it out.")
    return keywords


def _second_table(path: Path, options: Namespace) -> pd.DataFrame:
    """It is read with the options for DATA that say how values are spelled, unless it is a map."""
    shared = ("encoding", "separator", "decimal", "missing")
    spelling = {name: x for name, x in given(options, "table").items() if name in shared}
    return read_data(path, {} if is_map_file(path) else spelling, None)


def _domain(keywords: dict[str, Any], options: Namespace) -> Any:
    path = keywords["domain"]
    if "position" in keywords:
        return _second_table(path, options)
    # GeoJSON has one layer, and only its own text tells whether it states a CRS.
    if path.suffix.lower() in (".geojson", ".json"):
        return path
    return read_shapes(path, options.domain_layer, "--domain-layer")


def _graph(keywords: dict[str, Any], options: dict[str, Any]) -> Any:
    path = keywords["graph"]
    if is_map := is_map_file(path) or options.get("format") == "map":
        options.setdefault("id_column", keywords.get("area", keywords.get("site")))
    if "labels" in options:
        options["labels"] = sz.read_table(options["labels"]).iloc[:, 0].unique()
    with with_flags(GRAPH_FLAGS | {"tolerance": "--snap"}):
        if keywords.get("distance") != "network":
            return sz.read_graph(path, **options)
        if not is_map:
            raise InputError("Network distance needs the roads. Give a map of lines as `graph`.")
        with reading(path) as file:
            lines = read_map(file, layer=options.get("layer"), encoding=options.get("encoding"))
        return sz.data_adapters.network_from_lines(
            lines, site=options["id_column"], tolerance=options.get("snap", 0.0)
        )


def _mesh(path: Path, crs: str | None) -> Any:
    try:
        with np.load(path, allow_pickle=False) as arrays:
            vertices, triangles = arrays["vertices"], arrays["triangles"]
            crs = str(arrays["crs"]) if "crs" in arrays else crs
    except (KeyError, ValueError, TypeError, EOFError, zipfile.BadZipFile):
        raise InputError(
            f"{path} is not a mesh. It must be an .npz file with the arrays vertices and triangles."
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
