"""The Matérn field on the mesh of some roads, and its extension to new rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from spatialzoo import arraymath as am
from spatialzoo.arraymath import Array
from spatialzoo.columns import label_column, numeric_column
from spatialzoo.errors import InputError
from spatialzoo.geometry.line_meshing import MOST_NODES
from spatialzoo.geometry.nearest import nearest_neighbours
from spatialzoo.geometry.outliers import warn_if_far
from spatialzoo.geometry.road_mesh import RoadMesh
from spatialzoo.precision import Precision, Symmetric
from spatialzoo.precision.pattern import Pattern
from spatialzoo.priors.precisions.spde import (
    Spde,
    coarse_mesh_caution,
)
from spatialzoo.priors.terms.groups import level_numbers, levels, unseen_levels
from spatialzoo.priors.terms.road_rows import (
    as_numbers,
    by_road,
    located,
    refuse_stray_years,
    road_numbers,
)
from spatialzoo.priors.terms.term import Field
from spatialzoo.structure import Cautions, Values

if TYPE_CHECKING:
    from spatialzoo.priors.terms.road import RoadMatern


@dataclass(eq=False)
class RoadField(Field):
    """The values at the nodes, for one year after another."""

    term: "RoadMatern"
    roads: pd.Index
    years: pd.Index | None
    sites: pd.DataFrame  # the covariates, by the number of the road and by position
    mesh: RoadMesh
    spde: Spde
    local: Callable[[Values, np.ndarray], tuple[Array, Array]]  # κ and τ, from the covariates
    spacing: float  # of the segments

    def __post_init__(self) -> None:
        self.name = self.term.name
        self.axes = {} if self.years is None else {str(self.term.year): self.years}
        self.axes["node"] = pd.RangeIndex(len(self.mesh))
        self._copies = None if self.years is None else Precision.identity(len(self.years))

    @cached_property
    def covariates(self) -> np.ndarray:
        """At the nodes: interpolated between the sites, and constant past a road's ends."""
        mesh, known = self.mesh, self.sites.to_numpy()
        at_nodes, first = np.empty((len(mesh), known.shape[1])), 0
        ends = np.searchsorted(mesh.line, np.arange(len(self.roads) + 1))
        for along, start, end in zip(mesh.sites, ends, ends[1:], strict=False):
            for k, values in enumerate(known[first : first + len(along)].T):
                at_nodes[start:end, k] = np.interp(mesh.positions[start:end], along, values)
            first += len(along)
        return at_nodes

    def precision(self, values: Values) -> Precision:
        one = self.spde.precision(*self.local(values, self.covariates))
        return one if self._copies is None else self._copies.kron(one)

    def neighbours(self, table: pd.DataFrame) -> tuple[sparse.csr_array, np.ndarray] | None:
        along, road = (
            numeric_column(table, self.term.position),
            road_numbers(self.term, table, self.roads),
        )
        return nearest_neighbours(along + 10 * np.ptp(along) * road)  # roads lie far apart

    def projector(self, table: pd.DataFrame) -> sparse.csr_array:
        along = numeric_column(table, self.term.position)
        weights = self.mesh.projector(along, road_numbers(self.term, table, self.roads))
        if self.years is None:
            return weights
        copy = level_numbers(self.years, table, str(self.term.year))
        columns = weights.indices + len(self.mesh) * np.repeat(copy, np.diff(weights.indptr))
        return sparse.csr_array((weights.data, columns, weights.indptr), (len(table), self.size))

    def covering(self, table: pd.DataFrame) -> Field:
        years = None if self.years is None else levels(table, str(self.term.year))
        self._warn_of_far_years(table)
        beyond = self._is_beyond(table)
        return self._reaching(table[beyond], years) if beyond.any() else replace(self, years=years)

    def _warn_of_far_years(self, table: pd.DataFrame) -> None:
        if self.years is not None:
            name = str(self.term.year)
            new, fitted = as_numbers(label_column(table, name)), as_numbers(self.years)
            if np.isfinite(np.r_[new, fitted]).all():
                warn_if_far(table, new, fitted, f"Column {name!r} is", least_extent=1)

    def _is_beyond(self, table: pd.DataFrame) -> np.ndarray:
        """Whether each row lies on a new road, or away from the even nodes."""
        line, along = (
            road_numbers(self.term, table, self.roads),
            numeric_column(table, self.term.position),
        )
        return (line < 0) | ~self.mesh.resolves(along, np.maximum(line, 0))

    def extended(self, table: pd.DataFrame) -> tuple[Field, np.ndarray] | None:
        if self.years is not None:  # or else no year is read
            refuse_stray_years(self.term, table, self.years)
        self._warn_of_far_years(table)
        years, beyond = self.years, self._is_beyond(table)
        if years is not None:
            years = _with_unseen(years, table, str(self.term.year))
        if not beyond.any():
            same = years is self.years
            return None if same else (replace(self, years=years), np.arange(self.size))

        larger = self._reaching(table[beyond], years)
        # The long elements are too coarse to predict from, so their values are set aside.
        copies = np.arange(self.size // len(self.mesh))[:, None]
        kept = np.tile(self.mesh.even, len(copies))
        old = np.empty(self.size, int)
        old[kept] = (len(larger.mesh) * copies + larger.mesh.places_of(self.mesh)).ravel()
        old[~kept] = larger.size + np.arange((~kept).sum())
        return _WithSpares(larger, int((~kept).sum())), old

    def _reaching(self, table: pd.DataFrame, years: pd.Index | None) -> "RoadField":
        term, old, roads = self.term, self.mesh, self.roads
        if term.road is not None:
            roads = _with_unseen(roads, table, term.road)
        sites = pd.concat([self.sites, located(term, table, roads)]).groupby(level=[0, 1]).mean()
        along = by_road(sites)
        origins = np.r_[old.origins, [each[0] for each in along[len(old.origins) :]]]
        if max(np.abs(each - at).max() for each, at in zip(along, origins, strict=True)) > (
            MOST_NODES * old.step
        ):
            raise InputError(
                f"Column {term.position!r} reaches over {MOST_NODES:,} mesh steps from the start "
                "of its road. Check its units."
            )
        on_old_road = table[road_numbers(term, table, self.roads) >= 0]
        if len(on_old_road):
            new = numeric_column(on_old_road, term.position)
            warn_if_far(on_old_road, new, np.concatenate(old.sites), f"Column {term.position!r} is")
        mesh = RoadMesh(along, origins, old.step, old.gap, old.margin)
        spde = Spde(mesh.mass(), mesh.stiffness(), 1)
        return replace(self, roads=roads, years=years, sites=sites, mesh=mesh, spde=spde)

    def coordinates(self) -> dict[str, tuple[str, Any]]:
        road = {} if self.term.road is None else {"node_road": ("node", self.roads[self.mesh.line])}
        return {"node_position": ("node", self.mesh.positions)} | road

    def cautions(self, values: Values) -> Cautions:
        mesh = self.mesh
        ranges = self.spde.range_and_sd(*self.local(values, self.covariates))[0]
        ranges = np.broadcast_to(ranges, len(mesh))
        shortest = ranges[mesh.even].min()
        remedy = f"Pass a `mesh_step` of {shortest / 3:.2g} or less."
        if shortest < self.spacing:
            remedy = (
                f"That is shorter than a segment, so a `mesh_step` under {self.spacing:.2g} will "
                "hardly help: there the field acts as noise, and its range and sd mean little."
            )
        coarse = coarse_mesh_caution(self.name, shortest, np.array([mesh.step]), remedy)
        found: Cautions = {"coarse_mesh": coarse, "thin_margin": []}
        ends = np.flatnonzero(np.diff(mesh.line, prepend=-1) | np.diff(mesh.line, append=-1))
        outermost = np.concatenate([along[[0, -1]] for along in mesh.sites])
        ratio = np.min(np.abs(mesh.positions[ends] - outermost) / ranges[ends])
        if ratio < 1:
            found["thin_margin"].append(
                f"The mesh's margin is too thin for {self.name!r}: it is only {ratio:.2g} times "
                "the fitted range, which inflates the variance near the ends of the road. Pass "
                f"a wider `margin`, or give '{self.name}_range' a tighter prior."
            )
        return found


def _with_unseen(known: pd.Index, table: pd.DataFrame, name: str) -> pd.Index:
    new = unseen_levels(known, table, name)
    return known.append(new) if len(new) else known


class _WithSpares(Field):
    """A field followed by independent values that no row reads."""

    def __init__(self, field: Field, spares: int) -> None:
        self.name, self.axes = field.name, {"value": pd.RangeIndex(field.size + spares)}
        self._field, self._ones = field, np.ones(spares)
        self._whole: Pattern | None = None

    def precision(self, values: Values) -> Precision:
        inner = self._field.precision(values)
        if self._whole is None:
            pattern = inner.matrix.pattern
            self._whole = Pattern(self.size, pattern.rows, pattern.columns)
        # Patterns run column by column, so the spares' diagonal comes last.
        stacked = am.concatenate([inner.matrix.values, self._ones])
        return Precision(Symmetric(self._whole, stacked), inner.log_det)

    def projector(self, table: pd.DataFrame) -> sparse.csr_array:
        weights = self._field.projector(table)
        weights.resize((len(table), self.size))
        return weights
