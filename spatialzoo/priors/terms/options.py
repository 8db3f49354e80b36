"""The options that terms share. Each multiplies a term's fields by one more factor."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from spatialzoo.columns import numeric_column, time_scale
from spatialzoo.errors import InputError
from spatialzoo.precision import Precision
from spatialzoo.priors.hyperpriors.parameters import Parameters
from spatialzoo.priors.precisions.autoregression import Autoregression, declare_autoregression
from spatialzoo.priors.terms.groups import GroupField, levels
from spatialzoo.priors.terms.presentation import (
    Context,
    Description,
    Layout,
    Picture,
    Ranking,
    joined,
    tex,
)
from spatialzoo.priors.terms.product import Product
from spatialzoo.priors.terms.term import Field, Term, indicator
from spatialzoo.structure import Values


@dataclass(frozen=True, kw_only=True)
class TermWithOptions(Term):
    """A term that takes `by` and `replicate`. It writes the `plain_` methods as if it did not."""

    by: str | None = None
    replicate: str | None = None

    @property
    def is_plain(self) -> bool:
        """Whether the pictures and outputs that are made for its kind can read its fields."""
        return self.by is None and self.replicate is None

    def plain_fields(
        self, data: pd.DataFrame, observed: np.ndarray, parameters: Parameters
    ) -> Sequence[Field]:
        return super().bind_rows(data, observed, parameters)

    def plain_description(self, context: Context) -> Description:
        return super().description(context)

    def plain_layout(self, context: Context) -> Layout:
        return Layout()

    def plain_pictures(self, context: Context) -> list[Picture]:
        return super().pictures(context)

    def plain_ranking(self, context: Context) -> Ranking | None:
        return None

    def bind_rows(
        self, data: pd.DataFrame, observed: np.ndarray, parameters: Parameters
    ) -> Sequence[Field]:
        fields = self.plain_fields(data, observed, parameters)
        if not (factors := self._factors(data, observed, parameters)):
            return fields
        if any("response" in factor.axes for factor in factors):
            raise InputError('No column of a term may be named "response". Rename it.')
        return [Product(field.name, [*factors, field], data[observed]) for field in fields]

    def _factors(
        self, data: pd.DataFrame, observed: np.ndarray, parameters: Parameters
    ) -> list[Field]:
        factors: list[Field] = []
        if self.by is not None:
            if not numeric_column(data, self.by)[observed].any():
                raise InputError(
                    f"Column {self.by!r} is zero in every row with a response, so the data say "
                    f"nothing of {self.stem!r}. Give `by` another column."
                )
            factors.append(_Multiplier(self.by))
        if self.replicate is not None:
            factors.append(GroupField("", self.replicate, levels(data, self.replicate)))
        return factors

    def columns(self) -> list[str]:
        return super().columns() + [x for x in (self.by, self.replicate) if isinstance(x, str)]

    def description(self, context: Context) -> Description:
        parts = [self.plain_description(context), *self._described_options()]
        words, formulas, latex = (filter(None, each) for each in zip(*parts, strict=True))
        return Description(" ".join(words), "\n".join(formulas), "\n".join(latex))

    def _described_options(self) -> list[Description]:
        parts = []
        if self.replicate is not None:
            words = f"Each “{self.replicate}” has an independent copy, with the same parameters."
            parts.append(Description(words))
        if self.by is not None:
            words = f"It is a slope: what it adds to η is multiplied by “{self.by}”."
            parts.append(Description(words))
        return parts

    def layout(self, context: Context) -> Layout:
        return joined([self.plain_layout(context), Layout(replicate=self.replicate)])

    def pictures(self, context: Context) -> list[Picture]:
        return self.plain_pictures(context) if self.is_plain else super().pictures(context)

    def ranking(self, context: Context) -> Ranking | None:
        return self.plain_ranking(context) if self.is_plain else None


@dataclass(frozen=True, kw_only=True)
class TermWithTime(TermWithOptions):
    """A term that can also be the innovations of an autoregression, having no time of its own."""

    time: str | None = None
    order: int = 1
    stationary: bool = False

    @property
    def is_plain(self) -> bool:
        return super().is_plain and self.time is None

    def own(self, parameter: str) -> str:
        """The name of a parameter that the term "field" reports without its stem."""
        return parameter if self.stem == "field" else f"{self.stem}_{parameter}"

    def _factors(
        self, data: pd.DataFrame, observed: np.ndarray, parameters: Parameters
    ) -> list[Field]:
        factors = super()._factors(data, observed, parameters)
        if self.time is None:
            if self.order != 1 or self.stationary:
                raise InputError(
                    "`order` and `stationary` need a column of times. Name it as `time`."
                )
            return factors
        clock, rho = time_scale(data, self.time, steps=True), self.own("rho_time")
        process = declare_autoregression(
            parameters, data[observed], clock, rho, self.order, self.stationary
        )
        return [*factors, _Steps(process).covering(data)]

    def columns(self) -> list[str]:
        return super().columns() + [self.time] * isinstance(self.time, str)  # type: ignore[list-item]

    def layout(self, context: Context) -> Layout:
        return joined([Layout(time=self.time), super().layout(context)])

    def _described_options(self) -> list[Description]:
        if self.time is None:
            return super()._described_options()
        rho, kind = self.own("rho_time"), "a stationary" if self.stationary else "an"
        lags, latex = f"{rho} φ(t − 1)", rf"{tex(rho)} \, \phi_{{t-1}}"
        if self.order == 2:
            lags = f"{rho}[1] φ(t − 1) + {rho}[2] φ(t − 2)"
            latex = rf"{tex(rho)}_1 \, \phi_{{t-1}} + {tex(rho)}_2 \, \phi_{{t-2}}"
        words = f"It gives the innovations e of {kind} autoregression over “{self.time}”."
        time = Description(words, f"φ(t) = {lags} + e(t)", rf"\phi_t = {latex} + e_t")
        return [time, *super()._described_options()]


class _Multiplier(Field):
    """One value of variance 1, which each row reads with the weight in a column."""

    def __init__(self, column: str) -> None:
        self.name, self.axes, self._column, self._unit = "", {}, column, Precision.identity(1)

    def precision(self, values: Values) -> Precision:
        return self._unit

    def projector(self, table: pd.DataFrame) -> sparse.csr_array:
        return sparse.csr_array(numeric_column(table, self._column)[:, None])


class _Steps(Field):
    def __init__(self, process: Autoregression) -> None:
        self.name, self.axes, self._process = "", {process.column: process.steps}, process

    def precision(self, values: Values) -> Precision:
        return self._process.precision(values)

    def projector(self, table: pd.DataFrame) -> sparse.csr_array:
        return indicator(self._process.locate(table), self.size)

    def extended(self, table: pd.DataFrame) -> tuple[Field, np.ndarray] | None:
        if (longer := self._process.extended(table)) is None:
            return None
        return _Steps(longer), self._process.times[0] - longer.times[0] + np.arange(self.size)
