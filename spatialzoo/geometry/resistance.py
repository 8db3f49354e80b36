"""Effective resistance in a network, with no dense matrix."""

import numpy as np
from scipy import sparse


def resistance_coordinates(conductance: sparse.csr_array, nodes: np.ndarray) -> sparse.csr_array:
    """A sparse row for each of `nodes`, whose squared distances are effective resistances.

    Feed a unit current into a node, and eliminate the nodes one by one by the star-mesh
    transform. Each hands its current c to its neighbours, in proportion to their conductances,
    and dissipates c² / (their total). So c / sqrt(total) is a coordinate, and by linearity the
    difference of two rows belongs to a unit current from one node to the other.

    Nodes that do not touch are eliminated together. That shortens a chain by a third in each
    round, so a row has about as many entries as the logarithm of the chain's length.
    The result means nothing for nodes in separate pieces.
    """
    currents = sparse.eye_array(conductance.shape[0], format="csr")[:, nodes]
    # Breaks ties evenly along a chain. It decides the cost, and not the distances.
    tie_break = np.random.default_rng(0).permutation(conductance.shape[0]) / conductance.shape[0]
    coordinates = [sparse.csr_array((1, len(nodes)))]
    while conductance.nnz:
        degree = np.diff(conductance.indptr)
        priority = degree + tie_break
        node, neighbour = conductance.tocoo().coords
        waits = np.zeros(len(degree), dtype=bool)
        waits[node[priority[neighbour] < priority[node]]] = True
        going, staying = np.flatnonzero(~waits & (degree > 0)), np.flatnonzero(waits)

        root = sparse.diags_array(conductance[going].sum(axis=1) ** -0.5)
        star = (root @ conductance[going][:, staying]).T.tocsr()
        coordinates.append(root @ currents[going])
        currents = currents[staying] + star @ coordinates[-1]
        mesh = sparse.triu(star @ star.T, k=1)
        conductance = (conductance[staying][:, staying] + mesh + mesh.T).tocsr()
        tie_break = tie_break[staying]
    return sparse.vstack(coordinates).T.tocsr().sorted_indices()
