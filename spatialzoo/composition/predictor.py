"""One linear predictor: that of the mean, or of a parameter such as sigma."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from spatialzoo.composition.coefficients import Coefficients
from spatialzoo.composition.formula import Design
from spatialzoo.composition.formula_parts import MEAN, RowValues
from spatialzoo.priors.terms.term import Field, Term


@dataclass(frozen=True, eq=False)
class Predictor:
    """link(parameter) = the offsets + X beta + the fields."""

    name: str
    link: str
    design: Design
    coefficients: Coefficients
    offsets: Sequence[RowValues]
    bound_terms: Sequence[tuple[Term, Sequence[Field]]]

    @property
    def beta(self) -> str:
        """The name of its coefficients in the posterior."""
        return prefix(self.name) + "beta"

    @property
    def fields(self) -> list[Field]:
        return [field for _, fields in self.bound_terms for field in fields]

    @property
    def covariates(self) -> list[str]:
        return [*self.design.covariates, *(name for each in self.offsets for name in each.columns)]


def prefix(predictor: str) -> str:
    """What begins the names of a predictor's variables."""
    return "" if predictor == MEAN else f"{predictor}_"


def total_offset(offsets: Sequence[RowValues], table: pd.DataFrame) -> np.ndarray:
    return sum((each(table) for each in offsets), np.zeros(len(table)))
