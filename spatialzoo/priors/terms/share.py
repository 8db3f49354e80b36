"""How much of the variation between sites is spatial."""

from dataclasses import dataclass

import pandas as pd

from spatialzoo.arraymath import Array
from spatialzoo.priors.hyperpriors.parameters import Parameters
from spatialzoo.priors.terms.term import Field, Term
from spatialzoo.structure import Values


@dataclass(frozen=True)
class SpatialShare(Term):
    """Reports sd(u) / (sd(u) + sd(v)) as `spatial_share`, and adds nothing to the model.

    These are the empirical sds, in each draw, of the two fields named.
    """

    spatial: str
    independent: str

    def bind(self, data: pd.DataFrame, parameters: Parameters) -> list[Field]:
        def share(values: Values) -> Array:
            u, v = values[self.spatial].std(), values[self.independent].std()
            return u / (u + v)

        parameters.derive("spatial_share", share, needs_fields=True)
        return []
