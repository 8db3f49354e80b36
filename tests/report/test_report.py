"""The report, read back by an HTML parser."""

import base64
from html.parser import HTMLParser

import geopandas
import numpy as np
import pytest
import shapely
from every_case import CASES, fitted_case, quick_fit
from matplotlib import cbook
from matplotlib.figure import Figure
from matplotlib.text import Text

import spatialzoo as sz
from spatialzoo.priors.terms import road

pytestmark = pytest.mark.filterwarnings("ignore::spatialzoo.SpatialzooWarning")

RANKED = {
    "accidents": "Segments to inspect",
    "crash_frequency": "Sites by excess crashes",
    "disease_map": "Areas by relative risk",
    "rutting_i": "Segments to inspect",
    "rutting_ii": "Segments to inspect",
    "tunnel_damage": "Cells to inspect",
}


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.attributes, self.texts = [], [], []
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.attributes += attrs

    def handle_data(self, data):
        self.texts.append(data)


def report(folder, model, idata, **options):
    sz.write_report(model, idata, folder / "report.html", **options)
    return Page(folder / "report.html")


@pytest.mark.parametrize("name", CASES)
def test_every_factory_has_a_whole_report(name, tmp_path, monkeypatch):
    def unrendered(figure, file, **_):  # rendering is slow, and the tests below do it
        assert figure.axes[0].has_data()
        file.write(b"picture")

    monkeypatch.setattr(Figure, "savefig", unrendered)
    monkeypatch.setattr(road, "MOST_ROADS", 1)
    model, idata = fitted_case(name)
    page = report(tmp_path, model, idata)
    assert {"Checks", "Model", "Priors", "Estimates", "Scores", "approximate"} <= set(page.texts)
    assert set(RANKED.values()) & set(page.texts) == {RANKED.get(name)} - {None}
    assert not any("Not drawn" in text for text in page.texts)
    label = sz.summary(idata).index[0]
    row = len(page.texts) - page.texts[::-1].index(label)
    assert float(page.texts[row]) == pytest.approx(sz.summary(idata)["mean"].iloc[0], rel=0.006)
    assert page.tags.count("img") >= 2
    assert all(value[0] == "#" for key, value in page.attributes if key == "href")


def test_hostile_text_stays_text_in_a_composed_model(tmp_path, monkeypatch):
    hostile = '"><script>{{7*7}}$\\bad{$'
    _, _, table, _ = CASES["coal_mining"]()
    table = table.set_axis(["$\\t{$<b>", "$\\y{$<i>"], axis="columns")
    table[hostile] = [f"{hostile}{k % 4}" for k in range(len(table))]
    terms = [sz.priors.Series("$\\t{$<b>"), sz.priors.IID(hostile, "site", ranked=True)]
    model = sz.models.compose(
        "`$\\y{$<i>` ~ 1", table, terms=terms, family="poisson", title=hostile
    )
    labels, savefig = [], Figure.savefig

    def spy(figure, *arguments, **options):
        savefig(figure, *arguments, **options)
        labels.extend(text.get_text() for text in figure.findobj(Text))

    monkeypatch.setattr(Figure, "savefig", spy)
    page = report(tmp_path, model, quick_fit(model))
    assert not {"script", "b", "i"} & set(page.tags)
    assert {hostile, f"{hostile}3"} <= set(page.texts)
    users = [label for label in labels if "<" in label]
    assert len(users) > 4
    assert not any(map(cbook.is_math_text, users))


def test_shapes_give_a_map_and_a_report_is_not_overwritten(tmp_path):
    left = np.arange(16)
    ids = {"AREA": [f"{k:02}" for k in left]}
    shapes = geopandas.GeoDataFrame(ids, geometry=shapely.box(left, 0, left + 1, 1), crs=25833)
    page = report(tmp_path, *fitted_case("disease_map"), shapes=shapes, threshold=1.25)
    assert ("alt", "The map of “cases”.") in page.attributes
    image = dict(page.attributes)["src"].removeprefix("data:image/png;base64,")
    assert base64.b64decode(image)[1:4] == b"PNG"
    assert any("above 1.25" in text for text in page.texts)
    with pytest.raises(sz.InputError, match="exists already"):
        report(tmp_path, *fitted_case("disease_map"))
