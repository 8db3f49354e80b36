"""The latent Gaussian structure, which is all that the engines, scores and checks know of a model.

    θ ~ p(θ),   xₖ | θ ~ N(0, Qₖ(θ)⁻¹),   η = c(θ) + A(θ) x,   yᵢ | η, θ ~ p(yᵢ | ηᵢ, θ)

θ is a vector free of bounds, x holds the Gaussian vectors end to end, and A is sparse. Where each
observation has several predictors, η holds the first of every observation, then the second.
`composition` fills this in from a formula and terms, and `recognition` from any PyMC graph.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from spatialzoo.arraymath import Array
from spatialzoo.likelihood import Likelihood
from spatialzoo.precision import Precision
from spatialzoo.precision.constraints import Constraints

type Values = dict[str, Array]  # by name
type Axes = dict[str, pd.Index]  # each dim's labels, in order
type Cautions = dict[str, list[str]]  # for each check that applies, its messages if it fails


class GaussianVector(NamedTuple):
    name: str
    size: int
    constraints: Constraints | None = None
    shared: bool = False  # short, and read by many observations, as coefficients are


class Observations(NamedTuple):
    data: xr.Dataset  # the group observed_data, whose variables lie end to end in `labels`
    labels: pd.Index
    responses: Sequence[str]
    response: np.ndarray  # the number of each observation's response
    table: pd.DataFrame | None = None  # the row of the user's table for each, if there is one


class Reported(NamedTuple):
    """A variable of the posterior."""

    axes: Axes
    is_field: bool


class Given(NamedTuple):
    """What follows from θ alone."""

    values: Values  # whatever `Structure.report` needs
    log_prior: Array  # of θ
    precisions: Sequence[Precision]
    offset: Array  # c
    design: Array | None  # the values of A, in the order of `Structure.design`, if they vary
    likelihood: Likelihood


class Structure(ABC):
    title: str
    theta_labels: Sequence[str]
    vectors: Sequence[GaussianVector]  # the shared ones first
    design: sparse.csr_array  # A; if its values vary, they are those at some θ
    observations: Observations
    reported: dict[str, Reported]
    coordinates: dict[str, Any]  # more of them for the posterior, such as the places of nodes
    improper: Sequence[str] = ()  # hyperparameters whose prior makes the posterior improper
    has_proper_priors: bool = True
    has_little_noise: bool = False  # whether a Gaussian response's sd is held close to zero

    @abstractmethod
    def given(self, theta: Array) -> Given:
        """For a θ of numbers, or for a PyTensor vector."""

    @abstractmethod
    def report(self, given: Given, x: np.ndarray) -> Values:
        """The value of each reported variable."""

    @abstractmethod
    def theta_of(self, values: Values) -> np.ndarray:
        """The reverse of `report`, for θ."""

    @abstractmethod
    def latent_of(self, values: Values) -> np.ndarray:
        """The reverse of `report`, for x."""

    @abstractmethod
    def starts(self, count: int, rng: np.random.Generator) -> list[np.ndarray]:
        """At least so many θ from which to search for modes. The first is central, and fixed."""

    def prior_modes(self) -> np.ndarray:
        """For each coordinate of θ, where its prior may make a second mode, or else NaN."""
        return np.full(len(self.theta_labels), np.nan)

    def require_fittable(self) -> None:  # noqa: B027 (most have nothing to refuse)
        """Refuse data that no engine can fit."""

    # The rest is for the checks, which skip what a structure cannot tell them.

    def marginal_priors(self) -> dict[str, Any]:
        """The `Prior` of each parameter that has a known one, by its label in `sz.summary`."""
        return {}

    def fixed(self) -> dict[str, float]:
        """The hyperparameters that the user has fixed, by label."""
        return {}

    def moved(self, values: Values, label: str, step: float) -> Given:
        """At these values, with one hyperparameter moved on its free scale, and with no prior."""
        theta = self.theta_of(values) + step * (np.array(self.theta_labels) == label)
        return self.given(theta)._replace(log_prior=0.0)

    def cautions(self, values: Values) -> Cautions:
        """What a user should be told, given the parameters' posterior medians."""
        return {}

    def neighbours(self) -> tuple[sparse.csr_array, np.ndarray] | None:
        """The weights between the nodes that should be alike, and each observation's node."""
        return None

    def fitted(self, values: Values) -> dict[str, xr.DataArray]:
        """Anything to show beside the mode, such as each row's mean."""
        return {}

    def eta(self, given: Given, x: np.ndarray) -> np.ndarray:
        return given.offset + self.design_at(given) @ x

    def design_at(self, given: Given) -> sparse.csr_array:
        own = self.design
        return (
            own
            if given.design is None
            else sparse.csr_array((given.design, own.indices, own.indptr), own.shape)
        )

    @property
    def start(self) -> np.ndarray:
        return self.starts(1, np.random.default_rng(0))[0]
