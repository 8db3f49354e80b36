"""Log-likelihood terms from which importance sampling gives the right leave-one-out scores.

With a latent value for each observation, p(yᵢ | ηᵢ) varies far too much between draws. For any
part r of the unknowns, E[1 / p(yᵢ | r, y₋ᵢ)] = 1 / p(yᵢ | y₋ᵢ) as well, so the terms here integrate
out as much as is cheap (Vehtari et al. 2016).
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from spatialzoo.inference.lines import Lines, Pairs
from spatialzoo.inference.target import Hyper, Target
from spatialzoo.models.latent import LatentModel
from spatialzoo.precision.analysis import ranges
from spatialzoo.precision.congruence import congruence, congruent_entries
from spatialzoo.precision.constraints import SumToZero
from spatialzoo.precision.pattern import Pattern
from spatialzoo.priors.parameters import Values

LEAST_LEVERAGE = 0.15  # below this, the plain likelihood serves as well
MOST_SHARING = 100  # a latent value that so many observations share hardly depends on one of them
PARTNERS = 3


class _Line(NamedTuple):
    """For one field, the direction d in which each chosen observation moves it."""

    field: int
    directions: sparse.csr_array
    curvature: sparse.csr_array  # from the values of Q to dᵀQd
    own: np.ndarray  # the change in the observation's own η
    through_beta: np.ndarray  # the move of the whitened coefficients that goes with it, if any


class LineIntegrals:
    """For other families: integrates each ηᵢ along a line through the draw, by quadrature.

    The line moves the latent values that the observation reads, each in proportion to its prior
    variance given the rest. Every other observation that it touches is counted exactly.
    """

    def __init__(self, target: Target, hyper: Hyper, u: np.ndarray) -> None:
        self._target, latent = target, target.latent
        slope, weight = target.slope_and_weight(target.eta(u), hyper.dispersion)
        lines, variance = [], np.zeros(len(slope))
        for k, precision in enumerate(hyper.precisions):
            line = _line(latent, k, precision.matrix.pattern)
            variance += line.own * _step(line, precision.matrix.values)
            lines.append(line)
        self.chosen = np.flatnonzero((weight + slope**2) * variance > LEAST_LEVERAGE)
        self._lines = [
            _Line(line.field, *(part[self.chosen] for part in line[1:])) for line in lines
        ]
        if len(self.chosen) == 0:
            return
        shifts = [line.directions @ latent.projectors[line.field + 1].T for line in self._lines]
        pairs = sparse.csr_array(sum(abs(shift) for shift in shifts))
        mover, touched = (
            np.repeat(np.arange(len(self.chosen)), np.diff(pairs.indptr)),
            pairs.indices,
        )
        self.pairs = Pairs(pairs.indptr[:-1], mover, touched, touched != self.chosen[mover])
        self._shifts = [shift[mover, touched] for shift in shifts]

    @property
    def work(self) -> int:
        return len(self.pairs.touched) if len(self.chosen) else 0

    def through(self, hypers: Sequence[Hyper], fields: Sequence[Values], eta: np.ndarray) -> Lines:
        """The chosen observations' lines through a batch of draws."""
        target, curvature, slope, shift = self._target, 0.0, 0.0, 0.0
        for line, shifts in zip(self._lines, self._shifts, strict=True):
            name = target.latent.fields[line.field].name
            matrices = [hyper.precisions[line.field].matrix for hyper in hypers]
            pulled = np.array([Q @ x[name].ravel() for Q, x in zip(matrices, fields, strict=True)])
            step = _step(line, np.array([matrix.values for matrix in matrices]).T)
            curvature = curvature + step * line.own
            slope = slope + step * (line.directions @ pulled.T).T
            if line.through_beta.size:
                prior = target.latent.coefficients
                betas = np.array([x["beta"].ravel() for x in fields]) - prior.mean
                slope += step * (betas @ prior.whitener.T @ line.through_beta.T)
            shift = shift + step[:, self.pairs.mover] * shifts
        dispersion = None
        if target.family.dispersion:
            every = [np.broadcast_to(hyper.dispersion, eta.shape[1]) for hyper in hypers]
            dispersion = np.array(every)[:, self.pairs.touched]
        scale = 1 / np.sqrt(curvature)
        shift, eta = shift * scale[:, self.pairs.mover], eta[:, self.pairs.touched]
        return Lines(target, self.pairs, eta, shift, slope * scale, dispersion)


def _step(line: _Line, values: np.ndarray) -> np.ndarray:
    """How far to go along each direction: the covariance of that move with η, a priori."""
    curvature = (line.curvature @ values).T + (line.through_beta**2).sum(axis=1)
    return line.own / np.maximum(curvature, 1e-300)


def _line(latent: LatentModel, k: int, pattern: Pattern) -> _Line:
    projector, constraints = latent.projectors[k + 1], latent.fields[k].constraints
    directions, through_beta = projector, np.empty((projector.shape[0], 0))
    if constraints is not None:
        absorbed = _absorbed_by_beta(latent, projector, constraints)
        if absorbed is None:
            directions = projector @ _balanced_moves(constraints)
        else:
            through_beta = absorbed
    sharing = (directions != 0) @ np.bincount(projector.indices, minlength=pattern.size)
    directions = sparse.csr_array(sparse.diags_array(1.0 * (sharing <= MOST_SHARING)) @ directions)
    each = Pattern(projector.shape[0])
    rows, columns = congruent_entries(directions, each)
    both = Pattern(pattern.size, np.r_[rows, pattern.rows], np.r_[columns, pattern.columns])
    squares = congruence(directions, each, both).matrix.tocsr()
    on_pattern = squares[both.locator()(pattern.rows, pattern.columns)]
    curvature = sparse.csr_array(on_pattern.T @ sparse.diags_array(pattern.multiplicity))
    return _Line(k, directions, curvature, (directions * projector).sum(axis=1), through_beta)


def _absorbed_by_beta(latent: LatentModel, projector: Any, constraints: SumToZero) -> Any:
    """If an intercept can take up the mean of each group, one node may move alone.

    Its group is then centred again, which neither Q nor any other observation can feel.
    """
    prior = latent.coefficients
    if constraints.count > prior.size:
        return None
    levels, design = (
        (projector @ constraints.normals.matrix).todense(),
        latent.projectors[0] @ prior.basis,
    )
    moves = np.linalg.lstsq(design, levels)[0]
    exact = np.allclose(design @ moves, levels, rtol=0, atol=1e-10)
    return levels @ (prior.whitener @ prior.basis @ moves).T if exact else None


def _balanced_moves(constraints: SumToZero) -> sparse.csr_array:
    """Each node goes up by one, and a few others in its group go down to keep the sum."""
    groups, sizes = constraints.groups, constraints.group_sizes
    members = np.argsort(groups, kind="stable")[(groups < 0).sum() :]
    size, first = sizes[groups[members]], np.r_[0, sizes.cumsum()][groups[members]]
    counts = np.minimum(size - 1, PARTNERS)
    mover = np.repeat(np.arange(len(members)), counts)
    ahead = ranges(np.ones_like(counts), counts) * size[mover] // (counts[mover] + 1)
    partner = first[mover] + (mover - first[mover] + ahead) % size[mover]
    down = sparse.csr_array(
        (1 / counts[mover], (members[mover], members[partner])), (len(groups),) * 2
    )
    return sparse.eye_array(len(groups), format="csr") - down
