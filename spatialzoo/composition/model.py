"""A model made from a formula and terms, bound to its table.

    y ~ family(η),   η = offset + Xβ + Σ A_k x_k,   x_k ~ N(0, Q_k(θ)⁻¹)

A cell is one response in one row of a table; cells run through the responses fastest. An
observation is a cell that is not missing.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from dataclasses import field as dataclass_field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from spatialzoo.arraymath import Array
from spatialzoo.composition.coefficients import Coefficients
from spatialzoo.composition.formula import Design
from spatialzoo.composition.response import Exposure, refuse_exact_fit
from spatialzoo.composition.structure import ComposedStructure
from spatialzoo.errors import InputError, listing
from spatialzoo.families import Family
from spatialzoo.labelling import plain_labels
from spatialzoo.likelihood import Likelihood
from spatialzoo.precision.pattern import LinearMap
from spatialzoo.priors.hyperpriors.parameters import Parameters
from spatialzoo.priors.terms.term import Field, Term
from spatialzoo.structure import Axes, Values

_RESERVED_DIMS = ("chain", "draw", "obs", "row", "mu")


@dataclass(frozen=True, eq=False)
class Recipe:
    """The arguments of `compose`, from which the model can be built again."""

    formula: str
    data: pd.DataFrame
    terms: tuple[Term, ...]
    family: str | Family
    exposure: str | None
    priors: Mapping[str, Any]
    by_response: bool
    title: str
    # 1 keeps the reading of formulas that fits of format 1 had, and spares them newer refusals.
    formula_rules: int = dataclass_field(default=2, metadata={"in_older_files": 1})
    # Format 1 let blank rows shape the fields, and did not correct predictions for the mesh.
    blank_rows_shape_fields: bool = dataclass_field(
        default=False, metadata={"in_older_files": True}
    )
    restore_variance: bool = dataclass_field(default=True, metadata={"in_older_files": False})


@dataclass(frozen=True, eq=False)
class Observations:
    cells: np.ndarray
    y: np.ndarray
    offset: np.ndarray
    trials: np.ndarray
    response: np.ndarray  # which response each is of
    labels: pd.Index

    def __len__(self) -> int:
        return len(self.y)


@dataclass(frozen=True, eq=False)
class ComposedModel:
    """For the same model and priors on other responses, use `dataclasses.replace(y=...)`."""

    recipe: Recipe
    design: Design
    family: Family
    exposure: Exposure
    y: np.ndarray  # rows × responses, NaN where missing
    parameters: Parameters
    coefficients: Coefficients
    fields: Sequence[Field]

    @property
    def response_name(self) -> str:
        several = bool(self.parameters.response_axis)
        return "y" if several else self.design.responses[0].replace("/", "÷")  # netCDF has no "/"

    @cached_property
    def observations(self) -> Observations:
        cells = np.flatnonzero(~np.isnan(self.y))
        rows, response = np.divmod(cells, self.y.shape[1])
        labels = row_labels(self.recipe.data)[rows]
        if self.parameters.response_axis:
            labels = labels.astype(str) + ":" + pd.Index(self.design.responses)[response]
        offset, trials = self.exposure.offset[rows], self.exposure.trials[rows]
        return Observations(cells, self.y.ravel()[cells], offset, trials, response, labels)

    @cached_property
    def structure(self) -> ComposedStructure:
        return ComposedStructure(self)

    def require_residuals(self) -> None:
        """Refuse a continuous response from which the noise cannot be estimated."""
        free = [name for name in self.family.parameters[:1] if name not in self.parameters.fixed]
        if free and not self.family.counts:
            matrix = self.design.matrix(self.recipe.data)
            refuse_exact_fit(self.y, matrix, self.design.responses, free[0])

    def arguments(self, values: Values, trials: np.ndarray, response: Any = slice(None)) -> Values:
        """The family's keywords, for cells of these responses: by default, one of each in turn."""
        arguments = {
            name: values[name][..., response] if getattr(values[name], "ndim", 0) else values[name]
            for name in self.family.parameters
        }
        return arguments | ({"trials": trials} if self.family.exposure == "trials" else {})

    def likelihood(self, values: Values) -> Likelihood:
        seen = self.observations
        return Likelihood(self.family, seen.y, self.arguments(values, seen.trials, seen.response))

    def by_row(
        self, table: pd.DataFrame, cells: np.ndarray, leading: tuple[str, ...] = ()
    ) -> xr.DataArray:
        """An array that ends in rows × responses, labelled by the table's index."""
        axes = {"row": row_labels(table)} | self.parameters.response_axis
        values = cells if self.parameters.response_axis else cells[..., 0]
        coords = {dim: plain_labels(labels) for dim, labels in axes.items()}
        return xr.DataArray(values, coords, (*leading, *axes))

    def design_by_cell(self, matrix: np.ndarray) -> sparse.csr_array:
        return sparse.kron(sparse.csr_array(matrix), sparse.eye_array(self.y.shape[1]), "csr")

    def projector_by_cell(self, field: Field, table: pd.DataFrame) -> sparse.csr_array:
        count = self.y.shape[1]
        own = self.parameters.response_axis and "response" in field.axes
        spread = sparse.eye_array(count) if own else np.ones((count, 1))
        return sparse.kron(field.projector(table), spread, "csr")

    @cached_property
    def projectors(self) -> list[sparse.csr_array]:
        """For beta and then each field, the weights of the observations on its values."""
        data = self.recipe.data
        blocks = [self.design_by_cell(self.design.matrix(data))]
        blocks += [self.projector_by_cell(field, data) for field in self.fields]
        return [sparse.csr_array(block[self.observations.cells]) for block in blocks]

    def linear_predictor(self, values: Values) -> Array:
        """η for each observation."""
        eta, names = self.observations.offset, ["beta", *(field.name for field in self.fields)]
        for name, projector in zip(names, self.projectors, strict=True):
            if projector.shape[1]:
                eta = LinearMap(projector) @ values[name].ravel() + eta
        return eta

    @cached_property
    def reported(self) -> dict[str, Axes]:
        """Every variable of the posterior, with its axes under names that clash with nothing."""
        parameters = self.parameters
        named: list[Any] = [*parameters.free, *parameters.derived, *self.fields]
        pairs = [("beta", self.coefficients.axes), *((each.name, each.axes) for each in named)]
        names = pd.Index([*(name for name, _ in pairs), *parameters.fixed, self.response_name])
        if len(reserved := names[names.isin([*_RESERVED_DIMS, "coef"])]):
            raise InputError(
                f"The name {listing(reserved)} is reserved for a part of the results. Rename the "
                f"column, or write the response as I({reserved[0]})."
            )
        if len(clashes := names[names.duplicated()]):
            raise InputError(
                f"The name {listing(clashes)} is used twice in this model. Rename the response's "
                "column, or give each term its own name."
            )
        constant, taken = parameters.constant_names(), {*names, *_RESERVED_DIMS}
        coords: Axes = {}
        result: dict[str, Axes] = {}
        for name, axes in pairs:
            if name in constant or (name == "beta" and not self.coefficients.size):
                continue
            result[name] = {}
            for dim, labels in axes.items():
                dim = dim.replace("/", "÷")
                while dim in {*taken, *result[name]} or not coords.get(dim, labels).equals(labels):
                    dim += "_"
                result[name][dim] = coords[dim] = labels
        return result

    @cached_property
    def field_names(self) -> set[str]:
        """The reported variables that are as large as a field."""
        derived = (each for each in self.parameters.derived if each.needs_fields)
        large = {each.name for each in derived if set(each.axes) - {"response"}}
        return large | {field.name for field in self.fields}

    def with_derived(self, values: Values) -> Values:
        """Add the quantities that need the fields, to values that have them."""
        values = dict(values)
        for derived in self.parameters.derived:
            if derived.needs_fields:
                values[derived.name] = derived.compute(values)
        return values


def row_labels(table: pd.DataFrame) -> pd.Index:
    """The table's index, flattened to text if it has several levels."""
    index = table.index
    if isinstance(index, pd.MultiIndex):
        return pd.Index([":".join(map(str, key)) for key in index])
    return pd.Index(np.asarray(index))
