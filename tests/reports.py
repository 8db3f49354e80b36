"""A report read back by an HTML parser, and small fits with shapes and names to report on."""

import json
import re
from functools import cache
from html.parser import HTMLParser

import geopandas
import numpy as np
import pandas as pd
import shapely
from every_case import quick_fit

import spatialzoo as sz

HOSTILE = '"></script><img src=x onerror=alert(1)><!--{{7*7}}$\\bad{$'
NUMBER = r"(−?\d[\d,]*(?:\.\d+)?(?:e−?\d+)?)"


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.html, self.tags, self.attributes, self.texts = html, [], [], []
        self.feed(html)
        self.data = json.loads(re.search(r'id="data">(.*?)</script>', html)[1])

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.attributes += attrs

    def handle_data(self, data):
        if self.lasttag not in ("script", "style"):
            self.texts.append(data)

    def saying(self, words):
        return next(text for text in self.texts if words in text)

    def values(self, name, response=0, step=-1):
        """By the label of each place."""
        labels = self.data["labels"]
        values = self.data["responses"][response]["values"][name][step][: len(labels)]
        return pd.Series(values, labels, float)


def report(folder, model, idata, **options):
    sz.write_report(model, idata, folder / "report.html", overwrite=True, **options)
    return Page((folder / "report.html").read_text("utf-8"))


def explored(model, idata, **options):
    return Page(sz.explore(model, idata, **options).html)


def numbers_in(text):
    return [float(x.replace("−", "-").replace(",", "")) for x in re.findall(NUMBER, text)]


@cache
def districts():
    """Simulated counts of two kinds in 4 × 3 squares over three years. Square 0 has no rows."""
    rng, ids = np.random.default_rng(4), [f"d{k:02}" for k in range(12)]
    x, y = 600_000 + 1000 * (np.arange(12) % 4), 6_650_000 + 1000 * (np.arange(12) // 4)
    names = [f"Ward {letter}" for letter in "LKJIHGFEDCBA"]
    names[5] = HOSTILE
    boxes = shapely.box(x, y, x + 1000, y + 1000)
    shapes = geopandas.GeoDataFrame({"id": ids, "ward": names}, geometry=boxes, crs=25832)
    table = pd.DataFrame({"id": ids[1:] * 3, "year": np.repeat([2018, 2019, 2020], 11)})
    table["expected"], risk = rng.uniform(60, 90, 33), np.where(table["id"] == "d05", 3, 0.9)
    table["cases"] = rng.poisson(table["expected"] * risk * (table["year"] - 2010) / 10)
    table["a<b>"] = rng.poisson(table["expected"] / risk)
    term = sz.priors.Areal(shapes, "id", kind="leroux", time="year")
    options = {"family": "poisson", "exposure": "expected", "title": HOSTILE}
    model = sz.models.compose("cases + `a<b>` ~ 1", table, terms=[term], **options)
    return model, quick_fit(model, 60)
