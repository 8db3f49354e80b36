"""What a term tells `sz.describe` and the report. It names its pictures, and the report draws."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd

if TYPE_CHECKING:
    from spatialzoo.geometry.graph import Graph
    from spatialzoo.priors.terms.mesh_field import MeshField
    from spatialzoo.priors.terms.term import Field

WIDE, MAP = (8, 3.6), (8, 5.5)  # inches
_TEX = {c: "\\" + c for c in "_%&#${}"} | dict.fromkeys("\\^~<>", " ")


class Description(NamedTuple):
    """A part of a model in words and symbols.

    Parameters
    ----------
    words : str
        One or more full sentences.
    formula : str
        Plain text, with a line for each equation.
    latex : str
        The same equations in LaTeX, a line for each, without dollar signs.
    """

    words: str
    formula: str = ""
    latex: str = ""


class Picture(NamedTuple):
    """A picture for the report.

    Parameters
    ----------
    caption : str
        A sentence to stand under it.
    plot : str or callable
        A function of `sz.plots` by name, or your own `plot(model, idata, *, ax, **options)`.
    options : mapping
        Its keywords.
    size : tuple of float
        Width and height in inches. The report keeps their ratio, and sets the width.
    panels : int
        How many axes it takes, side by side.
    outputs : mapping
        Keywords whose values come from a function of `sz.outputs`, which is called only once.
    instead : sequence of Picture, optional
        What to show if the data do not suit it. By default the report says why it is missing.
    """

    caption: str
    plot: str | Callable[..., object]
    options: Mapping[str, object] = {}
    size: tuple[float, float] = WIDE
    panels: int = 1
    outputs: Mapping[str, str] = {}
    instead: "Sequence[Picture] | None" = None


class Ranking(NamedTuple):
    """A ranked list that a term offers. The report adds it if the term has no `Layout`.

    Parameters
    ----------
    title, words : str
        Its heading, and what its columns mean.
    output : str or callable
        A function of `sz.outputs` by name, or your own `output(model, idata, **options)`.
    options : mapping
        Its keywords.
    arrange : callable, optional
        Turns that function's table into the one to show, with the rank as its index.
    priority : int
        Where one list is wanted, it is the first of those with the highest priority.
    problem : str, optional
        Why the user's threshold does not suit this list, if it does not.
    """

    title: str
    words: str
    output: str | Callable[..., pd.DataFrame]
    options: Mapping[str, object] = {}
    arrange: Callable[[pd.DataFrame], pd.DataFrame] | None = None
    priority: int = 0
    problem: str | None = None


class Layout(NamedTuple):
    """Where a term places the rows, from which the report makes its map or strip and its list.

    Parameters
    ----------
    area : str, optional
        The column of the ids of areas or sites.
    graph : Graph, optional
        The neighbours of those areas.
    surface : Field, optional
        A field on a mesh, which has a value between the sites too.
    position, road : str, optional
        The columns of distances along a road, and of the roads.
    time : str, optional
        The column of times. They are steps of the map, or the axis if there are no places.
    replicate : str, optional
        A column to step through if there is no time.
    group : str, optional
        A column of labels that serve as places if no term has any.
    forecast : bool
        Whether places are ranked by their value one time step after the data.
    excess : bool
        Whether places are ranked by their count beyond that of a typical place.
    quantile : float, optional
        The quantile of the data that is the default threshold.
    """

    area: str | None = None
    graph: "Graph | None" = None
    surface: "MeshField | None" = None
    position: str | None = None
    road: str | None = None
    time: str | None = None
    replicate: str | None = None
    group: str | None = None
    forecast: bool = False
    excess: bool = False
    quantile: float | None = None


def joined(layouts: Iterable[Layout]) -> Layout:
    """Each part from the first layout that has it."""
    parts: dict[str, Any] = {}
    for layout in layouts:
        parts = {k: x for k, x in layout._asdict().items() if x not in (None, False)} | parts
    return Layout(**parts)


class Context(NamedTuple):
    """What a term may know of the model, and of the report, in which it is shown."""

    data: pd.DataFrame
    fields: "Sequence[Field]"  # the term's own
    responses: Sequence[str]
    by_response: bool  # whether results have the dim "response"
    has_rate: bool  # whether the mean is proportional to an exposure, as that of a count is
    usual_level: tuple[float, str]  # a default threshold in the response's units, and what it is
    threshold: float | None = None  # the user's
    shapes: Any = None  # the user's map


def values_picture(field: "Field", *, along_axis: bool = False) -> Picture:
    """The picture that suits any field: its values by rank, or along its one axis."""
    options = {"field": field.name, "along_axis": along_axis}
    return Picture(f"The values of “{field.name}”.", "plot_values", options)


def nonstationary_pictures(name: str, covariates: Iterable[str]) -> list[Picture]:
    return [
        Picture(
            f"The range and sd of “{name}” against “{covariate}”.",
            "plot_range_and_sd",
            {"field": name, "covariate": covariate},
            panels=2,
        )
        for covariate in covariates
    ]


def matern_description(words: str, name: str, covariates: Sequence[str]) -> Description:
    if covariates:
        words += f" Its log range and log sd are linear in {quoted(covariates)}."
    return Description(
        f"{words} C and G are the mass and stiffness matrices.",
        f"{name} ~ N(0, Q⁻¹),   Q = T (K²C + G) C⁻¹ (K²C + G) T,   T = diag τ,   K = diag κ",
        rf"{tex(name)} \sim N(0, Q^{{-1}}), \quad Q = T (K^2 C + G) C^{{-1}} (K^2 C + G) T, \quad "
        r"T = \operatorname{diag} \tau, \quad K = \operatorname{diag} \kappa",
    )


def by_rank(table: pd.DataFrame) -> pd.DataFrame:
    return table.reset_index().set_index("rank")


def quoted(names: Iterable[str]) -> str:
    """Names for a sentence: “a”, “b” and “c”."""
    *others, last = [f"“{name}”" for name in names]
    return f"{', '.join(others)} and {last}" if others else last


def tex(name: object) -> str:
    """A user's name as upright LaTeX, in which none of its characters is a command."""
    return r"\mathrm{" + str(name).translate(str.maketrans(_TEX)).replace(" ", r"\ ") + "}"
