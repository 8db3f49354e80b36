"""The real examples agree with the files that they were made from."""

from pathlib import Path

import geopandas
import libpysal
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from spatialzoo.data_adapters import examples


def source(name):
    return geopandas.read_file(Path(libpysal.__file__).parent / "examples" / name)


def test_house_sales_are_the_source_columns():
    columns = ["PRICE", "SQFT", "LOTSZ", "AGE", "NBATH", "DWELL", "X", "Y"]
    assert_allclose(examples.baltimore_house_sales(), source("baltim/baltim.shp")[columns])


def test_each_crime_is_counted_once_on_a_nearest_segment():
    table = examples.mesa_street_crimes().set_index("segment")
    streets = source("geodanet/streets.shp").astype({"ID": int}).set_index("ID").loc[table.index]
    # The source has a column of lengths too, but it does not match the lines in its rows.
    assert_allclose(table["length"], streets.length * 0.3048, atol=0.2)

    crimes = source("geodanet/crimes.shp")
    feet = crimes.geometry.apply(streets.distance)
    nearest = feet.le(feet.min(axis=1) + 0.05, axis=0)
    alone = nearest[nearest.sum(axis=1) == 1]
    assert table["crimes"].sum() == len(crimes)
    assert table["crimes"].between(alone.sum(), nearest.sum()).all()


@pytest.mark.parametrize("rook", [True, False])
def test_simplified_states_keep_their_neighbours(rook):
    states = examples.us_states().set_index("state")
    original = source("us_income/us48.shp").set_index("STATE_ABBR").loc[states.index]
    ours, theirs = (
        libpysal.graph.Graph.build_contiguity(shapes, rook=rook).sparse.toarray()
        for shapes in (states, original)
    )
    assert states.is_valid.all()
    assert_array_equal(ours, theirs)
