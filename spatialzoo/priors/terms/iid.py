"""Independent effects for groups of rows."""

from dataclasses import dataclass
from dataclasses import field as argument
from typing import Any

import numpy as np
import pandas as pd

from spatialzoo.priors.hyperpriors.parameters import Parameters
from spatialzoo.priors.terms.groups import GroupField, levels
from spatialzoo.priors.terms.options import TermWithTime
from spatialzoo.priors.terms.presentation import (
    Context,
    Description,
    Layout,
    Ranking,
    by_rank,
    tex,
)
from spatialzoo.priors.terms.term import Field


def _was_ranked(saved: dict[str, Any]) -> bool:
    """Older files marked the effects to rank by giving them this name."""
    return (saved.get("name") or saved["group"]) == "site"


@dataclass(frozen=True)
class IID(TermWithTime):
    """One effect for each value of the column `group`: v ~ N(0, sd²), independently.

    The effects are reported as `<name>_effect` and their sd as `<name>_sd`, in the units of the
    linear predictor.

    Parameters
    ----------
    group : str
        The column of labels.
    name : str, optional
        The stem of its variables: by default `<group>`, or `<group>_<by>` for a slope.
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
    ranked : bool
        Whether the groups are sites with counts of crashes, for the report to list by their excess.

    References
    ----------
    Gelman, A. and Hill, J. (2007). Data Analysis Using Regression and Multilevel/Hierarchical
    Models. Cambridge University Press.

    Examples
    --------
    >>> import spatialzoo as sz
    >>> intercepts, slopes = sz.priors.IID("county"), sz.priors.IID("county", by="year")
    """

    group: str
    name: str | None = None
    ranked: bool = argument(default=False, kw_only=True, metadata={"in_older_files": _was_ranked})

    column_options = ("group",)

    @property
    def stem(self) -> str:
        return self.name or (self.group if self.by is None else f"{self.group}_{self.by}")

    def bind(self, data: pd.DataFrame, parameters: Parameters) -> list[Field]:
        labels, sd = levels(data, self.group), f"{self.stem}_sd"
        parameters.add(sd, parameters.default_sd())
        return [GroupField(f"{self.stem}_effect", self.group, labels, sd)]

    def plain_fields(
        self, data: pd.DataFrame, observed: np.ndarray, parameters: Parameters
    ) -> list[Field]:
        """No group changes another, so those of blank rows take their place in the order."""
        return self.bind(data, parameters)

    def plain_description(self, context: Context) -> Description:
        effect, sd = (f"{self.stem}_{part}" for part in ("effect", "sd"))
        return Description(
            f"Each “{self.group}” has an effect of its own, independent of the others.",
            f"{effect} ~ N(0, {sd}²)",
            rf"{tex(effect)} \sim N(0, {tex(sd)}^2)",
        )

    def plain_layout(self, context: Context) -> Layout:
        if self.ranked and self.is_plain and context.has_rate and len(context.responses) == 1:
            return Layout(area=self.group, excess=True)
        return Layout(group=self.group)

    def plain_ranking(self, context: Context) -> Ranking | None:
        if not (self.ranked and context.has_rate and len(context.responses) == 1):
            return None
        words = (
            "Excess is a site's expected count less that of an average site with the same "
            "covariates and exposure. p_top is the probability that it is among the ten worst."
        )
        options = {"field": context.fields[0].name}
        return Ranking("Sites by excess crashes", words, "excess_crashes", options, by_rank, 2)
