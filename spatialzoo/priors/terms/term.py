"""The contract between a latent term and the rest of the package.

A `Term` is what a user writes: names of columns, and options. Bound to a table it gives `Field`s.
A field's precision is the one definition that density, draws, engines and prediction all use.

Only the rows with a response define a field. Any other row, whether left blank in the fit or
predicted later, extends the field in a way that leaves the distribution of its values unchanged.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from spatialzoo.columns import TimeScale
from spatialzoo.precision import Precision
from spatialzoo.precision.constraints import Constraints
from spatialzoo.priors.hyperpriors.parameters import Parameters, shape_of
from spatialzoo.priors.terms.presentation import (
    Context,
    Description,
    Layout,
    Picture,
    Ranking,
    tex,
    values_picture,
)
from spatialzoo.structure import Axes, Cautions, Values

if TYPE_CHECKING:
    from spatialzoo.priors.terms.product import OtherFactors


class MeshCorrection(NamedTuple):
    """What gives an interpolated field its true variance at each row of a table.

    Its deviation from the posterior mean is multiplied by `shrink`. Then it gains noise whose sd is
    `lost` times `sd` of the hyperparameters, and which the rows of one `place` share.
    """

    shrink: np.ndarray
    lost: np.ndarray
    place: np.ndarray
    sd: Callable[[Values], np.ndarray]

    def apply(
        self, x: np.ndarray, mean: np.ndarray | float, values: Values, noise: np.ndarray | float
    ) -> np.ndarray:
        """`x` and `mean` are rows × responses, and `noise` is standard normal."""
        added = self.lost * self.sd(values) * noise
        return mean + self.shrink[:, None] * (x - mean) + added[:, None]


class Field(ABC):
    """A Gaussian vector of mean zero that adds to the linear predictor.

    Its values lie in row-major order over `axes`. If the last axis is "response", each response
    has its own values; otherwise all responses share them. Write `precision` and `projector`.

    Attributes
    ----------
    name : str
        The name of its variable in the posterior.
    axes : dict of str to pandas.Index
        The labels of each of its dims.
    constraints : Constraints, optional
        Sums, or other linear functions, of its values that are held at zero.
    """

    name: str
    axes: Axes
    constraints: Constraints | None = None

    @property
    def size(self) -> int:
        return int(np.prod(shape_of(self.axes)))

    @property
    def factors(self) -> "Sequence[Field]":
        """The fields whose product it is, if its term has options, and otherwise itself alone."""
        return [self]

    @abstractmethod
    def precision(self, values: Values) -> Precision:
        """Written with `arraymath`, for numbers and variables alike, and always on one pattern."""

    @abstractmethod
    def projector(self, table: pd.DataFrame) -> sparse.csr_array:
        """Each row's weights on the field's values, leaving out any "response" axis."""

    def precision_after(self, outer: Precision, values: Values) -> Precision:
        """The Kronecker product of another precision with its own, for a field with options."""
        return outer.kron(Precision(*self.precision(values)))

    def extended(self, table: pd.DataFrame) -> "tuple[Field, np.ndarray] | None":
        """If these rows need new values: a larger field, and the place in it of each old value."""
        return None

    def covering(self, table: pd.DataFrame) -> "Field":
        """The field to fit, with values for the blank rows of this table too."""
        larger = self.extended(table)
        return self if larger is None else larger[0]

    def mesh_correction(
        self, table: pd.DataFrame, draws: Iterable[Values]
    ) -> MeshCorrection | None:
        """If interpolation distorts the variance at these rows, on average over the draws."""
        return None

    def mesh_correction_as_factor(
        self, table: pd.DataFrame, draws: Iterable[Values], others: "OtherFactors"
    ) -> MeshCorrection | None:
        """The same for a product of this field with others."""
        return None

    def neighbours(self, table: pd.DataFrame) -> tuple[sparse.csr_array, np.ndarray] | None:
        """The weights between sites whose residuals might be alike, and each row's site."""
        return None

    def coordinates(self) -> dict[str, tuple[str, Any]]:
        """More coordinates for results, such as the position of each node: (dim, values)."""
        return {}

    def cautions(self, values: Values) -> Cautions:
        """What a user should be told, given the hyperparameters' posterior medians."""
        return {}


class Term(ABC):
    """A latent term, as a frozen dataclass of plain values, graphs and meshes.

    Write `bind`, and name the columns in `column_options`. The other methods have defaults, and
    tell `sz.describe` and the report more. Every term takes `name`, the stem of its variables.

    Attributes
    ----------
    column_options : tuple of str
        Those of its arguments that hold the name of a column, or several names.
    saved_as : mapping of str to type
        The type that a saved fit must hold for each argument that could also be a file's path, so
        that loading opens no other file. The saved form is the dataclass's arguments.
    """

    column_options: ClassVar[tuple[str, ...]] = ()
    saved_as: ClassVar[Mapping[str, type]] = {}
    has_field_by_response: ClassVar[bool] = False  # or else several responses share one

    @property
    def stem(self) -> str:
        """Its `name`, or the one that it takes by default."""
        return getattr(self, "name", None) or type(self).__name__.lower()

    @abstractmethod
    def bind(self, data: pd.DataFrame, parameters: Parameters) -> Sequence[Field]:
        """Check the columns, declare the hyperparameters, and give the fields."""

    def bind_rows(
        self, data: pd.DataFrame, observed: np.ndarray, parameters: Parameters
    ) -> Sequence[Field]:
        """The fields for a table in which only the rows marked in `observed` have a response."""
        if observed.all():
            return self.bind(data, parameters)
        return [field.covering(data) for field in self.bind(data[observed], parameters)]

    def refuse_slips(self, data: pd.DataFrame) -> None:  # noqa: B027
        """Refuse data that it could fit, but that look like a mistake. A saved fit is spared."""

    def resolved(self, fields: Sequence[Field]) -> "Term":
        """This term with the defaults written out that its fields, among these, were given."""
        return self

    def columns(self) -> list[str]:
        """The columns that it reads."""
        names: list[Any] = []
        for option in self.column_options:
            given = getattr(self, option)
            names += given if isinstance(given, list | tuple | dict) else [given]
        return [name for name in names if isinstance(name, str)]

    def description(self, context: Context) -> Description:
        """The term in words, in plain symbols and in LaTeX."""
        names = [field.name for field in context.fields]
        return Description(
            f"There is a term of the author's own, {type(self).__name__}.",
            "\n".join(f"{name} ~ N(0, Q⁻¹)" for name in names),
            "\n".join(rf"{tex(name)} \sim N(0, Q^{{-1}})" for name in names),
        )

    def layout(self, context: Context) -> Layout:
        """Where it places the rows, for the report's map. By default, nowhere."""
        return Layout()

    def pictures(self, context: Context) -> list[Picture]:
        """Its pictures in the report. By default, the values of each of its fields."""
        return [values_picture(field) for field in context.fields]

    def ranking(self, context: Context) -> Ranking | None:
        """The list of places to act on that it offers, if any."""
        return None


def time_labels(clock: TimeScale, times: np.ndarray) -> pd.Index:
    """The labels of an axis of times: dates, or whole numbers where they can be."""
    return clock.labels(times.astype(np.int64) if np.array_equal(times, np.rint(times)) else times)


def indicator(indices: np.ndarray, size: int) -> sparse.csr_array:
    """The projector for rows that each read one value of a field.

    Parameters
    ----------
    indices : numpy.ndarray
        For each row, the index of the value that it reads.
    size : int
        The number of the field's values.

    Returns
    -------
    scipy.sparse.csr_array
        A matrix with a single 1 in each row.
    """
    count = len(indices)
    return sparse.csr_array((np.ones(count), indices, np.arange(count + 1)), (count, size))
