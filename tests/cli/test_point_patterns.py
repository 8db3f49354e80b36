"""The files that only a point process takes. The data are made up."""

import geopandas
import pandas as pd
import pytest
import shapely

import spatialzoo as sz
from spatialzoo.cli.model_inputs import model_keywords
from spatialzoo.cli.parser import parse
from spatialzoo.composition.pymc_model import composed_of

EVENTS = pd.DataFrame({"km": [0.4, 3.1, 3.2, 8.8], "north": [0.5, 0.2, 0.7, 0.4]})


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def cells(options):
    keywords = model_keywords(parse(["fit", "point_process", "-", "-", *options.split()]))
    return composed_of(sz.models.point_process("n ~ z", EVENTS, **keywords)).recipe.data


def test_along_a_road_the_domain_is_a_table_spelled_like_the_data():
    with open("stretches.csv", "w") as file:
        file.write("start;end;z\n0;4;1,250\n8;10;2,500\n")
    found = cells("--position km --domain stretches.csv --cell-size 1 --decimal ,")
    assert found["z"].tolist() == [1.25] * 4 + [2.5] * 2
    assert found["n"].tolist() == [1, 0, 0, 2, 1, 0]


@pytest.mark.filterwarnings("ignore:'crs' was not provided", "ignore::spatialzoo.SpatialzooWarning")
def test_in_a_plane_the_domain_is_a_map_and_the_covariates_a_table():
    geopandas.GeoSeries([shapely.box(0, 0, 10, 1)]).to_file("plot.gpkg")
    pd.DataFrame({"km": [2.5, 7.5], "north": 0.5, "z": [1, 2]}).to_csv("z.csv", index=False)
    found = cells(
        "--coords km north --domain plot.gpkg --covariates z.csv --cell-size 1 --crs planar"
    )
    assert found.groupby("z")["n"].sum().to_dict() == {1: 3, 2: 1}


def test_a_model_without_a_papers_priors_has_no_flag_for_them(capsys):
    with pytest.raises(SystemExit):
        parse(["fit", "point_process", "-", "-", "--domain", "-", "--priors", "paper"])
    assert "no option --priors, but there is --prior" in capsys.readouterr().err
