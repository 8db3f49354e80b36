"""Random walks of first and second order in time."""

from dataclasses import KW_ONLY, dataclass
from numbers import Real

import numpy as np
import pandas as pd
from scipy import sparse

from spatialzoo.columns import TimeScale, refuse_rows, time_scale
from spatialzoo.errors import InputError, listing, require_choice, warn
from spatialzoo.geometry.outliers import warn_if_far, warn_of_strays
from spatialzoo.geometry.time_nodes import filled, spaced, usual_step
from spatialzoo.precision import Precision
from spatialzoo.priors.hyperpriors.constructors import pc_sd
from spatialzoo.priors.hyperpriors.parameters import Parameters
from spatialzoo.priors.precisions.walks import MOST_STEPS, unit_walk
from spatialzoo.priors.terms.options import TermWithOptions
from spatialzoo.priors.terms.presentation import (
    Context,
    Description,
    Layout,
    Picture,
    tex,
    values_picture,
)
from spatialzoo.priors.terms.term import Field, indicator, time_labels
from spatialzoo.structure import Values

SAME_TIME = 1e-9  # times closer than this share of their span differ only by rounding
CLOSEST_NODES = 1 / 4  # in steps, at order 2; a much shorter step would cost accuracy


@dataclass(frozen=True)
class RandomWalk(TermWithOptions):
    """An effect for each time, whose steps or whose changes of slope are independent.

    By its order, the walk is::

        order 1:  f(t) − f(s) ~ N(0, c sd² |t − s|)
        order 2:  f(t + h) − 2 f(t) + f(t − h) ~ N(0, c sd² h³)

    Over the times with a response, the effects sum to zero. At order 2 they have no linear trend
    either, unless they are cyclic, so put the time in the formula too. That walk has a node at each
    time and fills gaps at the usual step h. It is straight between nodes, and a time within h / 4
    of the node before gets none of its own. Reported are `<name>_effect` and `<name>_sd`.

    Parameters
    ----------
    time : str
        The column of numbers or dates, which may be irregular. Dates count in days. It is the
        walk's own axis, and not an autoregression's.
    by : str, optional
        A numeric column that multiplies it, which makes it a varying slope.
    replicate : str, optional
        A column whose every value has an independent copy, with the same parameters.
    order : int
        1 for a rough walk, or 2 for a smooth one.
    scaled : bool
        Choose c so that the geometric mean of the effects' variances is sd². Otherwise c = 1.
    cyclic : bool
        Whether the walk closes on itself.
    period : float, optional
        The length of the cycle. By default it ends one usual step past the last time with a
        response, which gives 24 for the hours 1 to 24.
    name : str
        The stem of its variables.

    References
    ----------
    Lindgren, F. and Rue, H. (2008). On the second-order random walk model for irregular locations.
    Scandinavian Journal of Statistics 35, 691-700.

    Sørbye, S. H. and Rue, H. (2014). Scaling intrinsic Gaussian Markov random field priors in
    spatial modelling. Spatial Statistics 8, 39-51.

    Examples
    --------
    >>> import spatialzoo as sz
    >>> season = sz.priors.RandomWalk("day", order=2, cyclic=True, period=365, name="season")
    """

    time: str
    _: KW_ONLY
    order: int = 1
    scaled: bool = True
    cyclic: bool = False
    period: float | None = None
    name: str = "time"

    column_options = ("time",)

    def bind(self, data: pd.DataFrame, parameters: Parameters) -> list[Field]:
        require_choice("order", self.order, (1, 2))
        clock = time_scale(data, self.time)
        times, period = np.unique(at_rows := clock.read(data)), self.period
        warn_of_strays(data, at_rows, f"Column {self.time!r} is")
        if period is not None and not (self.cyclic and isinstance(period, Real)):
            raise InputError(f"period={period!r} must be a number, and needs cyclic=True.")
        if period is not None and not 0 < period < np.inf:
            raise InputError(f"period={period!r} must be above zero, in the units of the times.")
        if self.cyclic and period is None and len(times) > 1:
            distinct = _distinct(times, SAME_TIME * np.ptp(times))
            period = np.ptp(times) + np.median(np.diff(distinct))
        rounding = 1e-14 * np.abs(times).max()
        times = _folded(times, times[0], period)
        nodes = _distinct(times, SAME_TIME * (period or np.ptp(times)))
        if len(nodes) < 2:
            raise InputError(f"Column {self.time!r} needs at least two different times.")
        merged = len(_distinct(times, max(rounding, 1e-12 * np.ptp(times)))[len(nodes) :])
        if merged and self.order == 1:
            warn(
                f"{merged:,} times in {self.time!r} differ from another by under {SAME_TIME:g} of "
                "their span, and share its effect. Round the times to choose for yourself."
            )
        form = _SecondOrderField if self.order == 2 else _WalkField
        field = form.through(self, clock, nodes, period)
        unit = 1.0 if self.scaled else np.sqrt(field.walk.scale)
        parameters.add(f"{self.name}_sd", pc_sd(2 * np.max(parameters.spread) / unit))
        return [field]

    def plain_description(self, context: Context) -> Description:
        closing, sd = ", which closes on itself" * self.cyclic, f"{self.name}_sd"
        kind, c = " of second order" * (self.order == 2), "c " * self.scaled
        words, variance = f"There is a random walk{kind} over “{self.time}”{closing}.", c + sd
        latex = r"c \, " * self.scaled + tex(sd)
        if self.order == 1:
            return Description(
                words,
                f"f(t) − f(s) ~ N(0, {variance}² |t − s|)",
                rf"f(t) - f(s) \sim N(0, {latex}^2 |t - s|)",
            )
        return Description(
            words + " It has no linear trend, which is left to the formula." * (not self.cyclic),
            f"f(t + h) − 2 f(t) + f(t − h) ~ N(0, {variance}² h³)",
            rf"f(t + h) - 2 f(t) + f(t - h) \sim N(0, {latex}^2 h^3)",
        )

    def plain_layout(self, context: Context) -> Layout:
        return Layout(time=self.time)

    def plain_pictures(self, context: Context) -> list[Picture]:
        return [values_picture(field, along_axis=True) for field in context.fields]


def _folded(times: np.ndarray, first: float, period: float | None) -> np.ndarray:
    if period is None:
        return times
    return times - period * np.floor((times - first) / period + SAME_TIME)


def _distinct(times: np.ndarray, tolerance: float) -> np.ndarray:
    return spaced(np.unique(times), tolerance)


class _WalkField(Field):
    def __init__(
        self,
        term: RandomWalk,
        clock: TimeScale,
        nodes: np.ndarray,
        period: float | None,
        fitted: np.ndarray,
        scale: float | None = None,
    ) -> None:
        self.name, self._term = f"{term.name}_effect", term
        self._clock, self._nodes, self._period, self._fitted = clock, nodes, period, fitted
        self.axes = {term.time: time_labels(clock, nodes)}
        self._tolerance = SAME_TIME * (period or np.ptp(fitted))
        # New times join neither the constraint nor the scaling, so fitted ones keep their prior.
        self.walk = unit_walk(
            nodes,
            order=term.order,
            period=period,
            scaled=term.scaled,
            fitted=np.isin(nodes, fitted),
            scale=scale,
        )
        self.constraints = self.walk.constraints

    @classmethod
    def through(
        cls, term: RandomWalk, clock: TimeScale, times: np.ndarray, period: float | None
    ) -> "_WalkField":
        """The field for these distinct times with a response."""
        return cls(term, clock, times, period, times)

    def _with_nodes(self, nodes: np.ndarray) -> tuple[Field, np.ndarray]:
        same = self._period, self._fitted, self.walk.scale
        return type(self)(self._term, self._clock, nodes, *same), nodes.searchsorted(self._nodes)

    def precision(self, values: Values) -> Precision:
        return self.walk.precision.with_sd(values[f"{self._term.name}_sd"])

    def _find(self, table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """Each row's time within the cycle, and its node or −1."""
        times = _folded(self._clock.read(table), self._nodes[0], self._period)
        nodes = pd.Index(self._nodes)
        return times, nodes.get_indexer(times, method="nearest", tolerance=2 * self._tolerance)

    def projector(self, table: pd.DataFrame) -> sparse.csr_array:
        return indicator(self._find(table)[1], self.size)

    def extended(self, table: pd.DataFrame) -> tuple[Field, np.ndarray] | None:
        times, node = self._find(table)
        if (node >= 0).all():
            return None
        if self._period is None:
            warn_if_far(table, times, self._nodes, f"Column {self._term.time!r} is")
        return self._with_nodes(
            np.union1d(self._nodes, _distinct(times[node < 0], self._tolerance))
        )

    def covering(self, table: pd.DataFrame) -> Field:
        wrapped = self._find(table)[0] != self._clock.read(table)
        if self._term.period is None and wrapped.any():
            warn(
                f"The times with a response give {self._term.time!r} a cycle of {self._period:g}, "
                f"so the blank rows {listing(table.index[wrapped])} wrap round to other times. "
                "Give `period` if the cycle is longer."
            )
        return super().covering(table)


class _SecondOrderField(_WalkField):
    """A node between two others would change their prior, so new times there are interpolated."""

    @classmethod
    def through(
        cls, term: RandomWalk, clock: TimeScale, times: np.ndarray, period: float | None
    ) -> _WalkField:
        ends, step = times if period is None else np.r_[times, times[0] + period], usual_step(times)
        kept = np.r_[spaced(ends, CLOSEST_NODES * step)[:-1], ends[-1]]
        last = None if period is None else -1  # which is the first again
        if len(kept[:last]) < 3:
            raise InputError(
                f"Column {term.time!r} needs at least three times, well apart, for a walk of "
                "second order."
            )
        return cls(term, clock, filled(kept, step)[:last], period, kept[:last])

    def projector(self, table: pd.DataFrame) -> sparse.csr_array:
        times, nodes = self._find(table)[0], self._nodes
        ends = nodes if self._period is None else np.r_[nodes, nodes[0] + self._period]
        left = (ends.searchsorted(times, "right") - 1).clip(0, len(ends) - 2)
        share = sparse.diags_array((times - ends[left]) / np.diff(ends)[left])
        start = indicator(left, self.size)
        return sparse.csr_array(
            start + share @ (indicator((left + 1) % self.size, self.size) - start)
        )

    def extended(self, table: pd.DataFrame) -> tuple[Field, np.ndarray] | None:
        times, nodes, step = self._clock.read(table), self._nodes, usual_step(self._fitted)
        beyond = np.ceil((np.array([nodes[0] - times, times - nodes[-1]]) - self._tolerance) / step)
        if self._period is not None or beyond.max() <= 0:
            return None
        subject = f"Column {self._term.time!r} is"
        problem = f"{subject} over {MOST_STEPS:,} steps from the data"
        refuse_rows(table, beyond.max(axis=0) > MOST_STEPS, problem, "Check its units.")
        warn_if_far(table, times, nodes, subject)
        before, after = (step * np.arange(1, count + 1) for count in beyond.max(axis=1))
        return self._with_nodes(np.r_[nodes[0] - before[::-1], nodes, nodes[-1] + after])
