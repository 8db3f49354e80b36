"""Data that a model could be fitted to, but that look like a mistake.

They are refused here, when a user makes a model, and never in `bind`, which also rebuilds saved
fits. So a new guard of this kind cannot shut a file that an earlier release wrote.
"""

import numpy as np

from spatialzoo.columns import columns_named, refuse_infinite, refuse_rows
from spatialzoo.composition.model import ComposedModel
from spatialzoo.composition.response import LARGEST_COUNT


def refuse_slips(composed: ComposedModel) -> None:
    data, terms = composed.recipe.data, [term for term, _ in composed.bound_terms]
    for name in [*composed.covariates, *columns_named(terms)]:
        if name in data.columns:  # a covariate may be given at a mesh's nodes instead
            refuse_infinite(data[name])
    for term in terms:
        term.refuse_slips(data)
    refuse_rows(
        data,
        composed.exposure.trials > LARGEST_COUNT,
        f"The trials {composed.recipe.exposure!r} exceed {LARGEST_COUNT:g}",
        "Model the share as a Gaussian response.",
    )
    y = composed.y
    is_placeholder = y.shape[1] == 1 and not np.nan_to_num(y).any()  # zeros, to simulate from
    if not is_placeholder:
        composed.require_residuals()
