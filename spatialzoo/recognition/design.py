"""The linear predictors of all the observations, as η = c(θ) + A(θ) x."""

from collections.abc import Mapping, Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable
from scipy import sparse

from spatialzoo.precision.gmrf import GaussianPrior
from spatialzoo.precision.pattern import LinearMap
from spatialzoo.recognition.affine import Affine, Entries, gathered
from spatialzoo.recognition.example import Example
from spatialzoo.recognition.observed import Block

LONGEST_SHARED = 100  # values
SHARED_BY = 0.2  # of the observations, for the most read value of a shared vector


class Design:
    """`matrix` has A's pattern, and `values` gives its entries. `offset` is η itself, so it is
    c(θ) once the latent variables are set to their means. `order` is that of the vectors in x.
    """

    def __init__(
        self,
        blocks: Sequence[Block],
        latents: Mapping[Variable, GaussianPrior],
        affine: Affine,
        example: Example,
    ) -> None:
        count = sum(len(block.y) for block in blocks)
        predictors = max(block.distribution.predictors for block in blocks)
        parts, offsets, first = list[Entries](), [], 0
        for k in range(predictors):
            for block in blocks:
                offset = pt.zeros(len(block.y))
                if k < len(block.predictors):
                    variable, elements = block.predictors[k]
                    own = gathered(affine.entries(variable), elements, example.size(variable))
                    parts += [
                        part._replace(rows=part.rows + first) for part in own if len(part.rows)
                    ]
                    offset = variable.ravel()[np.where(elements < 0, elements.max(), elements)]
                offsets.append(offset)
                first += len(block.y)
        self.offset = pt.concatenate(offsets)

        def is_shared(latent: Variable) -> bool:
            read = [np.bincount(part.columns).max() for part in parts if part.latent is latent]
            return (
                latents[latent].size <= min(LONGEST_SHARED, count / 2)
                and int(max(read, default=0)) >= SHARED_BY * count
            )

        self.shared = [each for each in latents if is_shared(each)]
        self.order = self.shared + [each for each in latents if each not in self.shared]
        starts = np.cumsum([0, *(latents[each].size for each in self.order)])
        keys = [
            part.rows.astype(np.int64) * starts[-1]
            + starts[self.order.index(part.latent)]
            + part.columns
            for part in parts
        ]
        distinct = np.unique(np.concatenate([np.empty(0, np.int64), *keys]))
        self.values = pt.zeros(len(distinct))
        for part, own_keys in zip(parts, keys, strict=True):
            self.values += _values(part, np.searchsorted(distinct, own_keys), len(distinct))
        entries = np.array(example.value(self.values)), np.divmod(distinct, starts[-1])
        self.matrix = sparse.csr_array(entries, (count * predictors, starts[-1]))


def _values(part: Entries, indices: np.ndarray, size: int) -> Variable:
    """The part's share of each of A's values."""
    matrix = sparse.csr_array(
        (part.weights, (indices, np.arange(len(indices)))), (size, len(indices))
    )
    scalars = [x.astype("float64").sum() for x, elements in part.factors if elements is None]
    vectors = [x.astype("float64").ravel()[at] for x, at in part.factors if at is not None]
    summed = (
        LinearMap(matrix) @ pt.mul(1.0, *vectors) if vectors else pt.constant(matrix.sum(axis=1))
    )
    return pt.mul(summed, *scalars) if scalars else summed
