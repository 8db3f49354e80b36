"""The precisions of autoregressions, random walks and stationary trends, for `sz.GMRF`."""

from numbers import Integral, Real

import numpy as np
from numpy.typing import ArrayLike

from spatialzoo.arraymath import Array
from spatialzoo.errors import InputError, require_choice, require_count
from spatialzoo.geometry.line_mesh import LineMesh
from spatialzoo.precision import Precision
from spatialzoo.precision.symmetric import fixed_shape
from spatialzoo.priors.precisions.arguments import definite, increasing, parameter
from spatialzoo.priors.precisions.autoregression import Recursion
from spatialzoo.priors.precisions.spde import StationarySpde
from spatialzoo.priors.precisions.walks import unit_walk


def ar_precision(steps: int, rho: Array, *, sd: Array = 1.0, stationary: bool = False) -> Precision:
    """The autoregression x_t = ρ₁ x_(t−1) + ρ₂ x_(t−2) + … + e_t, which starts from zero.

    `ar_precision(steps, rho).kron(precision)` is the autoregression of a whole field.

    Parameters
    ----------
    steps : int
        The number of times, which are evenly spaced.
    rho : float, array or TensorVariable
        A scalar for an AR(1), or one coefficient for each lag. The process may be explosive.
    sd : float or TensorVariable
        The sd of the innovations e.
    stationary : bool
        Start an AR(1) in equilibrium, with the variance sd² / (1 − ρ²). It needs −1 < ρ < 1.

    Returns
    -------
    Precision
        For `sz.GMRF`.
    """
    require_count(1, steps=steps)
    order, bound = max(int(np.prod(fixed_shape(rho))), 1), 1 if stationary else np.inf
    if stationary and order > 1:
        raise InputError("Only an AR(1) can start in equilibrium. Use stationary=False.")
    rho = parameter("rho", rho, -bound, bound, size=order)
    return Recursion(steps, order, stationary).precision(rho).with_sd(parameter("sd", sd))


def random_walk_precision(
    times: int | ArrayLike,
    *,
    sd: Array = 1.0,
    order: int = 1,
    cyclic: bool = False,
    period: float | None = None,
    scaled: bool = True,
) -> Precision:
    """The random walk whose first or second differences are independent.

    It sums to zero. At order 2 it has no linear trend either, unless it is cyclic, so give the
    model a slope in time.

    Parameters
    ----------
    times : int or array
        Increasing times, which may be irregular, or the number of evenly spaced ones.
    sd : float or TensorVariable
        The scale of the walk.
    order : {1, 2}
        Which differences are independent.
    cyclic : bool
        Whether the walk closes on itself.
    period : float, optional
        The length of the cycle. By default it ends one usual step after the last time.
    scaled : bool
        Make the geometric mean of the variances sd² (Sørbye and Rue 2014), as `RandomWalk` does.
        Otherwise `sd` is that of a difference at unit steps.

    Returns
    -------
    Precision
        For `sz.GMRF`, with its constraints.
    """
    require_choice("order", order, (1, 2))
    times = increasing("times", np.arange(int(times)) if isinstance(times, Integral) else times)
    if len(times) <= order:
        raise InputError(f"A walk of order {order} needs at least {order + 1} times.")
    if period is not None and not (
        cyclic and isinstance(period, Real) and np.ptp(times) < period < np.inf
    ):
        raise InputError(
            f"period={period!r} needs cyclic=True, and must exceed the span of the times, "
            f"{np.ptp(times):g}."
        )
    if cyclic and period is None:
        period = np.ptp(times) + np.median(np.diff(times))
    walk = unit_walk(times, order=order, period=period, scaled=scaled)
    return walk.precision.with_sd(parameter("sd", sd)).within(walk.constraints)


def series_precision(
    times: ArrayLike, range: Array, *, sd: Array = 1.0, kind: str = "car"
) -> Precision:
    """The stationary Matérn trend of `Series`, whose variance is sd² at every time, the ends too.

    Parameters
    ----------
    times : array
        Increasing times, which may be irregular.
    range : float or TensorVariable
        In the units of the times. The correlation there is about 0.14.
    sd : float or TensorVariable
        The marginal sd.
    kind : {"car", "sar"}
        Rough, with the correlation exp(−2 lag / range), or close to the smoothness 3/2.

    Returns
    -------
    Precision
        For `sz.GMRF`.
    """
    require_choice("kind", kind, ("car", "sar"))
    line = StationarySpde(LineMesh([increasing("times", times)]), 1 if kind == "car" else 2)
    kappa, tau = line.spde.kappa_and_tau(parameter("range", range), parameter("sd", sd))
    return definite(line.precision(kappa).with_sd(1 / tau), 'Use a shorter range, or "car".')
