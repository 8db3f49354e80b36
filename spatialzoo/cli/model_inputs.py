"""From the files and text on a command line to the objects that a factory takes."""

import re
import warnings
import zipfile
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

import spatialzoo as sz
from spatialzoo.cli.flags import flag, given
from spatialzoo.cli.inputs import read_neighbours, read_shapes, refuse_graph_options, second_table
from spatialzoo.cli.writing import say
from spatialzoo.composition.formula import Design
from spatialzoo.composition.formula_parts import MEAN, split
from spatialzoo.errors import InputError
from spatialzoo.geometry.coordinates import planar_domain
from spatialzoo.geometry.default_mesh import default_mesh
from spatialzoo.geometry.events import window_of
from spatialzoo.priors.hyperpriors.prior import as_prior
from spatialzoo.priors.terms.mesh_field import row_places

_DISTRIBUTIONS = (
    "Normal HalfNormal LogNormal StudentT HalfCauchy Exponential Gamma InverseGamma Beta Uniform"
)


def model_keywords(options: Namespace, read_graph: bool = True) -> dict[str, Any]:
    keywords = given(options, "model")
    own = dict(map(_prior, options.prior))
    keywords["priors"] = (keywords["priors"], own) if "priors" in keywords else own
    for name in {"coords", "ends"} & set(keywords):
        keywords[name] = tuple(keywords[name])
    if "mesh" in keywords:
        if sizes := given(options, "mesh"):
            name = flag(f"mesh_{next(iter(sizes))}")
            raise InputError(f"{name} is for a new mesh, and `mesh` is one already. Leave one out.")
        keywords["mesh"] = _mesh(keywords["mesh"], keywords.get("crs"))
    if "domain" in keywords:
        keywords["domain"] = _domain(keywords, options)
    elif getattr(options, "domain_layer", None):
        raise InputError("--domain-layer chooses a layer of `domain`. Give that, or leave it out.")
    if "covariates" in keywords:
        keywords["covariates"] = second_table(keywords["covariates"], options)
    if "graph" not in keywords:
        refuse_graph_options(options)
    elif read_graph:
        ids, on_roads = keywords.get("area", keywords.get("site")), keywords.get("distance")
        keywords["graph"] = read_neighbours(keywords["graph"], options, ids, on_roads == "network")
    return keywords


def _domain(keywords: dict[str, Any], options: Namespace) -> Any:
    path = keywords["domain"]
    if "position" in keywords:
        return second_table(path, options, options.domain_layer, "--domain-layer")
    # GeoJSON has one layer, and only its own text tells whether it states a CRS.
    if path.suffix.lower() in (".geojson", ".json"):
        return path
    return read_shapes(path, options.domain_layer, "--domain-layer")


def made_mesh(
    formula: str, table: pd.DataFrame, keywords: dict[str, Any], sizes: dict[str, float]
) -> Any:
    """The mesh that a factory would make from these keywords, but for the sizes that are given."""
    domain, crs = keywords.get("domain"), keywords.get("crs")
    sites, plane = row_places(table, keywords.get("coords"), crs)
    if domain is not None:
        domain, plane = planar_domain(domain, crs=crs, to_crs=plane)
    with warnings.catch_warnings(action="ignore", category=sz.SpatialzooWarning):  # said later
        design = Design(split(formula, table).sides[MEAN].fixed, table)
    observed = design.response_table(table).notna().any(axis=1).to_numpy()
    exact = not keywords.get("noise", True)
    mesh = default_mesh(
        sites, observed | ~observed.any(), plane, domain=domain, exact=exact, **sizes
    )
    say(f"Made a mesh of {len(mesh):,} nodes.")
    return mesh


def mesh_of_domain(events: pd.DataFrame, keywords: dict[str, Any], sizes: dict[str, Any]) -> Any:
    """For a point pattern, whose events must not shape the mesh."""
    if "position" in keywords:
        raise InputError("Along roads the mesh follows `cell_size`. Leave out its other options.")
    crs = keywords.get("crs")
    window: Any = window_of(
        events, keywords["domain"], keywords.get("coords"), None, None, crs, None
    )
    diagonal = np.hypot(*np.ptp(np.reshape(window.polygon.bounds, (2, 2)), axis=0))
    return sz.geometry.make_mesh(
        domain=window.polygon, crs=window.plane, **{"margin": diagonal} | sizes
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
