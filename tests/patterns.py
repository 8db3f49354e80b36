"""Positive definite test matrices of many shapes."""

import numpy as np
from scipy import sparse


def laplacian(size):
    steps = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(size - 1, size))
    return sparse.csr_array(steps.T @ steps)


def definite(structure, rng):
    """Random values on a structure, with a diagonal that only just dominates."""
    lower = sparse.tril(sparse.coo_array(structure), -1).astype(float)
    lower.data = rng.uniform(-1, 0.3, lower.nnz)
    whole = lower + lower.T
    return sparse.csr_array(whole + sparse.diags_array(abs(whole).sum(axis=1) + 0.05))


def structure(kind, rng):
    if kind == "single":
        return sparse.eye_array(1)
    if kind == "diagonal":
        return sparse.eye_array(7)
    if kind == "banded":
        return laplacian(60) @ laplacian(60)
    if kind == "wide band":
        return sparse.kron(laplacian(12), np.ones((17, 17)))
    if kind == "grid":
        square = sparse.kronsum(laplacian(17), laplacian(19))
        return square @ square
    if kind == "random":
        return sparse.random_array((150, 150), density=0.05, rng=rng)
    if kind == "arrow":
        return sparse.block_array([[laplacian(200), None], [np.ones((2, 200)), np.eye(2)]])
    if kind == "dense":  # wider than one panel
        return np.ones((200, 200))
    parts = [structure(part, rng) for part in ("banded", "diagonal", "random")]
    whole = sparse.block_diag(parts, format="csr")
    shuffle = rng.permutation(whole.shape[0])
    return (whole + whole.T)[shuffle][:, shuffle]


KINDS = "single,diagonal,banded,wide band,grid,random,arrow,dense,disconnected".split(",")  # noqa: SIM905
