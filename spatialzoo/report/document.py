"""Fills a template, with its styles and scripts inside so that the page needs no other file."""

import base64
import hashlib
import re
from functools import cache
from importlib.metadata import version
from importlib.resources import files
from typing import TYPE_CHECKING, Any

import jinja2
from markupsafe import Markup

from spatialzoo.errors import InputError

if TYPE_CHECKING:
    from spatialzoo.report.explorer import Explorer

LEAFLET = "xstatic.pkg.leaflet"
_TILES = re.compile(r"(https?://[a-z0-9.-]+(?::\d+)?)/\S*", re.IGNORECASE | re.ASCII)


def render(template: str, explorer: "Explorer", **parts: Any) -> str:
    """The page's policy lets only these scripts run, and only a base map be asked for."""
    scripts, styles = [], [_own("page.css")]
    if explorer.outlines is not None:
        scripts += [_leaflet("leaflet.js"), _own("map.js")]
        styles.insert(0, _leaflet("leaflet.css"))
    scripts += [_own("strip.js")] * explorer.has_strip + [_own("explorer.js")]
    digests = (base64.b64encode(hashlib.sha256(x.encode()).digest()).decode() for x in scripts)
    images = "data:" + (f" {tile_origin(url)}" if (url := explorer.plan.basemap) else "")
    policy = f"default-src 'none'; base-uri 'none'; form-action 'none'; img-src {images}; "
    policy += "style-src 'unsafe-inline'; script-src " + " ".join(f"'sha256-{x}'" for x in digests)
    return (
        _environment()
        .get_template(template)
        .render(
            explorer=explorer,
            policy=policy,
            scripts=[*map(Markup, scripts)],
            styles=[*map(Markup, styles)],
            version=version("spatialzoo"),
            **parts,
        )
    )


def tile_origin(basemap: object) -> str:
    """The one server that a page with this base map may ask."""
    found = _TILES.fullmatch(basemap) if isinstance(basemap, str) else None
    if found is None or set(re.findall(r"\{.*?\}", found[0])) != {"{x}", "{y}", "{z}"}:
        raise InputError(
            f"basemap={basemap!r} must be the address of a server's tiles, with {{z}}, {{x}} and "
            '{y} and no other braces, as in "https://tiles.example.org/{z}/{x}/{y}.png".'
        )
    return found[1]


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("spatialzoo.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    return environment


def _own(name: str) -> str:
    return (files("spatialzoo.report") / "static" / name).read_text("utf-8")


def _leaflet(name: str) -> str:
    text = (files(LEAFLET) / "data" / name).read_text("utf-8")
    return re.sub(r"//# sourceMappingURL=\S+", "", text)
