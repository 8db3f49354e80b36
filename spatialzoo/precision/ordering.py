"""An order of a graph's nodes that keeps its Cholesky factor sparse."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu


def fill_reducing_order(graph: sparse.csr_array) -> np.ndarray:
    """Nested dissection by METIS, or minimum degree on the systems for which it has no wheel."""
    try:
        import pymetis
    except ImportError:
        return _minimum_degree(graph)
    adjacency = pymetis.CSRAdjacency(graph.indptr, graph.indices)
    return np.asarray(pymetis.nested_dissection(adjacency)[0])


def _minimum_degree(graph: sparse.csr_array) -> np.ndarray:
    """SciPy gives SuperLU's order only with a factor, so this asks for one with nothing in it."""
    dominant = sparse.diags_array(np.diff(graph.indptr) + 1.0) - graph.astype(float)
    factor = spilu(
        dominant.tocsc(),
        drop_tol=1.0,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0.0,
        options={"SymmetricMode": True},
    )
    return np.argsort(factor.perm_c)
