"""A mesh of one or more separate lines, such as roads or a time axis."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse


class LineMesh:
    """Piecewise linear finite elements, given each line's increasing node positions."""

    dimension = 1

    def __init__(self, lines: Sequence[np.ndarray]) -> None:
        self.positions = np.concatenate(lines).astype(float)
        self.line = np.repeat(np.arange(len(lines)), [len(nodes) for nodes in lines])
        self._starts = np.searchsorted(self.line, np.arange(len(lines) + 1))
        self._left = np.flatnonzero(np.diff(self.line) == 0)  # each element's first node
        self._lengths = np.diff(self.positions)[self._left]
        if (self._lengths <= 0).any() or np.diff(self._starts).min() < 2:
            raise ValueError("Each line needs two or more nodes, in increasing order.")

    def __len__(self) -> int:
        return len(self.positions)

    def _at_both_ends(self, values: np.ndarray) -> np.ndarray:
        ends = np.r_[self._left, self._left + 1]
        return np.bincount(ends, np.r_[values, values], len(self))

    def mass(self) -> np.ndarray:
        """The lumped mass matrix's diagonal: the length that each node stands for."""
        return self._at_both_ends(self._lengths / 2)

    def stiffness(self) -> sparse.csr_array:
        """The matrix G for which xᵀGx is the integral of the squared slope."""
        indices = self._left, self._left + 1
        links = sparse.csr_array((1 / self._lengths, indices), (len(self), len(self)))
        return (sparse.diags_array(self._at_both_ends(1 / self._lengths)) - links - links.T).tocsr()

    def spacing(self) -> np.ndarray:
        """The mean length of the elements at each node."""
        return self._at_both_ends(self._lengths) / self._at_both_ends(np.ones(len(self._left)))

    def contains(self, positions: np.ndarray, line: np.ndarray | int = 0) -> np.ndarray:
        first, last = self._starts[line], self._starts[line + 1] - 1
        return (self.positions[first] <= positions) & (positions <= self.positions[last])

    def projector(self, positions: np.ndarray, line: np.ndarray | int = 0) -> sparse.csr_array:
        """The weights that interpolate from the nodes to positions on the mesh."""
        if not self.contains(positions, line).all():
            raise ValueError("Some positions lie outside the mesh.")
        # Complex numbers sort by their real part first: by line, and then by position.
        after = np.searchsorted(self.line + 1j * self.positions, line + 1j * positions, "right")
        left = np.minimum(after, self._starts[line + 1] - 1) - 1
        along = (positions - self.positions[left]) / np.diff(self.positions)[left]
        indices = np.tile(np.arange(len(positions)), 2), np.r_[left, left + 1]
        weights = sparse.csr_array((np.r_[1 - along, along], indices), (len(positions), len(self)))
        weights.eliminate_zeros()
        return weights
