"""Fields on the areas of a graph, optionally over time and for several responses."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar, cast

import numpy as np
import pandas as pd
from scipy import sparse

from spatialzoo import arraymath as am
from spatialzoo.aliases import also_spelled
from spatialzoo.arraymath import Array
from spatialzoo.errors import InputError, listing, require_choice
from spatialzoo.geometry.graph import Graph, graph_of_areas
from spatialzoo.geometry.types import GraphLike
from spatialzoo.precision import Precision
from spatialzoo.precision.constraints import SumToZero, kron_constraints
from spatialzoo.priors.hyperpriors.parameters import UNIT, Parameters
from spatialzoo.priors.hyperpriors.prior import Prior
from spatialzoo.priors.precisions.car import Independent, Intrinsic, Space, declare_space
from spatialzoo.priors.terms.options import TermWithTime
from spatialzoo.priors.terms.presentation import (
    Context,
    Description,
    Layout,
    Ranking,
    by_rank,
)
from spatialzoo.priors.terms.scale import Scale, declare_scale, scaled
from spatialzoo.priors.terms.term import Field, indicator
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


@also_spelled(field="kind")
@dataclass(frozen=True)
class Areal(TermWithTime):
    """A value for every area of `graph`, joined to the rows by the ids in the column `area`.

    With the weights W, D = diag(W1) and R = D − W, the precision is 1 / `field_sd²` times

        "icar":    R, with a sum of zero in each component
        "car":     D − ρW
        "sar":     (I − ρD⁻¹W)ᵀ(I − ρD⁻¹W)
        "leroux":  ρR + (1 − ρ)I

    where ρ is `rho_space`. "bym" adds independent effects of sd `field_iid_sd` to an ICAR. "bym2"
    is `field_sd` (√m u + √(1 − m) v), for m = `mixing`, u an ICAR scaled to variance 1 and v
    independent. These two report their parts as `field_spatial` and `field_iid`. An island is
    independent of all other areas.

    With several responses, each has its own field, and `field_cov` takes the place of `field_sd²`.

    Parameters
    ----------
    graph : GraphLike
        The areas and their neighbours: anything that `sz.geometry.as_graph` takes.
    area : str
        The column of the areas' ids.
    by : str, optional
        A numeric column that multiplies it, which makes it a varying slope.
    replicate : str, optional
        A column whose every value has an independent copy, with the same parameters.
    time : str, optional
        A column of whole numbers or dates. The term then gives an autoregression's innovations.
    order : int
        That autoregression's order, 1 or 2.
    stationary : bool
        Whether an autoregression of order 1 starts in equilibrium, and not from one innovation.
    kind : str
        "icar", "car", "sar", "leroux", "bym" or "bym2".
    name : str
        Replaces "field" in the names above, and goes in front of the others: `<name>_rho_space`.

    References
    ----------
    Besag, J., York, J. and Mollié, A. (1991). Bayesian image restoration, with two applications in
    spatial statistics. Annals of the Institute of Statistical Mathematics 43, 1-20.

    Riebler, A., Sørbye, S. H., Simpson, D. and Rue, H. (2016). An intuitive Bayesian spatial model
    for disease mapping that accounts for scaling. Statistical Methods in Medical Research 25,
    1145-1165.

    Examples
    --------
    >>> import numpy as np
    >>> import spatialzoo as sz
    >>> graph = sz.geometry.Graph(np.eye(3, k=1) + np.eye(3, k=-1), ["a", "b", "c"])
    >>> over_time = sz.priors.Areal(graph, "county", kind="leroux", time="year")
    """

    graph: GraphLike
    area: str
    _: KW_ONLY
    kind: str = "bym2"
    name: str = "field"

    column_options = ("area",)
    has_field_by_response = True
    saved_as: ClassVar[Mapping[str, type]] = {"graph": Graph}

    def __post_init__(self) -> None:
        require_choice("field", self.kind, KINDS)
        object.__setattr__(self, "graph", graph_of_areas(self.graph, self.area))

    @property
    def is_plain(self) -> bool:
        return self.by is None and self.replicate is None  # its outputs know of time

    @property
    def _graph(self) -> Graph:
        return cast(Graph, self.graph)

    def bind(self, data: pd.DataFrame, parameters: Parameters) -> Sequence[Field]:
        return self.bind_rows(data, np.ones(len(data), bool), parameters)

    def plain_fields(
        self, data: pd.DataFrame, observed: np.ndarray, parameters: Parameters
    ) -> list[Field]:
        self._graph.locate(data, self.area)
        if self.area == self.time or "response" in (self.area, self.time):
            raise InputError('`area` and `time` must be two columns, neither named "response".')
        return [
            _ArealField(name, self._graph, self.area, space, scale, parameters.response_axis)
            for name, (space, scale) in self._declare_parts(parameters).items()
        ]

    def bind_rows(
        self, data: pd.DataFrame, observed: np.ndarray, parameters: Parameters
    ) -> Sequence[Field]:
        fields = super().bind_rows(data, observed, parameters)
        if self.name not in (parts := [field.name for field in fields]):
            parameters.derive(
                self.name,
                lambda values: sum(values[name] for name in parts),
                axes=fields[0].axes,
                needs_fields=True,
            )
        return fields

    def plain_description(self, context: Context) -> Description:
        kind, formula, latex = _KINDS[self.kind]
        words = (
            f"“{self.name}” is {kind} field over the {len(self._graph):,} values of “{self.area}”, "
            "so neighbours are alike."
        )
        words += " W holds the neighbours' weights, and D its row sums." * ("W" in formula)
        if len(self._graph.islands):
            words += f" These have no neighbours: {listing(self._graph.islands, 20)}."
        if context.by_response:
            words += f" The responses' covariance “{self.name}_cov” takes the place of sd²."
        return Description(words, formula, latex)

    def plain_layout(self, context: Context) -> Layout:
        areas = Layout(area=self.area, graph=self._graph)
        if self.time and context.by_response and self.is_plain:  # as `inspection_list` ranks them
            return areas._replace(forecast=True, quantile=0.95)
        return areas

    def plain_ranking(self, context: Context) -> Ranking | None:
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

    def _declare_parts(self, parameters: Parameters) -> dict[str, tuple[Space, Scale]]:
        graph, name, kind = self._graph, self.name, self.kind
        spatial, iid = f"{name}_spatial", f"{name}_iid"
        # Where the precision is proportional to the weights, their units must not matter.
        weighted = kind in ("icar", "car", "bym") and graph.weights.nnz
        scale = declare_scale(parameters, name, graph.weights.data.mean() if weighted else 1.0)
        if kind == "icar":
            return {name: (Intrinsic(graph), scale)}
        if kind == "bym":
            other = declare_scale(parameters, iid)
            return {spatial: (Intrinsic(graph), scale), iid: (Independent(graph), other)}
        if kind != "bym2":
            return {name: (declare_space(parameters, graph, kind, self.own("rho_space")), scale)}

        mixing = self.own("mixing")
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


def _share(scale: Scale, of_variance: Callable[[Values], Array]) -> Scale:
    def part(values: Values) -> Array | Precision:
        whole, factor = scale(values), am.sqrt(of_variance(values))
        return whole.with_sd(factor) if isinstance(whole, Precision) else whole * factor

    return part


@dataclass(eq=False)
class _ArealField(Field):
    """Q = space ⊗ Σ⁻¹."""

    name: str
    graph: Graph
    area: str
    space: Space
    scale: Scale
    response_axis: Axes

    def __post_init__(self) -> None:
        self.axes = {self.area: self.graph.labels} | self.response_axis
        if self.space.groups is not None:
            responses = self.size // len(self.graph)
            self.constraints = kron_constraints(
                SumToZero(self.space.groups), len(self.graph), None, responses
            )

    def precision(self, values: Values) -> Precision:
        return scaled(self.space.precision(values), self.scale(values))

    def precision_after(self, outer: Precision, values: Values) -> Precision:
        if self.response_axis:
            return super().precision_after(outer, values)
        # The sd goes on the factor of the times, which is usually the smaller.
        return outer.with_sd(self.scale(values)).kron(Precision(*self.space.precision(values)))

    def neighbours(self, table: pd.DataFrame) -> tuple[sparse.csr_array, np.ndarray] | None:
        return self.graph.weights, self.graph.locate(table, self.area)

    def projector(self, table: pd.DataFrame) -> sparse.csr_array:
        return indicator(self.graph.locate(table, self.area), len(self.graph))
