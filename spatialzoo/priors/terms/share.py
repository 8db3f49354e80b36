"""How much of the variation between sites is spatial."""

from dataclasses import dataclass

import pandas as pd

from spatialzoo.arraymath import Array
from spatialzoo.priors.hyperpriors.parameters import Parameters
from spatialzoo.priors.terms.presentation import (
    Context,
    Description,
    tex,
)
from spatialzoo.priors.terms.term import Field, Term
from spatialzoo.structure import Values


@dataclass(frozen=True)
class SpatialShare(Term):
    """Reports sd(u) / (sd(u) + sd(v)) as `name`, and adds nothing to the model.

    These are the empirical sds, in each draw, of the two fields named.
    """

    spatial: str
    independent: str
    name: str = "spatial_share"

    def bind(self, data: pd.DataFrame, parameters: Parameters) -> list[Field]:
        def share(values: Values) -> Array:
            u, v = values[self.spatial].std(), values[self.independent].std()
            return u / (u + v)

        parameters.derive(self.name, share, needs_fields=True)
        return []

    def description(self, context: Context) -> Description:
        u, v = (rf"\operatorname{{sd}}({tex(x)})" for x in (self.spatial, self.independent))
        return Description(
            f"“{self.name}” is the part of the sites' variation that is spatial.",
            f"{self.name} = sd({self.spatial}) / (sd({self.spatial}) + sd({self.independent}))",
            f"{tex(self.name)} = {u} / ({u} + {v})",
        )
