"""The interaction of two terms."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spatialzoo.errors import InputError
from spatialzoo.precision import Precision
from spatialzoo.priors.hyperpriors.parameters import Parameters
from spatialzoo.priors.terms.mesh_field import MeshField
from spatialzoo.priors.terms.options import TermWithTime
from spatialzoo.priors.terms.presentation import Context, Description, Layout, joined, tex
from spatialzoo.priors.terms.product import Product
from spatialzoo.priors.terms.scale import Scale, declare_scale, scaled
from spatialzoo.priors.terms.term import Field, Term, indicator
from spatialzoo.structure import Axes, Values


@dataclass(frozen=True)
class Interaction(TermWithTime):
    """A field over the values of two terms together, with the precision Q₁ ⊗ Q₂ / sd².

    Each part has the sd 1, and its constraints hold at every value of the other. Knorr-Held's
    types I to IV pair `IID` or an "icar" `Areal` over the areas with `IID` or `RandomWalk` over
    time. The main effects are not included, so list them as terms too.

    Reported are `<name>` and `<name>_sd`. Any other parameter of a part has `<name>_` and its stem
    in front, as in `interaction_field_range`. Several responses share the field, unless a part
    is `Areal`: then each has its own, and `<name>_cov` takes the place of sd².

    Parameters
    ----------
    first, second : Term
        The two parts, each of one field. So a BYM, which has two, cannot be a part.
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
    name : str
        The stem of its variables.

    References
    ----------
    Knorr-Held, L. (2000). Bayesian modelling of inseparable space-time variation in disease risk.
    Statistics in Medicine 19, 2555-2567.

    Examples
    --------
    >>> import spatialzoo as sz
    >>> type_2 = sz.priors.Interaction(sz.priors.IID("county"), sz.priors.RandomWalk("year"))
    """

    first: Term
    second: Term
    _: KW_ONLY
    name: str = "interaction"

    def __post_init__(self) -> None:
        for part in (self.first, self.second):
            if not (isinstance(part, Term) and hasattr(part, "name")):
                raise InputError(
                    'An interaction needs two terms, such as sz.priors.IID("year"), but one of '
                    f"its parts is a {type(part).__name__}."
                )

    def _parts(self) -> list[Any]:
        """Under names that leave theirs to the main effects."""
        parts: list[Any] = [self.first, self.second]
        return [replace(part, name=f"{self.name}_{part.stem}") for part in parts]

    @property
    def has_field_by_response(self) -> bool:  # type: ignore[override]
        return self.first.has_field_by_response or self.second.has_field_by_response

    def bind(self, data: pd.DataFrame, parameters: Parameters) -> Sequence[Field]:
        return self.bind_rows(data, np.ones(len(data), bool), parameters)

    def refuse_slips(self, data: pd.DataFrame) -> None:
        self.first.refuse_slips(data)
        self.second.refuse_slips(data)

    def plain_fields(
        self, data: pd.DataFrame, observed: np.ndarray, parameters: Parameters
    ) -> Sequence[Field]:
        factors: list[Field] = []
        for part in self._parts():
            with parameters.of_unit_field(f"{part.stem}_sd"):
                fields = part.bind_rows(data, observed, parameters)
                if len(fields) != 1:
                    raise InputError(
                        f"Each part of {self.name!r} must be one field, but its "
                        f'{type(part).__name__} has {len(fields)}. For an Areal, use kind="icar" '
                        'or "leroux".'
                    )
            factors += fields[0].factors
        by_response = parameters.response_axis if self.has_field_by_response else {}
        if by_response and any(isinstance(factor, MeshField) for factor in factors):
            raise InputError(
                f"With several responses, {self.name!r} cannot pair areas with a field on a mesh. "
                "Fit one response at a time."
            )
        size = _Size(declare_scale(parameters, self.name, shared=not by_response), by_response)
        # The size goes on a small factor where it can, which spares a product of the full size.
        factors = [*factors, size] if by_response else [size, *factors]
        return [Product(self.name, factors, data[observed])]

    def resolved(self, fields: Sequence[Field]) -> Term:
        first, second = (
            replace(part.resolved(fields), name=given.name)  # type: ignore[attr-defined]
            for part, given in zip(self._parts(), (self.first, self.second), strict=True)
        )
        return replace(self, first=first, second=second)

    def plain_layout(self, context: Context) -> Layout:
        return joined(part.layout(context) for part in (self.first, self.second))

    def columns(self) -> list[str]:
        return self.first.columns() + self.second.columns() + super().columns()

    def plain_description(self, context: Context) -> Description:
        first, second = (
            part.description(context._replace(by_response=False)) for part in self._parts()
        )
        sd = f"{self.name}_sd"
        words = (
            f"“{self.name}” is the interaction of two fields, whose precisions at an sd of 1 are "
            f"Q₁ and Q₂. First: {first.words} Second: {second.words}"
        )
        if context.by_response and self.has_field_by_response:
            words += f" The responses' covariance “{self.name}_cov” takes the place of sd²."
        return Description(
            words,
            f"{self.name} ~ N(0, {sd}² (Q₁ ⊗ Q₂)⁻¹)",
            rf"{tex(self.name)} \sim N(0, {tex(sd)}^2 (Q_1 \otimes Q_2)^{{-1}})",
        )


class _Size(Field):
    """One value, or one for each response, that every row reads."""

    def __init__(self, scale: Scale, response_axis: Axes) -> None:
        self.name, self.axes = "", response_axis
        self._scale, self._unit = scale, Precision.identity(1)

    def precision(self, values: Values) -> Precision:
        return scaled(self._unit, self._scale(values))

    def projector(self, table: pd.DataFrame) -> sparse.csr_array:
        return indicator(np.zeros(len(table), int), 1)
