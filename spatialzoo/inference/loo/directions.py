"""For each observation that sways its own η, a line through the draw along which to integrate.

The line moves the latent values that the observation reads, each in proportion to its prior
variance given the rest. Every other observation that it touches is counted exactly.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from spatialzoo.inference.loo.choice import choose
from spatialzoo.inference.loo.quadrature import Lines, Pairs
from spatialzoo.inference.modes import Fit
from spatialzoo.inference.target import OVERHEAD, Target
from spatialzoo.precision.analysis import ranges
from spatialzoo.precision.congruence import congruence, congruent_entries
from spatialzoo.precision.pattern import Pattern
from spatialzoo.structure import Given

MOST_SHARING = 100  # a latent value that so many observations share hardly depends on one of them
PARTNERS = 3  # the nodes that go down, in a group that sums to zero, when one goes up


class _Direction(NamedTuple):
    """For one Gaussian vector, the direction d in which each observation moves it."""

    vector: int
    moves: sparse.csr_array
    curvature: sparse.csr_array  # from the values of Q to dᵀQd
    levels: np.ndarray  # how far d leaves each constraint, if the shared vectors make up for that
    compensation: np.ndarray  # their move, for each constraint

    def take(self, rows: np.ndarray, moving: np.ndarray) -> "_Direction":
        kept = sparse.diags_array(1.0 * moving, format="csr")
        moves, curvature, levels = (
            kept @ x[rows] for x in (self.moves, self.curvature, self.levels)
        )
        return self._replace(moves=moves, curvature=curvature, levels=levels)


class LineIntegrals:
    """The lines are chosen at one θ, usually the mode."""

    def __init__(self, target: Target, fit: Fit, seconds: float | None = None) -> None:
        self._target, structure, given = target, target.structure, fit.whitening.conditional.given
        vectors, count, design = structure.vectors, len(target.y), structure.design_at(given)
        ends = np.cumsum([0, *(vector.size for vector in vectors)])
        self._parts = [slice(*pair) for pair in pairwise(ends)]
        self._shared = [k for k, vector in enumerate(vectors) if vector.shared]
        over_predictors = sparse.hstack([sparse.eye_array(count)] * target.curvature.predictors)
        reads = sparse.csr_array(over_predictors @ design)
        local = [k for k, vector in enumerate(vectors) if not vector.shared]
        directions = [self._direction(k, reads[:, self._parts[k]], design, given) for k in local]
        seconds = seconds or target.cost + 2 * OVERHEAD  # for a draw: by default, a sweep
        lines = [
            (x.moves @ reads[:, self._parts[x.vector]].T, self._curvature(x, [given])[0])
            for x in directions
        ]
        self.chosen, moving, self.share = choose(target, fit, lines, seconds)
        self._directions = [x.take(self.chosen, m) for x, m in zip(directions, moving, strict=True)]
        if len(self.chosen):
            self._pair_up(given)

    def _pair_up(self, given: Given) -> None:
        """Which observations each line touches, and the maps from A's values to their shifts."""
        design, count = self._target.structure.design, len(self._target.y)
        readers = sparse.csr_array(
            (np.ones(design.nnz), design.indices, design.indptr), design.shape
        )
        readers = sparse.csr_array(
            sum(readers[at : at + count] for at in range(0, design.shape[0], count))
        )
        touching = (
            abs(each.moves) @ readers[:, self._parts[each.vector]].T for each in self._directions
        )
        pairs = sparse.csr_array(sum(touching))
        mover = np.repeat(np.arange(len(self.chosen)), np.diff(pairs.indptr))
        self.pairs = Pairs(
            pairs.indptr[:-1], mover, pairs.indices, pairs.indices != self.chosen[mover]
        )
        self._indices = given.likelihood.indices(pairs.indices)
        lengths = np.diff(design.indptr)[self._indices]
        entry, pair = (
            ranges(design.indptr[self._indices], lengths),
            np.repeat(np.arange(len(lengths)), lengths),
        )
        self._shifts = []
        for direction in self._directions:
            part, column = self._parts[direction.vector], design.indices[entry]
            inside = np.flatnonzero((part.start <= column) & (column < part.stop))
            moves = direction.moves[mover[pair[inside] % len(mover)], column[inside] - part.start]
            shifts = sparse.csr_array(
                (moves, (pair[inside], entry[inside])), (len(lengths), design.nnz)
            )
            self._shifts.append(shifts if self._target.varies else shifts @ design.data)

    @property
    def work(self) -> int:
        return len(self.pairs.touched) if len(self.chosen) else 0

    def through(self, givens: Sequence[Given], x: np.ndarray, eta: np.ndarray) -> Lines:
        """The chosen observations' lines through a batch of draws."""
        target, pairs, precision, slope, shift = self._target, self.pairs, *np.zeros((3, 1))
        curvature = target.curvature
        for direction, shifts in zip(self._directions, self._shifts, strict=True):
            if target.varies:
                shifts = (shifts @ np.array([given.design for given in givens]).T).T
            own = curvature.summed(shifts)[..., ~pairs.others]
            step = own / self._curvature(direction, givens)  # the prior covariance of t with η
            along = (direction.moves @ self._times_precision([direction.vector], givens, x).T).T
            if direction.levels.size:
                along += (
                    self._times_precision(self._shared, givens, x)
                    @ direction.compensation.T
                    @ direction.levels.T
                )
            precision, slope = precision + step * own, slope + step * along
            shift = shift + curvature.repeated(step[:, pairs.mover], shifts) * shifts
        scale = 1 / np.sqrt(precision)
        likelihood = givens[0].likelihood.stacked([given.likelihood for given in givens])
        shift = shift * curvature.repeated(scale[:, pairs.mover], shift)
        return Lines(
            curvature,
            pairs,
            likelihood.take(pairs.touched),
            eta[:, self._indices],
            shift,
            slope * scale,
        )

    def _times_precision(
        self, vectors: Sequence[int], givens: Sequence[Given], x: np.ndarray
    ) -> np.ndarray:
        """Qx for these vectors, with a row for each draw."""
        return np.hstack(
            [
                [
                    given.precisions[k].matrix @ own[self._parts[k]]
                    for given, own in zip(givens, x, strict=True)
                ]
                for k in vectors
            ]
        )

    def _curvature(self, direction: _Direction, givens: Sequence[Given]) -> np.ndarray:
        values = np.array([given.precisions[direction.vector].matrix.values for given in givens])
        total = (direction.curvature @ values.T).T
        for k, move in enumerate(direction.compensation):
            canonical = self._times_precision(self._shared, givens, np.tile(move, (len(givens), 1)))
            total += (
                canonical @ direction.compensation.T @ direction.levels.T * direction.levels[:, k]
            )
        return np.maximum(total, 1e-300)

    def _direction(
        self, k: int, reads: sparse.csr_array, design: sparse.csr_array, given: Given
    ) -> _Direction:
        constraints, pattern = (
            self._target.structure.vectors[k].constraints,
            given.precisions[k].matrix.pattern,
        )
        # A value that every observation reads, such as the level of a field, stays where it is.
        is_local = np.bincount(reads.indices, minlength=pattern.size) < max(reads.shape[0], 2)
        reads = sparse.csr_array(reads @ sparse.diags_array(1.0 * is_local))
        reads.eliminate_zeros()
        moves, levels, compensation = reads, np.empty((reads.shape[0], 0)), np.empty((0, 0))
        if constraints is not None:
            if (found := self._compensation(k, design, given)) is not None:
                levels, compensation = (reads @ constraints.normals.matrix).todense(), found
            else:
                moves = reads @ _balanced_moves(constraints.groups, pattern.size)
        sharing = (moves != 0) @ np.bincount(reads.indices, minlength=pattern.size)
        moves = sparse.csr_array(sparse.diags_array(1.0 * (sharing <= MOST_SHARING)) @ moves)
        each = Pattern(reads.shape[0])
        rows, columns = congruent_entries(moves, each)
        both = Pattern(pattern.size, np.r_[rows, pattern.rows], np.r_[columns, pattern.columns])
        squares = congruence(moves, each, both).matrix.tocsr()
        on_pattern = squares[both.locator()(pattern.rows, pattern.columns)]
        curvature = sparse.csr_array(on_pattern.T @ sparse.diags_array(pattern.multiplicity))
        return _Direction(k, moves, curvature, levels, compensation)

    def _compensation(self, k: int, design: sparse.csr_array, given: Given) -> np.ndarray | None:
        """If an intercept can take up the mean of each group, one node may move alone.

        Its group is then centred again, which neither Q nor any other observation can feel.
        """
        vectors, matrix = self._target.structure.vectors, given.precisions[k].matrix
        size, constraints = sum(vectors[j].size for j in self._shared), vectors[k].constraints
        assert constraints is not None
        if constraints.count > size or self._target.varies or size != self._target.shared:
            return None
        normals = constraints.normals.matrix.todense()
        if any(vectors[j].constraints for j in self._shared) or any(
            np.abs(matrix @ normal).max() > 1e-10 * np.abs(matrix.values).max()
            for normal in normals.T
        ):
            return None
        levels, columns = design[:, self._parts[k]] @ normals, design[:, :size].todense()
        moves = np.linalg.lstsq(columns, levels)[0]
        return moves.T if np.allclose(columns @ moves, levels, rtol=0, atol=1e-10) else None


def _balanced_moves(groups: np.ndarray | None, size: int) -> sparse.csr_array:
    """Each node goes up by one, and a few others in its group go down to keep the sum.

    Under any other constraints the vector stays where it is.
    """
    if groups is None:
        return sparse.csr_array((size, size))
    sizes = np.bincount(groups[groups >= 0])
    members = np.argsort(groups, kind="stable")[(groups < 0).sum() :]
    own, first = sizes[groups[members]], np.r_[0, sizes.cumsum()][groups[members]]
    counts = np.minimum(own - 1, PARTNERS)
    mover = np.repeat(np.arange(len(members)), counts)
    ahead = ranges(np.ones_like(counts), counts) * own[mover] // (counts[mover] + 1)
    partner = first[mover] + (mover - first[mover] + ahead) % own[mover]
    down = sparse.csr_array((1 / counts[mover], (members[mover], members[partner])), (size, size))
    return sparse.eye_array(size, format="csr") - down
