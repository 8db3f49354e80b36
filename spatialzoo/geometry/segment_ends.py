"""Road segments that are known by the labels of their two ends."""

import numpy as np
import pandas as pd
from scipy import sparse

from spatialzoo.columns import label_column, numeric_column, refuse_rows
from spatialzoo.errors import InputError
from spatialzoo.geometry.labels import distinct_labels, find
from spatialzoo.geometry.network import RoadNetwork

END = "segment_end"  # the column of `stacked_ends`, and the dim of a field at the ends


def stacked_ends(table: pd.DataFrame, ends: tuple[str, str]) -> pd.DataFrame:
    """Every row's first end, and then every row's second."""
    if np.shape(ends) != (2,):
        raise InputError(f'ends={ends!r} must name two columns, as in ("from_node", "to_node").')
    return pd.concat([label_column(table, name) for name in ends]).to_frame(END)


def _numbered(table: pd.DataFrame, ends: tuple[str, str]) -> tuple[pd.Index, np.ndarray]:
    """The ends' labels, and the numbers of each row's two, the lower first."""
    ids = stacked_ends(table, ends)[END]
    labels = distinct_labels(ids)
    return labels, np.sort(find(labels, ids).reshape(2, -1).T, axis=1)


def network_of_ends(
    table: pd.DataFrame, site: str, ends: tuple[str, str], length: str
) -> RoadNetwork:
    """The network whose links are the table's segments, and whose sites are their ends."""
    (labels, links), lengths = _numbered(table, ends), numeric_column(table, length)
    refuse_rows(table, lengths <= 0, f"Column {length!r} is not positive", "Mend or drop the row.")
    closed = links[:, 0] == links[:, 1]
    refuse_rows(table, closed, "A segment starts where it ends", "Split it in two.")
    ids = label_column(table, site)
    _, first, segment = np.unique(
        find(distinct_labels(ids), ids), return_index=True, return_inverse=True
    )
    differs = (links != links[first][segment]).any(axis=1) | (lengths != lengths[first][segment])
    remedy = f"Give each segment its own label in {site!r}."
    refuse_rows(table, differs, "A segment has other ends or another length than before", remedy)
    return RoadNetwork(
        labels=labels.to_numpy(),
        nodes=np.arange(len(labels)),
        links=links[first],
        lengths=lengths[first],
        neighbours=np.unique(links, axis=0),
    )


def touching(table: pd.DataFrame, ends: tuple[str, str]) -> tuple[sparse.csr_array, np.ndarray]:
    """The weights between segments that share an end, and each row's segment."""
    links, segment = np.unique(_numbered(table, ends)[1], axis=0, return_inverse=True)
    rows = np.repeat(np.arange(len(links)), 2)
    incidence = sparse.csr_array((np.ones(links.size), (rows, links.ravel())))
    upper = sparse.triu(incidence @ incidence.T, k=1)
    return sparse.csr_array(upper + upper.T), segment
