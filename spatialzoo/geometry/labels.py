"""Joining the ids in a table to the labels of nodes."""

from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_float, is_list_like

from spatialzoo.errors import InputError, listing


def spellings(ids: Any) -> pd.Index:
    """Ids as the text by which they are joined: 7, 7.0 and "7" agree, and "07" does not."""
    codes, distinct = _factorize(ids)
    return pd.Index(map(str, distinct), dtype="str")[codes]


def node_labels(labels: Any) -> pd.Index:
    """Labels that are all present and all different."""
    if not is_list_like(labels, allow_sets=False):
        raise InputError(f"The labels must be a list of ids, not a {type(labels).__name__}.")
    index = pd.Index(labels, tupleize_cols=False).to_flat_index()
    if index.empty:
        raise InputError("The graph has no nodes. Give at least one edge or label.")
    if index.hasnans:
        places = listing(np.flatnonzero(index.isna()))
        raise InputError(f"Labels are missing at positions {places}. Give every node an id.")
    comparable = index if index.dtype in (int, "str") else spellings(index)
    repeated = index[comparable.duplicated()].unique()
    if len(repeated):
        raise InputError(f"Labels are repeated: {listing(repeated)}. Give each node its own id.")
    return index.astype(index.categories.dtype) if index.dtype == "category" else index


def distinct_labels(ids: Any) -> pd.Index:
    """Each id once, sorted, so that the order of the edges does not matter."""
    distinct = pd.Index(_factorize(ids)[1], tupleize_cols=False)
    if distinct.dtype == object:
        distinct = spellings(distinct).unique()
    return distinct.sort_values()


def positions(labels: pd.Index, ids: Any, source: str) -> np.ndarray:
    """Where each id stands among the labels. `source` says whose ids they are, for a refusal."""
    ids = pd.Index(ids, tupleize_cols=False)
    if labels.dtype == ids.dtype and ((found := labels.get_indexer(ids)) >= 0).all():
        return found

    codes, distinct = _factorize(ids)
    if (codes < 0).any():
        raise InputError(f"{source} has missing ids. Fill them in or drop their rows.")
    known, wanted = spellings(labels), spellings(distinct)
    found = known.get_indexer(wanted)
    if (found >= 0).all():
        return found[codes]

    unknown = [distinct[i] for i in np.flatnonzero(found < 0)]
    problem = f"{source} has ids that the graph lacks: {listing(unknown)}."
    lookalikes = dict(zip(map(_loosely, known), labels.tolist(), strict=True))
    for stranger, spelling in zip(unknown, wanted[found < 0], strict=True):
        if _loosely(spelling) in lookalikes:
            raise InputError(
                f"{problem} The graph has {lookalikes[_loosely(spelling)]!r} for {stranger!r}. "
                "Spell the ids alike on both sides, leading zeros, spaces and capitals included."
            )
    raise InputError(
        f"{problem} The graph has {listing(labels)}. Mend the ids or, if these areas have no "
        "neighbours, name them among the graph's `labels`."
    )


def _factorize(ids: Any) -> tuple[np.ndarray, list[Any]]:
    """Codes and distinct ids. Whole floats, which a blank cell makes of ids, become integers."""
    codes, distinct = pd.Index(ids, tupleize_cols=False).factorize()
    return codes, [int(i) if is_float(i) and i.is_integer() else i for i in distinct.tolist()]


def _loosely(spelling: str) -> str:
    return spelling.strip().casefold().removesuffix(".0").lstrip("0")
