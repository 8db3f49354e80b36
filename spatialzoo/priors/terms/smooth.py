"""A penalised smooth function of a covariate."""

from dataclasses import KW_ONLY, dataclass
from numbers import Integral

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.interpolate import BSpline

from spatialzoo import arraymath as am
from spatialzoo.columns import numeric_column
from spatialzoo.errors import InputError
from spatialzoo.geometry.outliers import warn_if_far, warn_of_strays
from spatialzoo.precision import Precision, Symmetric
from spatialzoo.priors.hyperpriors.parameters import Parameters
from spatialzoo.priors.terms.options import TermWithTime
from spatialzoo.priors.terms.presentation import Context, Description, Picture, tex
from spatialzoo.priors.terms.term import Field
from spatialzoo.structure import Values

SLOPE_SPREADS = 2.5  # the prior sd of the linear part, as for a coefficient
MOST_KNOTS = 200  # every row reads every basis function


@dataclass(frozen=True)
class Smooth(TermWithTime):
    """A natural cubic spline f of a covariate, with a prior ∝ exp(−c ∫ f''² / 2 sd²).

    Over the rows with a response, f sums to zero, and c makes sd² the mean variance of its
    departure from a straight line. The line is included, with a wide prior like a coefficient's, so
    the covariate need not be in the formula. Beyond the data, f continues straight.

    Reported are `<name>_sd`, in the units of the linear predictor, and `<name>`: the coefficients
    of the basis, of which the first is the line's slope for one sd of the covariate.

    Parameters
    ----------
    covariate : str
        The numeric column.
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
    k : int
        The number of knots, which lie at quantiles of the covariate's distinct values, or at all
        those if there are fewer. It only limits how much f can bend, which the data decide.
    name : str, optional
        The stem of its variables: by default `<covariate>_smooth`, or `<covariate>_<by>_smooth`.

    References
    ----------
    Wood, S. N. (2017). Generalized Additive Models: An Introduction with R, 2nd edition. CRC Press.

    Examples
    --------
    >>> import spatialzoo as sz
    >>> depth = sz.priors.Smooth("depth", k=20)
    """

    covariate: str
    _: KW_ONLY
    k: int = 10
    name: str | None = None

    column_options = ("covariate",)

    @property
    def stem(self) -> str:
        return self.name or "_".join(map(str, filter(None, [self.covariate, self.by, "smooth"])))

    def bind(self, data: pd.DataFrame, parameters: Parameters) -> list[Field]:
        if not (isinstance(self.k, Integral) and 3 <= self.k <= MOST_KNOTS):
            raise InputError(f"k={self.k!r} must be a whole number of knots, 3 to {MOST_KNOTS}.")
        x = numeric_column(data, self.covariate)
        distinct = np.unique(x)
        distinct = distinct[np.diff(distinct, prepend=-np.inf) > 1e-9 * np.ptp(x)]
        if len(distinct) < 3:
            raise InputError(
                f"Column {self.covariate!r} needs three different values for a smooth. Put it in "
                "the formula as a plain covariate."
            )
        warn_of_strays(data, x, f"Column {self.covariate!r} is")
        knots = np.quantile(distinct, np.linspace(0, 1, min(self.k, len(distinct))))
        parameters.add(f"{self.stem}_sd", parameters.default_sd())
        return [_SmoothField(self, x, knots, SLOPE_SPREADS * np.max(parameters.spread))]

    def plain_description(self, context: Context) -> Description:
        sd = f"{self.stem}_sd"
        return Description(
            f"“{self.stem}” is a smooth function f of “{self.covariate}”: a cubic spline whose "
            "curvature is penalised, and whose linear part has a wide normal prior.",
            f"p(f) ∝ exp(−c ∫ f''² / (2 {sd}²))",
            rf"p(f) \propto \exp(-c \int (f^{{\prime\prime}})^2 / (2 \, {tex(sd)}^2))",
        )

    def plain_pictures(self, context: Context) -> list[Picture]:
        caption = f"The effect of “{self.covariate}”."
        return [Picture(caption, "plot_effect", {"covariate": self.covariate})]


class _SmoothField(Field):
    """The values are the slope and then, each in its own unit, f'' at the inner knots.

    f'' is linear between knots and zero outside them, so ∫ f''² has a tridiagonal matrix.
    """

    def __init__(self, term: Smooth, x: np.ndarray, knots: np.ndarray, slope_sd: float) -> None:
        self.name, self.axes = term.stem, {"basis": pd.RangeIndex(len(knots) - 1)}
        self._column, self._slope_sd = term.covariate, slope_sd
        self._knots, self._centre, self._unit = knots, x.mean(), x.std()
        at, z = (knots - self._centre) / self._unit, (x - self._centre) / self._unit
        lengths = np.diff(at)
        sizes = np.sqrt((lengths[:-1] + lengths[1:]) / 3)
        hats = BSpline(np.r_[at[0], at, at[-1]], np.eye(len(at))[:, 1:-1] / sizes, 1)
        self._spline, self._ends = hats.antiderivative(2), at[[0, -1]]
        beside = lengths[1:-1] / 6 / (sizes[:-1] * sizes[1:])
        penalty = np.eye(len(sizes)) + np.diag(beside, 1) + np.diag(beside, -1)
        bends = self._bends(z)
        self._line = np.array([bends.mean(axis=0), z @ bends / len(z)])
        bends = bends - self._line[0] - np.outer(z, self._line[1])
        self._norm = np.sqrt(np.trace(np.linalg.solve(penalty, bends.T @ bends)) / len(z))
        self._penalty = Symmetric.from_sparse(
            sparse.block_diag([[[0.0]], sparse.csr_array(penalty)])
        )
        self._slope = np.eye(1, len(self._penalty.pattern))[0] / slope_sd**2
        self._log_det = np.linalg.slogdet(penalty)[1] - 2 * np.log(slope_sd)

    def _bends(self, z: np.ndarray) -> np.ndarray:
        inside = z.clip(*self._ends)
        return self._spline(inside) + (z - inside)[:, None] * self._spline(inside, 1)

    def precision(self, values: Values) -> Precision:
        sd, penalty = values[f"{self.name}_sd"], self._penalty
        matrix = Symmetric(penalty.pattern, penalty.values / sd**2 + self._slope)
        return Precision(matrix, self._log_det - 2 * (self.size - 1) * am.log(sd))

    def projector(self, table: pd.DataFrame) -> sparse.csr_array:
        z = (numeric_column(table, self._column) - self._centre) / self._unit
        bends = self._bends(z) - self._line[0] - np.outer(z, self._line[1])
        return sparse.csr_array(np.column_stack([z, bends / self._norm]))

    def extended(self, table: pd.DataFrame) -> None:
        x = numeric_column(table, self._column)
        warn_if_far(table, x, self._knots, f"Column {self._column!r} is")
