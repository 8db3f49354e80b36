"""The numbers that `explorer.js` reads, rounded to what it shows so that the page stays small."""

import math
from collections.abc import Callable
from typing import Any
from urllib.parse import urlsplit

import numpy as np

from spatialzoo.report.estimates import Estimates
from spatialzoo.report.formatting import as_observed, capital, exact, rounded
from spatialzoo.report.outlines import Outlines
from spatialzoo.report.places import Places
from spatialzoo.report.scales import NO_VALUE
from spatialzoo.report.stills import MARKED
from spatialzoo.report.strips import Strip, by_rank


def payload(
    places: Places, estimates: list[Estimates], outlines: Outlines | None, basemap: str | None
) -> dict[str, Any]:
    strip = places.strip and _strip(places.strip)
    if strip is None and outlines is None:  # the script sorts them, at each step
        strip = {"axis": by_rank(np.zeros(0), places.noun).axis, "lanes": [""], "byRank": True}
    return {
        "noun": places.noun,
        "called": capital(places.noun),
        "heading": places.heading,
        "labels": places.labels,
        "names": places.names,
        "stepColumn": places.step_column,
        "steps": list(places.steps),
        "noValue": NO_VALUE,
        "marked": MARKED,
        "responses": [_response(each) for each in estimates],
        "map": outlines and _map(outlines, basemap),
        "strip": strip,
    }


def _response(estimates: Estimates) -> dict[str, Any]:
    digits = dict.fromkeys(estimates.values, estimates.digits)
    digits |= {"exceedance": 4, "sd": 3, "residual": 2}
    steps = range(len(estimates.values["mean"]))
    return {
        "threshold": estimates.quantity.threshold,
        "thresholdText": exact(estimates.quantity.threshold),
        "digits": estimates.digits,
        "limits": _numbers(np.array(estimates.limits), 9),
        "observed": "Observed count" if estimates.by_mean else "Observed",
        "order": [estimates.order(step).tolist() for step in steps],
        "layers": {
            name: {"title": title, **scale._asdict()}
            for name, (title, scale) in estimates.layers.items()
        },
        "values": {
            name: [
                _numbers(row, digits[name], as_observed if name == "observed" else rounded)
                for row in values
            ]
            for name, values in estimates.values.items()
        },
    }


def _map(outlines: Outlines, basemap: str | None) -> dict[str, Any]:
    host = basemap and urlsplit(basemap).hostname
    is_osm = f".{host}".endswith(".openstreetmap.org")  # whose licence asks for these words
    return {
        "kind": outlines.kind.tolist(),
        "owner": outlines.owner.tolist(),
        "lengths": outlines.lengths.tolist(),
        "moves": np.diff(outlines.xy, axis=0, prepend=0).ravel().tolist(),
        "anchors": outlines.anchors.ravel().tolist(),
        "origin": outlines.origin.tolist(),
        "unit": outlines.unit,
        "metres": outlines.metres,
        "tiles": basemap,
        "credit": host and ("© OpenStreetMap contributors" if is_osm else f"Base map: {host}"),
    }


def _strip(strip: Strip) -> dict[str, Any]:
    along = {name: _numbers(getattr(strip, name), 12) for name in ("x", "start", "end")}
    return strip._asdict() | along | {"lane": strip.lane.tolist()}


def _numbers(
    values: np.ndarray, digits: int, cut: Callable[[float, int], float] = rounded
) -> list[float | None]:
    return [cut(x, digits) if math.isfinite(x) else None for x in values.tolist()]
