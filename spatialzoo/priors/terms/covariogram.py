"""A field whose covariance is a function of the distance between sites."""

import logging
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from dataclasses import field as argument
from functools import cached_property
from numbers import Integral
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy import sparse

from spatialzoo.aliases import also_spelled
from spatialzoo.arraymath import Array
from spatialzoo.errors import InputError, listing, require_choice
from spatialzoo.geometry.coordinates import crs_of_columns
from spatialzoo.geometry.nearest import nearest_neighbours
from spatialzoo.geometry.network import RoadNetwork
from spatialzoo.geometry.places import NetworkPlaces, Places, PlanePlaces
from spatialzoo.geometry.projection import PLANAR, is_geographic
from spatialzoo.geometry.segment_ends import END, stacked_ends, touching
from spatialzoo.precision import Precision
from spatialzoo.priors.hyperpriors.constructors import between
from spatialzoo.priors.hyperpriors.parameters import Parameters
from spatialzoo.priors.hyperpriors.prior import Prior
from spatialzoo.priors.precisions.correlation import EXACT_AT_MOST, Correlation
from spatialzoo.priors.precisions.correlation import KINDS as KINDS
from spatialzoo.priors.precisions.vecchia import Exact, ExactThenVecchia, Vecchia
from spatialzoo.priors.terms.groups import levels, unseen_levels
from spatialzoo.priors.terms.mesh_field import row_places
from spatialzoo.priors.terms.options import TermWithTime
from spatialzoo.priors.terms.presentation import (
    Context,
    Description,
    Layout,
    Picture,
)
from spatialzoo.priors.terms.term import Field, indicator
from spatialzoo.structure import Cautions, Values

EXACT_BY_DEFAULT = 150  # sites


@also_spelled(field="kind", graph="network")
@dataclass(frozen=True)
class Covariogram(TermWithTime):
    """Effects at sites, whose covariance is a function of the distance between them.

    cov(u_i, u_j) = sd² ρ(d_ij / range), where ρ(1) = e⁻³ ≈ 0.05 for every `kind`:

        "exponential"           exp(−3h), so range = 3 / φ
        "powered_exponential"   exp(−3h^s), for `smoothness` 0 < s ≤ 2 (default 1.5)
        "gaussian"              exp(−3h²)
        "matern"                of `smoothness` 0.5, 1.5 (default) or 2.5
        "spherical"             zero beyond 1.23 ranges

    Reported are `<name>`, `<name>_sd`, and `<name>_range` in the units of distance.

    Parameters
    ----------
    site : str
        The column of sites. Those at one place share a value.
    kind : str
        One of the covariograms above.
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
    coords : tuple of str, optional
        The columns of x and y, for straight-line distance. By default, a GeoDataFrame's points.
    crs : str, optional
        The CRS of `coords`.
    network : RoadNetwork, optional
        Roads along which distance runs: the resistance distance, if they have loops.
    ends : tuple of str, optional
        The columns that name each segment's two ends among the sites of `network`. The field then
        lies at the ends, over the dim "segment_end", and a segment has the mean of its two.
    smoothness : float, optional
        For "matern" and "powered_exponential".
    approximation : str
        "exact", "vecchia", or "auto", which is exact up to 150 sites with a response.
    neighbours : int
        The number of earlier sites on which Vecchia's approximation conditions.
    name : str
        The stem of its variables.
    crs_from_map : bool
        Whether columns that repeat a GeoDataFrame's points have its CRS.

    References
    ----------
    Vecchia, A. V. (1988). Estimation and model identification for continuous spatial processes.
    Journal of the Royal Statistical Society B 50, 297-312.

    Examples
    --------
    >>> import spatialzoo as sz
    >>> field = sz.priors.Covariogram("site", "spherical", coords=("x", "y"), crs="planar")
    """

    site: str
    kind: str = "exponential"
    _: KW_ONLY
    coords: tuple[str, str] | None = None
    crs: str | None = None
    network: RoadNetwork | None = None
    ends: tuple[str, str] | None = None
    smoothness: float | None = None
    approximation: str = "auto"
    neighbours: int = 10
    name: str = "field"
    crs_from_map: bool = argument(default=True, metadata={"in_older_files": False})

    column_options = ("site", "coords", "ends")

    def correlation(self, distance: np.ndarray, effective_range: Array) -> Array:
        """ρ at finite distances."""
        return self._correlation(distance, effective_range)

    def describe(self, data: pd.DataFrame) -> str:
        """The covariogram, the distance and the approximation that it has on these data."""
        self._check()
        metric = "straight-line"
        if self.network is not None:
            metric = "resistance" if self.network.has_loops else "network"
        exact = self._is_exact(len(levels(data, self.site)))
        method = "exact" if exact else f"Vecchia with {self.neighbours} neighbours"
        kind = {"gaussian": "Gaussian", "matern": "Matérn"}.get(self.kind, self.kind)
        metric += " distance" + " between the segments' ends" * (self.ends is not None)
        return f"{kind.replace('_', '-')} covariogram of {metric}, {method}"

    def bind(self, data: pd.DataFrame, parameters: Parameters) -> list[Field]:
        logging.getLogger("spatialzoo").info("%r has the %s.", self.name, self.describe(data))
        sites, form, site = levels(data, self.site), _CovariogramField, self.site
        if self.ends is not None:
            data, form, site = stacked_ends(data, self.ends), _EndsField, END
        places = (
            PlanePlaces(site, data, self.coords, self._crs(data))
            if self.network is None
            else NetworkPlaces(site, data, self.network)
        )
        spacing, extent = places.scales()
        if np.isnan(spacing):
            raise InputError(
                f"A covariogram needs two sites in {self.site!r} that are some way apart and, on "
                "a network, joined by a road. Check their places, or leave the spatial effect out."
            )
        exact = Exact(places.distances()) if self._is_exact(len(sites)) else None
        field = form(self, places, places.order(), exact, spacing)
        parameters.add(f"{self.name}_range", field.default_range(extent))
        parameters.add(f"{self.name}_sd", parameters.default_sd())
        first = parameters.from_free(parameters.start())[0][f"{self.name}_range"]
        if field.is_singular(first):
            raise field.singular_error(first)
        return [field]

    def resolved(self, fields: Sequence[Field]) -> "Covariogram":
        factors = (factor for field in fields for factor in field.factors)
        field = next(f for f in factors if isinstance(f, _CovariogramField) and f.name == self.name)
        return replace(self, approximation="vecchia" if field.exact is None else "exact")

    def plain_description(self, context: Context) -> Description:
        return Description(
            f"“{self.name}” has the {self.resolved(context.fields).describe(context.data)}.",
            "cov(uᵢ, uⱼ) = sd² ρ(dᵢⱼ / range),   ρ(1) ≈ 0.05",
            r"\operatorname{cov}(u_i, u_j) = \mathrm{sd}^2 \rho(d_{ij} / \mathrm{range}), \quad "
            r"\rho(1) \approx 0.05",
        )

    def plain_layout(self, context: Context) -> Layout:
        return Layout(area=self.site)

    def plain_pictures(self, context: Context) -> list[Picture]:
        if len(context.responses) > 1:
            return super().plain_pictures(context)
        return [Picture("The field's covariance by distance.", "plot_covariogram")]

    def _crs(self, data: pd.DataFrame) -> Any:
        crs = crs_of_columns(data, self.coords, self.crs)
        if self.crs_from_map or self.crs is not None:
            return crs
        return PLANAR if is_geographic(crs) else None

    @cached_property
    def _correlation(self) -> Correlation:
        return Correlation(self.kind, self.smoothness)

    def _is_exact(self, count: int) -> bool:
        if self.approximation == "exact" and count > EXACT_AT_MOST:
            raise InputError(
                f"The exact covariogram needs a full matrix over {count:,} sites, and takes at "
                f'most {EXACT_AT_MOST:,}. Use approximation="vecchia".'
            )
        by_default = self.approximation == "auto" and count <= EXACT_BY_DEFAULT
        return by_default or self.approximation == "exact"

    def _check(self) -> None:
        correlation = self._correlation  # which checks the kind and the smoothness
        require_choice("approximation", self.approximation, ("auto", "exact", "vecchia"))
        if not isinstance(self.neighbours, Integral) or not 1 <= self.neighbours <= 100:
            raise InputError(f"neighbours={self.neighbours!r} must be a whole number, 1 to 100.")
        if self.network is not None:
            self._check_network(self.network)
            correlation.require_valid_on(self.network)
        elif self.ends is not None:
            raise InputError("`ends` are sites of a network. Pass that as `network`.")

    def _check_network(self, network: RoadNetwork) -> None:
        if not isinstance(network, RoadNetwork):
            raise InputError(
                f"Network distance needs a RoadNetwork, not a {type(network).__name__}. Make one "
                "with network_from_mileposts or network_from_lines, in sz.data_adapters."
            )
        if self.coords is not None:
            raise InputError("Give `coords` for straight lines or `network` for roads, not both.")


class _CovariogramField(Field):
    """The first places have the `exact` form, if there is one, and the rest Vecchia's."""

    def __init__(
        self,
        term: Covariogram,
        places: Places,
        order: np.ndarray,
        exact: Exact | None,
        spacing: float,
        fitted: "_CovariogramField | None" = None,
    ) -> None:
        self.name, self.axes, self.exact = term.name, {places.site: places.labels}, exact
        self._term, self._places, self._order, self._spacing = term, places, order, spacing
        self._range, self._sd = f"{term.name}_range", f"{term.name}_sd"
        self._earlier: tuple[np.ndarray, np.ndarray] | None = None
        self._form: Exact | Vecchia | ExactThenVecchia
        if exact is not None and exact.size == len(places):
            self._form = exact
            return
        earlier = places.nearest_earlier(order, min(int(term.neighbours), len(places) - 1))
        self._earlier, known = earlier, fitted._earlier if fitted else None
        if known and known[0].shape[1] == earlier[0].shape[1]:
            # On a grid, the search would break its ties another way now that there are more places.
            for whole, part in zip(earlier, known, strict=True):
                whole[: len(part)] = part
        rest = Vecchia(order, *earlier, given=0 if exact is None else exact.size)
        self._form = rest if exact is None else ExactThenVecchia(exact, rest)

    def precision(self, values: Values) -> Precision:
        return self._unit_precision(values[self._range]).with_sd(values[self._sd])

    def _unit_precision(self, range_: Array) -> Precision:
        return self._term._correlation.precision(self._form, range_)

    def is_singular(self, range_: float) -> bool:
        return bool(np.isnan(self._unit_precision(range_).log_det))

    def singular_error(self, range_: float) -> InputError:
        order = self._order
        earlier, distances = self._places.nearest_earlier(order, 1)
        later = distances[:, 0, 1].argmin()
        pair = self._places.labels[order[[earlier[later, 0], later]]]
        rougher = (
            "" if self._term.kind == "exponential" else ', or use a shorter range or "exponential"'
        )
        return InputError(
            f"At a range of {range_:.3g}, the {self._term.kind!r} covariogram is singular to "
            f"rounding error. The closest sites are {listing(pair)}, {distances[later, 0, 1]:.3g} "
            f"apart. Give such sites one place{rougher}."
        )

    def default_range(self, extent: float) -> Prior:
        """With probability 90%, the range is among those that the data could show."""
        longest = max(extent / 2, 10 * self._spacing)
        while self.is_singular(longest):  # as the smooth covariograms are, at long ranges
            if longest < 3 * self._spacing:
                raise self.singular_error(longest)
            longest /= 2
        return between(self._spacing, longest)

    def neighbours(self, table: pd.DataFrame) -> tuple[sparse.csr_array, np.ndarray] | None:
        term = self._term
        if term.network is None:
            return nearest_neighbours(row_places(table, term.coords, term.crs).xy)
        return term.network.graph.weights, term.network.graph.locate(table, term.site)

    def projector(self, table: pd.DataFrame) -> sparse.csr_array:
        return indicator(self._places.locate(table), self.size)

    def extended(self, table: pd.DataFrame) -> tuple[Field, np.ndarray] | None:
        """New places come last, so that the fitted ones keep their distribution."""
        term = self._term
        unseen_levels(self._places.labels, table, self._places.site)
        places = self._places.extended(table)
        if len(places) == self.size:
            return None
        exact = self.exact
        if self._form is exact and term._is_exact(len(places) - self.size):
            exact = Exact(places.distances())
        elif exact is not None:
            message = "The %d new places are predicted by Vecchia with %d neighbours."
            logging.getLogger("spatialzoo").info(message, len(places) - self.size, term.neighbours)
        order = np.r_[self._order, places.order(self.size)]
        larger = type(self)(term, places, order, exact, self._spacing, self)
        if larger.is_singular(self._spacing):
            raise larger.singular_error(self._spacing)
        return larger, np.arange(self.size)

    def covering(self, table: pd.DataFrame) -> Field:
        larger: Any = super().covering(table)
        larger._places = larger._places.knowing(table)
        return larger

    def coordinates(self) -> dict[str, tuple[str, Any]]:
        site = self._term.site
        return {f"{site}_{axis}": (site, x) for axis, x in self._places.coordinates().items()}

    def cautions(self, values: Values) -> Cautions:
        return {"field": self._range_cautions(values[self._range])}

    def _range_cautions(self, range_: float) -> list[str]:
        if range_ < self._spacing:
            return [
                f"The range of {self.name!r}, about {range_:.3g}, is less than the usual distance "
                f"to the next site, {self._spacing:.3g}. The data cannot tell such a field from "
                "independent effects, so its range and sd rest on their priors."
            ]
        if self.is_singular(2 * range_):
            return [
                f"The {self._term.kind!r} covariogram is singular to rounding error at twice the "
                f"fitted range of {self.name!r}, so the posterior is cut off below that. Use a "
                'rougher one, such as "exponential".'
            ]
        return []


class _EndsField(_CovariogramField):
    """The places are the segments' ends, and each segment reads the mean of its two."""

    @property
    def _ends(self) -> tuple[str, str]:
        return cast(tuple[str, str], self._term.ends)

    def projector(self, table: pd.DataFrame) -> sparse.csr_array:
        both = super().projector(stacked_ends(table, self._ends))
        return (both[: len(table)] + both[len(table) :]) / 2

    def extended(self, table: pd.DataFrame) -> tuple[Field, np.ndarray] | None:
        return super().extended(stacked_ends(table, self._ends))

    def covering(self, table: pd.DataFrame) -> Field:
        return Field.covering(self, table)

    def neighbours(self, table: pd.DataFrame) -> tuple[sparse.csr_array, np.ndarray] | None:
        return touching(table, self._ends)
