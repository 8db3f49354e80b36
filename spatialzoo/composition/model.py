"""A model made from a formula and terms, bound to its table.

    y ~ family(η),   η = offset + Xβ + Σ A_k x_k,   x_k ~ N(0, Q_k(θ)⁻¹)

A parameter of the family, such as sigma, may have a further linear predictor of the same form.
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

from spatialzoo import arraymath as am
from spatialzoo.arraymath import Array
from spatialzoo.composition.coefficients import Coefficients
from spatialzoo.composition.formula import Design
from spatialzoo.composition.formula_parts import MEAN, RowValues
from spatialzoo.composition.observation_model import Families, ObservationModel, read_recording
from spatialzoo.composition.predictor import Predictor, total_offset
from spatialzoo.composition.response import (
    Exposure,
    read_exposures,
    read_responses,
    refuse_exact_fit,
)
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
    terms: tuple[Term, ...]  # of the mean, with those that the formula writes
    family: Families
    exposure: str | None
    priors: Mapping[str, Any]
    by_response: bool
    title: str
    # 1 keeps the reading of formulas that fits of format 1 had.
    formula_rules: int = dataclass_field(default=2, metadata={"in_older_files": 1})
    # Format 1 let blank rows shape the fields, and did not correct predictions for the mesh.
    blank_rows_shape_fields: bool = dataclass_field(
        default=False, metadata={"in_older_files": True}
    )
    restore_variance: bool = dataclass_field(default=True, metadata={"in_older_files": False})
    further_terms: Mapping[str, tuple[Term, ...]] = dataclass_field(default_factory=dict)
    # Neither plays a part in the fit: a map indexed by the places' ids, and the column of names.
    shapes: pd.DataFrame | None = None
    names: str | None = None


@dataclass(frozen=True, eq=False)
class Observations:
    cells: np.ndarray
    y: np.ndarray
    offset: np.ndarray  # of each predictor in turn
    trials: np.ndarray
    recording: dict[str, np.ndarray]
    response: np.ndarray  # which response each is of
    labels: pd.Index

    def __len__(self) -> int:
        return len(self.y)


@dataclass(frozen=True, eq=False)
class Cells:
    """Every cell of some table."""

    responses: ObservationModel
    offsets: np.ndarray  # predictors × cells
    trials: np.ndarray
    response: np.ndarray

    def likelihood(self, values: Values) -> Likelihood:
        """For the means and draws of new responses, which are neither censored nor weighted."""
        unknown = np.full(len(self.response), np.nan)
        return self.responses.likelihood(values, unknown, self.response, self.trials)


@dataclass(frozen=True, eq=False)
class ComposedModel:
    """For the same model and priors on other responses, use `dataclasses.replace(y=...)`."""

    recipe: Recipe
    design: Design  # this and the next three are of the mean's predictor
    coefficients: Coefficients
    offsets: Sequence[RowValues]
    own_terms: Sequence[tuple[Term, Sequence[Field]]]
    further: Sequence[Predictor]
    family: Family  # if the responses have their own, it says only what those have in common
    responses: ObservationModel
    y: np.ndarray  # rows × responses, NaN where missing
    of_response: Mapping[str, RowValues]  # any "weight", and any limits "low" and "high"
    recording: Mapping[str, np.ndarray]  # their values in each row
    parameters: Parameters

    @cached_property
    def predictors(self) -> list[Predictor]:
        own = self.design, self.coefficients, self.offsets, self.own_terms
        return [Predictor(MEAN, self.family.link, *own), *self.further]

    @cached_property
    def bound_terms(self) -> list[tuple[Term, Sequence[Field]]]:
        """Each term of every predictor, with its fields."""
        return [pair for each in self.predictors for pair in each.bound_terms]

    @cached_property
    def fields(self) -> list[Field]:
        """Of every predictor."""
        return [field for each in self.predictors for field in each.fields]

    @property
    def covariates(self) -> list[str]:
        """The columns that the fixed effects and offsets of any predictor read."""
        return list(dict.fromkeys(name for each in self.predictors for name in each.covariates))

    @property
    def families(self) -> list[Family]:
        return [self.family_of(k) for k in range(self.y.shape[1])]

    def family_of(self, response: int) -> Family:
        return self.family.for_response(response)

    @cached_property
    def exposure(self) -> Exposure:
        """In the fitted rows, with the formula's offset."""
        kinds = [each.exposure for each in self.families]
        return self._exposures(self.recipe.data)[kinds.index(self.family.exposure)]

    def _exposures(self, table: pd.DataFrame) -> list[Exposure]:
        shift, count = total_offset(self.offsets, table), self.y.shape[1]
        return read_exposures(table, self.recipe.exposure, self.family, count, shift)

    def responses_in(self, table: pd.DataFrame) -> np.ndarray:
        """Any table's rows × responses, checked, with NaN where one is missing."""
        given = self.design.response_table(table)
        limits = {name: x for name, x in self.of_response.items() if name != "weight"}
        recording = read_recording(limits, table, given.notna().any(axis=1).to_numpy())
        return read_responses(given, self.family, self._exposures(table), recording)

    def require_columns(self, table: pd.DataFrame) -> None:
        """Refuse a table that lacks a covariate, an offset or the exposure."""
        for each in self.predictors:
            each.design.matrix(table)
        self.cells(table)

    def cells(self, table: pd.DataFrame) -> "Cells":
        exposures, count = self._exposures(table), self.y.shape[1]
        offsets = [np.column_stack([each.offset for each in exposures]).ravel()]
        offsets += [total_offset(each.offsets, table).repeat(count) for each in self.further]
        trials = np.column_stack([each.trials for each in exposures]).ravel()
        return Cells(self.responses, np.array(offsets), trials, np.arange(len(trials)) % count)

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
        every, y = self.cells(self.recipe.data), self.y.ravel()[cells]
        offset, trials = every.offsets[:, cells].ravel(), every.trials[cells]
        recording = {name: values[rows] for name, values in self.recording.items()}
        return Observations(cells, y, offset, trials, recording, response, labels)

    @cached_property
    def structure(self) -> ComposedStructure:
        return ComposedStructure(self)

    def require_residuals(self) -> None:
        """Refuse a continuous response from which the noise cannot be estimated."""
        blocks, data = self.responses.blocks, self.recipe.data
        for k, (name, family) in enumerate(zip(self.design.responses, self.families, strict=True)):
            if family.counts or not family.parameters:
                continue
            noise = blocks[k % len(blocks)].prefix + family.parameters[0]
            if noise not in self.parameters.fixed:
                y = self.y[:, k] - (family.link == "identity") * total_offset(self.offsets, data)
                refuse_exact_fit(y[:, None], self.design.matrix(data), [name], noise)

    def likelihood(self, values: Values) -> Likelihood:
        """Of the observations."""
        seen = self.observations
        return self.responses.likelihood(values, seen.y, seen.response, seen.trials, seen.recording)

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

    def weights_by_cell(self, table: pd.DataFrame) -> list[dict[str, sparse.csr_array]]:
        """For each predictor, the cells' weights on its coefficients and on each field."""
        return [
            {each.beta: self.design_by_cell(each.design.matrix(table))}
            | {field.name: self.projector_by_cell(field, table) for field in each.fields}
            for each in self.predictors
        ]

    @cached_property
    def weights(self) -> list[dict[str, sparse.csr_array]]:
        """The same for the observations."""
        cells = self.observations.cells
        return [
            {name: sparse.csr_array(block[cells]) for name, block in blocks.items()}
            for blocks in self.weights_by_cell(self.recipe.data)
        ]

    @cached_property
    def projectors(self) -> list[sparse.csr_array]:
        """For beta and then each field, the weights of the observations on its values."""
        every = {name: block for blocks in self.weights for name, block in blocks.items()}
        return [every[name] for name in ("beta", *(field.name for field in self.fields))]

    def linear_predictor(self, values: Values, *, fields: bool = True) -> Array:
        """η for each observation, one predictor after another."""
        parts = self.linear_predictors(values, fields=fields)
        return am.concatenate(parts) if self.further else parts[0]

    def linear_predictors(self, values: Values, *, fields: bool = True) -> list[Array]:
        parts = np.split(self.observations.offset, len(self.predictors))
        for k, blocks in enumerate(self.weights):
            for name, block in list(blocks.items())[: None if fields else 1]:
                if block.shape[1]:
                    parts[k] = LinearMap(block) @ values[name].ravel() + parts[k]
        return parts

    @cached_property
    def reported(self) -> dict[str, Axes]:
        """Every variable of the posterior, with its axes under names that clash with nothing."""
        parameters = self.parameters
        named: list[Any] = [*parameters.free, *parameters.derived, *self.fields]
        pairs = [(each.beta, each.coefficients.axes) for each in self.predictors]
        pairs += [(each.name, each.axes) for each in named]
        empty = {each.beta for each in self.predictors if not each.coefficients.size}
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
            if name in constant or name in empty:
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
