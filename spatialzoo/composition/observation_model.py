"""From the families of a model's responses to the likelihood of any of its cells."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import pandas as pd

from spatialzoo.columns import refuse_rows
from spatialzoo.composition.formula_parts import RowValues
from spatialzoo.errors import InputError, listing
from spatialzoo.families import Family, as_family
from spatialzoo.families.censored import Censored
from spatialzoo.families.mixed import Mixed
from spatialzoo.families.varying import LINKS, Link, Varying
from spatialzoo.families.weighted import Weighted
from spatialzoo.likelihood import Likelihood, join
from spatialzoo.priors.hyperpriors.constructors import pc_sd
from spatialzoo.priors.hyperpriors.parameters import POSITIVE, Parameters
from spatialzoo.priors.hyperpriors.prior import Prior
from spatialzoo.structure import Values

type Families = str | Family | Mapping[str, str | Family]


def fitted_family(given: Families, responses: pd.DataFrame) -> Family:
    """One family for all the responses, or else a `Mixed` one."""
    names = list(responses.columns)
    chosen = given if isinstance(given, Mapping) else dict.fromkeys(names, given)
    if set(chosen) != set(names):
        raise InputError(
            f"`family` names {listing(chosen, 12)}, and the responses are {listing(names, 12)}. "
            "Give one family for each."
        )
    families = []
    for name in names:
        family = as_family(chosen[name])
        families.append(family.fitted_to(responses[name]) if responses[name].count() else family)
    return families[0] if all(each is families[0] for each in families) else Mixed(families)


@dataclass(frozen=True, eq=False)
class _Block:
    """The responses that share a family."""

    prefix: str  # of its hyperparameters' names
    true: Family  # of a new response
    recorded: Family  # of an observation, which may be censored or weighted


class ObservationModel:
    """It declares the families' hyperparameters, but for those named in `varying`."""

    def __init__(
        self,
        family: Family,
        responses: Sequence[str],
        varying: Sequence[str],
        of_response: Collection[str],
        parameters: Parameters,
    ) -> None:
        self.links: dict[str, Link] = {}
        self.centres = {name: np.zeros(len(responses)) for name in varying}
        self.blocks, shared = list[_Block](), family.for_response(0) is family
        for k, response in enumerate(responses[:1] if shared else responses):
            own, prefix = family.for_response(k), "" if shared else f"{response}_"
            scope = _Scope(parameters, prefix, None if shared else k, varying)
            own.declare(cast(Parameters, scope))
            links = {name: scope.link(name, own) for name in varying}
            for name, link in links.items():
                centre = link.apply(scope.defaults[name].quantile(0.5))
                self.centres[name][slice(None) if shared else k] = centre
            recorded = Censored(own) if {"low", "high"} & set(of_response) else own
            recorded = Weighted(recorded) if "weight" in of_response else recorded
            pair = (Varying(each, links) if links else each for each in (own, recorded))
            self.blocks.append(_Block(prefix, *pair))
            self.links = links

    @property
    def has_parameters(self) -> bool:
        return any(block.true.parameters for block in self.blocks)

    def likelihood(
        self,
        values: Values,
        y: np.ndarray,
        response: np.ndarray,
        trials: np.ndarray,
        recording: Values | None = None,
    ) -> Likelihood:
        """Of cells. Only observations have a `recording`, which holds any weights and limits."""
        parts = []
        for k, block in enumerate(self.blocks):
            at = slice(None) if len(self.blocks) == 1 else response == k
            family = block.true if recording is None else block.recorded
            data = (recording or {}) | ({"trials": trials} if family.exposure == "trials" else {})
            keywords = family.keywords(_without_prefix(values, block.prefix), response[at])
            own = {name: x if len(self.blocks) == 1 else x[at] for name, x in data.items()}
            parts.append(Likelihood(family, y[at], keywords | own))
        return join(parts, response)


def read_recording(
    of_response: Mapping[str, RowValues], table: pd.DataFrame, seen: np.ndarray
) -> dict[str, np.ndarray]:
    """Each row's weight and limits, where the model has them. Blank rows need none."""
    defaults = {"low": -np.inf, "high": np.inf} if {"low", "high"} & set(of_response) else {}
    defaults |= {"weight": 1.0} if "weight" in of_response else {}
    found = {name: np.full(len(table), default) for name, default in defaults.items()}
    for name, expression in of_response.items():
        found[name][seen] = expression(table[seen])
    if "weight" in found:
        problem = f"The weight {of_response['weight'].text!r} is zero or negative"
        remedy = "To leave a row out, make its response blank."
        refuse_rows(table, found["weight"] <= 0, problem, remedy)
    if "low" in found:
        problem, remedy = "The censored range is empty", "In censored(low, high), low is the less."
        refuse_rows(table, found["low"] >= found["high"], problem, remedy)
    return found


def _without_prefix(values: Values, prefix: str) -> Values:
    if not prefix:
        return values
    return {name.removeprefix(prefix): x for name, x in values.items() if name.startswith(prefix)}


class _Scope:
    """`Parameters` as one family sees them: for one `response`, if it is not that of all."""

    def __init__(
        self, parameters: Parameters, prefix: str, response: int | None, varying: Collection[str]
    ) -> None:
        self._parameters, self._prefix, self._varying = parameters, prefix, varying
        self.defaults: dict[str, Prior] = {}
        self._links: dict[str, Link] = {}
        self.spread = parameters.spread if response is None else parameters.spread[response]
        self.response_axis = parameters.response_axis if response is None else {}

    def __getattr__(self, name: str) -> Any:
        return getattr(self._parameters, name)

    def default_sd(self, *, by_response: bool = False) -> Prior:
        if self._prefix:
            return pc_sd(2 * self.spread)
        return self._parameters.default_sd(by_response=by_response)

    def add(self, name: str, default: Prior, **options: Any) -> None:
        self.defaults[name] = default
        if link := LINKS.get(options.get("within", POSITIVE)):
            self._links[name] = link
        if name not in self._varying:
            self._parameters.add(self._prefix + name, default, **options)

    def derive(self, name: str, compute: Callable[[Values], Any], **options: Any) -> None:
        def renamed(values: Values) -> Any:
            return compute(_without_prefix(values, self._prefix))

        self._parameters.derive(self._prefix + name, renamed, **options)

    def link(self, name: str, family: Family) -> Link:
        free = [each for each in family.parameters if each in self._links]
        if name not in free:
            hint = ' Zeros have one in a family such as "hurdle_gamma".' * (name == "zero")
            raise InputError(
                f"In the {family.name} family, {name!r} cannot have a formula or terms. "
                + (f"Use {listing(free)}." if free else "Only its mean can.")
                + hint
            )
        return self._links[name]
