"""A log-Gaussian Cox process, in a plane or along roads."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd
import pymc as pm

from spatialzoo.columns import as_table, name_key
from spatialzoo.errors import InputError, listing, warn
from spatialzoo.geometry.events import cell_table, window_of
from spatialzoo.geometry.mesh import Mesh
from spatialzoo.geometry.meshing import edge_for, make_mesh
from spatialzoo.geometry.types import Shapes
from spatialzoo.geometry.windows import PlanarWindow
from spatialzoo.models.composer import compose
from spatialzoo.priors.terms.matern import Matern
from spatialzoo.priors.terms.mesh_field import require_mesh
from spatialzoo.priors.terms.road import RoadMatern
from spatialzoo.priors.terms.term import Term

INNER_NODES = 700  # of the default mesh


def point_process(
    formula: str,
    data: pd.DataFrame,
    *,
    domain: Shapes | pd.DataFrame | tuple[float, float],
    coords: tuple[str, str] | None = None,
    position: str | None = None,
    road: str | None = None,
    covariates: pd.DataFrame | None = None,
    cell_size: float | None = None,
    mesh: Mesh | None = None,
    crs: str | None = None,
    priors: Mapping[str, object] | None = None,
) -> pm.Model:
    """Where events happen: a log-Gaussian Cox process in a plane or along roads.

        events ~ Poisson process(λ),   log λ(s) = x(s)ᵀβ + u(s),   u a Matérn field

    λ is in events for each unit of area or length. It is taken as constant within small cells, so
    the count in a cell is Poisson with the mean λ(centre) times the cell's exact `area` or
    `length`. The posterior has `beta`, `field` (u), `field_range` and `field_sd`.

    Parameters
    ----------
    formula : str
        A name for the counts, and any covariates, such as "nests ~ elevation".
    data : pandas.DataFrame
        One row for each event, or a GeoDataFrame of points. Only their places are read.
    domain : polygons, pandas.DataFrame or (float, float)
        Where an event would have been recorded: polygons, or a table of stretches of road with
        the columns "start" and "end". Its other columns can be covariates.
    coords : (str, str), optional
        The columns of x and y, longitude first. A GeoDataFrame needs none.
    position : str, optional
        For events along roads, the column of distances along the road.
    road : str, optional
        The column that tells roads apart. They share the parameters.
    covariates : pandas.DataFrame, optional
        A table of values at places all over the domain, such as a raster's pixels. Each cell
        takes the row nearest to its centre.
    cell_size : float, optional
        The longest side of a cell. The default gives about 2,500 cells, or 1,000 along roads.
    mesh : Mesh, optional
        For the field in a plane. By default it is made from the domain, whatever the events.
    crs : str, optional
        The CRS of input that states none, such as "EPSG:4326", or "planar" if it is not in degrees.
    priors : dict, optional
        Distributions by name, or numbers to fix.

    Returns
    -------
    pymc.Model
        Its rows are the cells of `sz.geometry.count_events`.

    Notes
    -----
    An observation is a cell's count, and not an event. So LOO predicts each cell from the others,
    and the checks ask whether those counts look Poisson; overdispersion means clustering on a
    finer scale than the field's. Scores compare only between models with the same cells, and
    `sz.compare` refuses others. They are not on the scale of the likelihoods of other packages.

    References
    ----------
    Møller, Syversveen and Waagepetersen (1998). Log Gaussian Cox processes. Scandinavian Journal
    of Statistics 25, 451-482.

    Examples
    --------
    >>> import pandas as pd
    >>> import spatialzoo as sz
    >>> crashes = pd.DataFrame({"km": [0.4, 3.1, 3.2, 3.6, 8.8]})
    >>> model = sz.models.point_process("crashes ~ 1", crashes, domain=(0, 10), position="km")
    >>> idata = sz.sample(model)  # doctest: +SKIP
    """
    events = as_table(data, "The events")
    name = _count_name(formula, events)
    window = window_of(events, domain, coords, position, road, crs, cell_size)
    cells = cell_table(window, events, covariates, name)
    _refuse_marks(formula, events, cells)
    term: Term
    if isinstance(window, PlanarWindow):
        term = Matern(_mesh_for(window, cells, mesh), coords=coords, crs=window.crs)
    elif mesh is None:
        term = RoadMatern(str(position), road=road)
    else:
        raise InputError("Along roads the mesh follows `cell_size`. Leave out `mesh`.")
    return compose(
        formula,
        cells,
        terms=[term],
        family="poisson",
        exposure=window.measure,
        priors=priors,
        title=f"Log-Gaussian Cox process: {len(events):,} events, counted in {len(cells):,} cells",
    )


def _count_name(formula: str, events: pd.DataFrame) -> str:
    left, tilde, _ = str(formula).partition("~")
    if not tilde or not (name := left.strip()).isidentifier():
        raise InputError(f'The formula {formula!r} must name the events, as in "nests ~ 1".')
    if name_key(name) in map(name_key, events.columns):
        raise InputError(
            f"The events have a column {name!r}, but each row counts as one event, whatever it "
            "holds. Choose another name on the left of the formula. If the rows are counts "
            'already, use family="poisson" in another model.'
        )
    return name


def _refuse_marks(formula: str, events: pd.DataFrame, cells: pd.DataFrame) -> None:
    words = re.findall(r"`([^`]+)`|(\w+)\b(?!\s*\()", formula.partition("~")[2])
    used = {name_key(quoted or bare) for quoted, bare in words} - set(map(name_key, cells.columns))
    if marks := [x for x in events.columns if isinstance(x, str) and name_key(x) in used]:
        raise InputError(
            f"{listing(marks)} is known only at the events, and an effect on their intensity needs "
            "it where there are none too. Give it in `covariates`, or as a column of `domain`."
        )


def _mesh_for(window: PlanarWindow, cells: pd.DataFrame, mesh: Mesh | None) -> Mesh:
    """No finer than the cells, so that the check of a coarse mesh speaks for them too."""
    if mesh is None:
        edge = max(edge_for(window.polygon, INNER_NODES), window.cell_size)
        margin = np.hypot(*np.ptp(np.reshape(window.polygon.bounds, (2, 2)), axis=0))
        return make_mesh(domain=window.polygon, edge=edge, margin=margin, crs=window.plane)
    require_mesh(mesh)
    triangles = mesh.locate(window.places(cells)[1])
    if (triangles >= 0).all():
        spacing = np.median(mesh.spacing()[mesh.triangles[triangles]])
        if window.cell_size > 1.5 * spacing:
            warn(
                f"The cells, of side {window.cell_size:.2g}, are coarser than the mesh, so the fit "
                f"cannot see all of the mesh's detail. Use cell_size={spacing:.2g} or less."
            )
    return mesh
