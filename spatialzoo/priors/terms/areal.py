"""Fields on the areas of a graph, optionally over time and for several responses."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import sparse

from spatialzoo import arraymath as am
from spatialzoo.aliases import also_spelled
from spatialzoo.arraymath import Array
from spatialzoo.columns import time_scale
from spatialzoo.errors import InputError, listing, require_choice
from spatialzoo.geometry.graph import Graph, graph_of_areas
from spatialzoo.geometry.labels import positions
from spatialzoo.geometry.maps import as_map, outlines_of
from spatialzoo.precision import Precision
from spatialzoo.precision.constraints import SumToZero
from spatialzoo.priors.hyperpriors.constructors import pc_sd
from spatialzoo.priors.hyperpriors.covariance import declare_covariance
from spatialzoo.priors.hyperpriors.parameters import UNIT, Parameters
from spatialzoo.priors.hyperpriors.prior import Prior
from spatialzoo.priors.precisions.autoregression import Autoregression, declare_autoregression
from spatialzoo.priors.precisions.car import Independent, Intrinsic, Space, declare_space
from spatialzoo.priors.terms.presentation import (
    MAP,
    Context,
    Description,
    Picture,
    Ranking,
    by_rank,
)
from spatialzoo.priors.terms.term import Field, Term, indicator
from spatialzoo.structure import Axes, Values

_KINDS = {
    "icar": Description(
        "an intrinsic CAR",
        "Q = (D − W) / sd²,   summing to zero",
        r"Q = (D - W) / \mathrm{sd}^2, \quad \text{summing to zero}",
    ),
    "car": Description("a proper CAR", "Q = (D − ρW) / sd²", r"Q = (D - \rho W) / \mathrm{sd}^2"),
    "sar": Description(
        "a SAR",
        "Q = (I − ρD⁻¹W)ᵀ(I − ρD⁻¹W) / sd²",
        r"Q = (I - \rho D^{-1} W)^\top (I - \rho D^{-1} W) / \mathrm{sd}^2",
    ),
    "leroux": Description(
        "a Leroux CAR",
        "Q = (ρ(D − W) + (1 − ρ)I) / sd²",
        r"Q = (\rho (D - W) + (1 - \rho) I) / \mathrm{sd}^2",
    ),
    "bym": Description(
        "a BYM",
        "u + v,   u an intrinsic CAR,   v independent",
        r"u + v, \quad u \text{ an intrinsic CAR}, \quad v \text{ independent}",
    ),
    "bym2": Description(
        "a BYM2",
        "sd (√mixing u + √(1 − mixing) v),   u a scaled CAR,   v independent",
        r"\mathrm{sd} (\sqrt{\mathrm{mixing}} \, u + \sqrt{1 - \mathrm{mixing}} \, v), \quad "
        r"u \text{ a scaled CAR}, \quad v \text{ independent}",
    ),
}
KINDS = tuple(_KINDS)
MOST_RESPONSES = 6  # with pictures in a report

type Scale = Callable[[Values], Array | Precision]  # an sd, or Σ⁻¹ for several responses


@also_spelled(field="kind")
@dataclass(frozen=True)
class Areal(Term):
    """A value for every area of `graph`, joined to the rows by the ids in the column `area`.

    With the weights W, D = diag(W1) and R = D − W, the precision is 1 / `field_sd`² times

        "icar":    R, with a sum of zero in each component
        "car":     D − ρW
        "sar":     (I − ρD⁻¹W)ᵀ(I − ρD⁻¹W)
        "leroux":  ρR + (1 − ρ)I

    where ρ is `rho_space`. "bym" adds independent effects of sd `field_iid_sd` to an ICAR. "bym2"
    is `field_sd` (√m u + √(1 − m) v), for m = `mixing`, u an ICAR scaled to variance 1 and v
    independent. These two report their parts as `field_spatial` and `field_iid`. An island is
    independent of all other areas.

    With `time`, a column of whole numbers or dates, these are the innovations of an autoregression
    of the given `order`, with the coefficients `rho_time`. At the first time with a response it
    starts from one innovation or, for a `stationary` AR(1), in equilibrium. Earlier times follow
    the same recursion backwards. With several responses, each has its own field, and
    `field_cov` takes the place of `field_sd`².

    `graph` is anything that `as_graph` takes. Another `name` replaces "field" in all these names,
    and goes in front of the others, as in `<name>_rho_space`.
    """

    graph: Any
    area: str
    _: KW_ONLY
    kind: str = "bym2"
    time: str | None = None
    order: int = 1
    stationary: bool = False
    name: str = "field"

    column_options = ("area", "time")
    saved_as: ClassVar[Mapping[str, type]] = {"graph": Graph}

    def __post_init__(self) -> None:
        require_choice("field", self.kind, KINDS)
        object.__setattr__(self, "graph", graph_of_areas(self.graph, self.area))

    def bind(self, data: pd.DataFrame, parameters: Parameters) -> list[Field]:
        return self.bind_rows(data, np.ones(len(data), bool), parameters)

    def bind_rows(
        self, data: pd.DataFrame, observed: np.ndarray, parameters: Parameters
    ) -> list[Field]:
        self.graph.locate(data, self.area)
        if self.area == self.time or "response" in (self.area, self.time):
            raise InputError('`area` and `time` must be two columns, neither named "response".')
        if self.time is None and (self.order != 1 or self.stationary):
            raise InputError("`order` and `stationary` need a column of times. Name it as `time`.")
        parts, time = self._declare_parts(parameters), None
        if self.time is not None:
            clock, rho = time_scale(data, self.time, steps=True), self._own("rho_time")
            time = declare_autoregression(
                parameters, data[observed], clock, rho, self.order, self.stationary
            )
            time = time.extended(data) or time
        fields: list[Field] = [
            _ArealField(name, self, space, time, scale, parameters.response_axis)
            for name, (space, scale) in parts.items()
        ]
        if self.name not in parts:
            parameters.derive(
                self.name,
                lambda values: sum(values[name] for name in parts),
                axes=fields[0].axes,
                needs_fields=True,
            )
        return fields

    def description(self, context: Context) -> Description:
        kind, formula, latex = _KINDS[self.kind]
        words = (
            f"“{self.name}” is {kind} field over the {len(self.graph):,} values of “{self.area}”, "
            "so neighbours are alike."
        )
        words += " W holds the neighbours' weights, and D its row sums." * ("W" in formula)
        if len(self.graph.islands):
            words += f" These have no neighbours: {listing(self.graph.islands, 20)}."
        if self.time:
            words += f" It gives the innovations e of an autoregression over “{self.time}”."
            first = self.order == 1
            lags = "ρ_T φ(t − 1)" if first else "ρ₁ φ(t − 1) + ρ₂ φ(t − 2)"
            formula += f"\nφ(t) = {lags} + e(t)"
            lags = r"\rho_T \phi_{t-1}" if first else r"\rho_1 \phi_{t-1} + \rho_2 \phi_{t-2}"
            latex += "\n" + rf"\phi_t = {lags} + e_t"
        if context.by_response:
            words += f" The responses' covariance “{self.name}_cov” takes the place of sd²."
        return Description(words, formula, latex)

    def pictures(self, context: Context) -> list[Picture]:
        responses, shapes = context.responses[:MOST_RESPONSES], context.shapes
        if shapes is not None:
            positions(self.graph.labels, outlines_of(shapes, self.area).index, "`shapes`")
        maps = super().pictures(context)
        if shapes is not None or as_map(context.data) is not None:
            maps = [
                Picture(
                    f"The map of “{name}”.",
                    "plot_areas",
                    {"shapes": shapes, "response": name if context.by_response else None},
                    MAP,
                )
                for name in responses
            ]
        if not (self.time and context.by_response):
            return maps
        return [
            Picture(
                f"{what} “{name}”, with the tunnel unrolled.",
                "plot_tunnel",
                {"show": show, "response": name},
                (8, 2.8),
                outputs={"forecast": "damage_forecast"},
                instead=maps,
            )
            for name in responses
            for show, what in (("now", "The fitted"), ("change_mean", "The forecast change in"))
        ]

    def ranking(self, context: Context) -> Ranking | None:
        given = context.threshold
        if self.time and context.by_response:
            words = "The probability that any response's mean will be above its threshold at the "
            words += "next step."
            words += " The thresholds are the data's 95th percentiles." * (given is None)
            options = {"threshold": given}
            return Ranking("Cells to inspect", words, "inspection_list", options, by_rank)
        if not context.has_rate:
            return None
        level = 1.0 if given is None else given
        problem = f"threshold={level} must be a positive relative risk, such as 1.5."
        return Ranking(
            "Areas by relative risk",
            "Risk is the mean over the exposure, and exceedance is the probability that it is "
            f"above {level:g}.",
            "relative_risks",
            {"threshold": level},
            _by_exceedance,
            problem=problem if level <= 0 else None,
        )

    def _own(self, name: str) -> str:
        return name if self.name == "field" else f"{self.name}_{name}"

    def _declare_parts(self, parameters: Parameters) -> dict[str, tuple[Space, Scale]]:
        graph, name, kind = self.graph, self.name, self.kind
        spatial, iid = f"{name}_spatial", f"{name}_iid"
        # Where the precision is proportional to the weights, their units must not matter.
        weighted = kind in ("icar", "car", "bym") and graph.weights.nnz
        scale = _declare_scale(parameters, name, graph.weights.data.mean() if weighted else 1.0)
        if kind == "icar":
            return {name: (Intrinsic(graph), scale)}
        if kind == "bym":
            other = _declare_scale(parameters, iid, 1.0)
            return {spatial: (Intrinsic(graph), scale), iid: (Independent(graph), other)}
        if kind != "bym2":
            return {name: (declare_space(parameters, graph, kind, self._own("rho_space")), scale)}

        mixing = self._own("mixing")
        parameters.add(mixing, Prior("Uniform", UNIT), within=UNIT)
        fixed = parameters.fixed.get(mixing)
        parts: dict[str, tuple[Space, Scale]] = {}
        if fixed != 0:
            parts[spatial] = Intrinsic(graph, scaled=True), _share(scale, lambda v: v[mixing])
        if fixed != 1:
            parts[iid] = Independent(graph), _share(scale, lambda v: 1 - v[mixing])
        return parts


def _by_exceedance(risks: pd.DataFrame) -> pd.DataFrame:
    table = risks[["mean", "sd", "lower", "upper", "exceedance"]]
    table = table.sort_values(["exceedance", "mean"], ascending=False).reset_index()
    return table.set_axis(pd.RangeIndex(1, len(table) + 1, name="rank"))


def _declare_scale(parameters: Parameters, stem: str, mean_weight: float) -> Scale:
    prior = pc_sd(2 * parameters.spread * np.sqrt(mean_weight))
    if parameters.response_axis:
        return declare_covariance(parameters, stem, prior)
    parameters.add(f"{stem}_sd", prior)
    return lambda values: values[f"{stem}_sd"]


def _share(scale: Scale, of_variance: Callable[[Values], Array]) -> Scale:
    def part(values: Values) -> Array | Precision:
        whole, factor = scale(values), am.sqrt(of_variance(values))
        return whole.with_sd(factor) if isinstance(whole, Precision) else whole * factor

    return part


@dataclass(eq=False)
class _ArealField(Field):
    """Q = time ⊗ space ⊗ Σ⁻¹."""

    name: str
    term: Areal
    space: Space
    time: Autoregression | None
    scale: Scale
    response_axis: Axes

    def __post_init__(self) -> None:
        steps = {self.time.column: self.time.steps} if self.time else {}
        self.axes = steps | {self.term.area: self.term.graph.labels} | self.response_axis
        if self.space.groups is not None:
            self.constraints = SumToZero(self._groups(self.space.groups))

    @cached_property
    def _step_count(self) -> int:
        return len(self.time.steps) if self.time else 1

    def _groups(self, of_area: np.ndarray) -> np.ndarray:
        """Each component sums to zero at each time, for each response."""
        shape = self._step_count, len(of_area), self.size // self._step_count // len(of_area)
        step, area, response = np.indices(shape).reshape(3, -1)
        group = (step * (of_area.max() + 1) + of_area[area]) * shape[2] + response
        return np.where(of_area[area] >= 0, group, -1)

    def precision(self, values: Values) -> Precision:
        # The scale goes on a small factor, so that only the last product is of the full size.
        space, scale = self.space.precision(values), self.scale(values)
        several = isinstance(scale, Precision)
        if self.time is None:
            return space.kron(scale) if several else space.with_sd(scale)
        time = self.time.precision(values)
        return time.kron(space.kron(scale)) if several else time.with_sd(scale).kron(space)

    def neighbours(self, table: pd.DataFrame) -> tuple[sparse.csr_array, np.ndarray] | None:
        return self.term.graph.weights, self.term.graph.locate(table, self.term.area)

    def projector(self, table: pd.DataFrame) -> sparse.csr_array:
        graph, steps = self.term.graph, self.time.locate(table) if self.time else 0
        places = steps * len(graph) + graph.locate(table, self.term.area)
        return indicator(places, self._step_count * len(graph))

    def extended(self, table: pd.DataFrame) -> tuple[Field, np.ndarray] | None:
        longer = self.time.extended(table) if self.time else None
        if longer is None or self.time is None:
            return None
        earlier = (self.time.times[0] - longer.times[0]) * (self.size // self._step_count)
        return replace(self, time=longer), earlier + np.arange(self.size)
