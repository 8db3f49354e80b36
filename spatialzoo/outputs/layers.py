"""Results as maps, with the shapes and the names of places that a model keeps."""

from typing import TYPE_CHECKING

import pandas as pd
import pymc as pm

from spatialzoo.columns import as_table
from spatialzoo.composition.model import row_labels
from spatialzoo.composition.places import locate, with_map
from spatialzoo.composition.pymc_model import composed_of, revise
from spatialzoo.errors import InputError, listing, warn

if TYPE_CHECKING:
    from geopandas import GeoDataFrame

NO_SHAPES = (
    "These rows have no shapes. Give the data or the graph as a map, or join one by its ids with "
    "`shapes`. For a road or a tunnel, prepare the data with a centre line."
)


def set_map(
    model: pm.Model, shapes: pd.DataFrame | None = None, *, names: str | None = None
) -> None:
    """Give a model a map of its places, or the column of their names. A saved fit keeps both.

    A model whose data, graph or network came from a map has its shapes already.

    Parameters
    ----------
    model : pymc.Model
        A model from a factory or `compose`, which is changed in place. Its fits stay valid.
    shapes : geopandas.GeoDataFrame, optional
        Polygons, lines or points, with the ids under the name of the model's column of areas,
        sites or groups.
    names : str, optional
        The column, of the data or of the map, that holds each place's name.
    """
    revise(model, with_map(composed_of(model), shapes, names))


def on_map(model: pm.Model, result: pd.DataFrame | None = None) -> "GeoDataFrame":
    """A table of results as a GeoDataFrame, with each row's shape in the CRS that it came in.

    Parameters
    ----------
    model : pymc.Model
        A model from a factory or `compose`.
    result : pandas.DataFrame, optional
        A table that tells its places as the data do, by id, coordinates or position, as those of
        `relative_risks`, `excess_crashes`, `rank_stretches` and `inspection_list` do. It may also
        be that of `fitted` for the fitted rows. By default, the data themselves.

    Returns
    -------
    geopandas.GeoDataFrame
        The same rows, index and columns, with `geometry`, and with the places' names if
        `set_map` has named their column.

    Examples
    --------
    >>> import spatialzoo as sz
    >>> table = sz.examples.north_carolina_sids()
    >>> model = sz.models.disease_map(
    ...     "deaths_1974 ~ 1", table, graph=table, area="county", exposure="expected_1974"
    ... )
    >>> risks = sz.outputs.relative_risks(model, sz.sample(model))  # doctest: +SKIP
    >>> sz.outputs.on_map(model, risks).to_file("risks.gpkg")  # doctest: +SKIP
    """
    import geopandas  # slow to import

    composed = composed_of(model)
    data = composed.recipe.data
    result = data if result is None else as_table(result, "The result", allow_empty=True)
    if isinstance(result.columns, pd.MultiIndex):  # a layer has one row of names
        result = result.set_axis(["_".join(map(str, x)) for x in result.columns], axis="columns")
    is_by_row = result is not data and "row" in result.index.names
    if is_by_row and not result.index.get_level_values("row").equals(
        row_labels(data).repeat(len(result) // len(data))
    ):
        raise InputError(
            "These results are not of the fitted rows, whole and in order, so their places are not "
            "known. Sort or filter them afterwards, or join them to the table that was predicted."
        )
    shapes, names = locate(composed, data if is_by_row else result)
    if shapes is None:
        raise InputError(NO_SHAPES)
    times = len(result) // len(data) if is_by_row else 1
    if (lacking := shapes.isna()).any():
        warn(f"The map has no shape for rows {listing(shapes.index[lacking])}, so they have none.")
    own = getattr(result, "active_geometry_name", None)
    table = pd.DataFrame(result).drop(columns=[own or "geometry"], errors="ignore")
    if names is not None and names.name not in [*table.columns, *table.index.names]:
        table.insert(0, names.name, names.array.repeat(times))
    return geopandas.GeoDataFrame(table, geometry=shapes.array.repeat(times))
