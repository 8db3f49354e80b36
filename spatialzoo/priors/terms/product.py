"""The product of fields, from which every option of a term, and an interaction, is made."""

from collections.abc import Iterable, Sequence
from functools import cached_property, reduce
from math import prod
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spatialzoo.errors import InputError
from spatialzoo.precision import Precision
from spatialzoo.precision.analysis import ranges
from spatialzoo.precision.constraints import kron_constraints
from spatialzoo.priors.terms.term import Field, MeshCorrection
from spatialzoo.structure import Cautions, Values


class Product(Field):
    """A separable field: its covariance between two rows is the product of its factors'.

    Q = Q₁ ⊗ Q₂ ⊗ …, and each factor's constraints hold at every index of the others. Only the last
    factor may have the axis "response". `observed` holds the rows with a response.
    """

    def __init__(self, name: str, fields: Sequence[Field], observed: pd.DataFrame) -> None:
        self.name, self._observed, self.axes = name, observed, {}
        self._factors = [factor for field in fields for factor in field.factors]
        for factor in self._factors:
            if repeated := [dim for dim in factor.axes if dim in self.axes]:
                raise InputError(
                    f"{name!r} would run over {repeated[0]!r} twice. Its options, and the parts "
                    "of an interaction, each need a column or a mesh of their own."
                )
            self.constraints = kron_constraints(
                self.constraints, self.size, factor.constraints, factor.size
            )
            self.axes = self.axes | factor.axes

    @property
    def factors(self) -> Sequence[Field]:
        return self._factors

    def precision(self, values: Values) -> Precision:
        first, *others = self._factors
        product = Precision(*first.precision(values))  # the constraints are known, so not carried
        for factor in others:
            product = factor.precision_after(product, values)
        return product

    def projector(self, table: pd.DataFrame) -> sparse.csr_array:
        return reduce(_kron_by_row, (factor.projector(table) for factor in self._factors))

    def extended(self, table: pd.DataFrame) -> tuple[Field, np.ndarray] | None:
        found = [factor.extended(table) for factor in self._factors]
        if not any(found):
            return None
        factors, old = [], np.zeros(1, int)
        for factor, extension in zip(self._factors, found, strict=True):
            larger, own = extension or (factor, np.arange(factor.size))
            factors.append(larger)
            old = np.add.outer(old * larger.size, own).ravel()
        return Product(self.name, factors, self._observed), old

    def mesh_correction(
        self, table: pd.DataFrame, draws: Iterable[Values]
    ) -> MeshCorrection | None:
        for factor in self._factors:
            others = OtherFactors(
                [x for x in self._factors if x is not factor], table, self._observed
            )
            if correction := factor.mesh_correction_as_factor(table, draws, others):
                return correction
        return None

    def neighbours(self, table: pd.DataFrame) -> tuple[sparse.csr_array, np.ndarray] | None:
        found = (factor.neighbours(table) for factor in reversed(self._factors))
        return next((each for each in found if each is not None), None)

    def coordinates(self) -> dict[str, tuple[str, Any]]:
        return {k: x for factor in self._factors for k, x in factor.coordinates().items()}

    def cautions(self, values: Values) -> Cautions:
        found: Cautions = {}
        for factor in self._factors:
            for check, messages in factor.cautions(values).items():
                found.setdefault(check, []).extend(messages)
        return found


def _kron_by_row(a: sparse.csr_array, b: sparse.csr_array) -> sparse.csr_array:
    in_a, in_b = np.diff(a.indptr), np.diff(b.indptr)
    counts = np.repeat(in_b, in_a)
    left, right = (
        np.repeat(np.arange(a.nnz), counts),
        ranges(np.repeat(b.indptr[:-1], in_a), counts),
    )
    columns = a.indices[left].astype(np.int64) * b.shape[1] + b.indices[right]
    arrays = a.data[left] * b.data[right], columns, np.r_[0, np.cumsum(in_a * in_b)]
    return sparse.csr_array(arrays, (a.shape[0], a.shape[1] * b.shape[1]))


class OtherFactors:
    """How the rest of a product relates the rows of a table to those with a response.

    Rows are of one level if these factors make them perfectly correlated, as those of one year are.
    """

    def __init__(self, factors: list[Field], table: pd.DataFrame, observed: pd.DataFrame) -> None:
        self._fitted, self._tables = factors, (table, observed)

    @cached_property
    def _factors(self) -> list[tuple[Field, sparse.csr_array]]:
        """Each, reaching the table, with the weights of its rows and then of the observed ones."""
        larger = [field.covering(self._tables[0]) for field in self._fitted]
        return [(x, sparse.vstack(list(map(x.projector, self._tables)), "csr")) for x in larger]

    @cached_property
    def _levels(self) -> list[np.ndarray]:
        marks = [
            weights @ np.random.default_rng(0).random(field.size)
            if field.size > 1
            else weights.sum(axis=1) != 0
            for field, weights in self._factors
        ]
        level = np.unique(np.column_stack(marks), axis=0, return_inverse=True)[1]
        return np.split(level, [len(self._tables[0])])

    @property
    def level(self) -> np.ndarray:
        """Of each row of the table."""
        return self._levels[0]

    @cached_property
    def observed_rows(self) -> dict[int, np.ndarray]:
        """The observed rows of each level that has any."""
        return pd.Series(self._levels[1]).groupby(self._levels[1]).indices

    @property
    def sign(self) -> np.ndarray:
        """Of the number by which each row of the table multiplies the field."""
        sums = prod(weights.sum(axis=1) for _, weights in self._factors)
        return np.copysign(1.0, sums)[: len(self.level)]

    def variance_and_overlap(self, values: Values) -> tuple[np.ndarray, np.ndarray]:
        """Each row's prior variance, and its squared correlation with each observed level."""
        count = len(self.level)
        examples = [count + rows[0] for rows in self.observed_rows.values()]
        variance, covariance = np.ones(1), np.ones(1)
        for field, weights in self._factors:
            spread = weights @ _covariance(field, values)
            variance = variance * (weights * spread).sum(axis=1)
            covariance = covariance * (spread[:count] @ weights[examples].T)
        both = np.outer(variance[:count], variance[examples])
        return variance[:count], covariance**2 / np.where(both > 0, both, np.inf)


def _covariance(field: Field, values: Values) -> np.ndarray:
    precision = field.precision(values).matrix.to_sparse().toarray()
    if field.constraints is None:
        return np.linalg.inv(precision)
    basis = field.constraints.orthonormal_basis().toarray()
    return basis @ np.linalg.solve(basis.T @ precision @ basis, basis.T)
