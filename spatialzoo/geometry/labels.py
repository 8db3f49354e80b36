"""Joining the ids in a table to the labels of nodes."""

import unicodedata
from datetime import datetime, time
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_bool, is_float, is_list_like

from spatialzoo.errors import InputError, listing


def spellings(ids: Any) -> pd.Index:
    """Ids as the text by which they are joined: 7, 7.0 and "7" agree, and "07" does not."""
    codes, distinct = _factorize(ids)
    return pd.Index(map(_spelling, distinct), dtype="str")[codes]


def node_labels(labels: Any) -> pd.Index:
    """Labels that are all present and all different."""
    if not is_list_like(labels, allow_sets=False):
        raise InputError(f"The labels must be a list of ids, not a {type(labels).__name__}.")
    index = pd.Index(labels, tupleize_cols=False).to_flat_index()
    if index.empty:
        raise InputError("The graph has no nodes. Give at least one edge or label.")
    if index.hasnans:
        indices = listing(np.flatnonzero(index.isna()))
        raise InputError(f"Labels are missing at positions {indices}. Give every node an id.")
    comparable = index if index.dtype == int else spellings(index)
    repeated = index[comparable.duplicated()].unique()
    if len(repeated):
        raise InputError(f"Labels are repeated: {listing(repeated)}. Give each node its own id.")
    if index.dtype == "category":
        index = index.astype(index.categories.dtype)
    if index.inferred_type == "decimal":  # which neither NumPy nor netCDF can hold
        return pd.Index(_factorize(index)[1], name=index.name)
    return index


def distinct_labels(ids: Any) -> pd.Index:
    """Each id once, sorted, so that neither the order of the rows nor their dtype matters."""
    distinct = pd.Index(_factorize(ids)[1], tupleize_cols=False)
    if distinct.dtype == object:
        distinct = spellings(distinct).unique()
    return distinct.sort_values()


def find(labels: pd.Index, ids: Any) -> np.ndarray:
    """Where each id stands among the labels, whatever their dtypes; -1 if it is not there."""
    ids = pd.Index(ids, tupleize_cols=False)
    if labels.dtype == ids.dtype and ((found := labels.get_indexer(ids)) >= 0).all():
        return found
    codes, distinct = _factorize(ids)
    return np.append(spellings(labels).get_indexer(spellings(distinct)), -1)[codes]


def positions(labels: pd.Index, ids: Any, source: str, owner: str = "graph") -> np.ndarray:
    """As `find`, but every id must be there. A refusal says that `source` has ids `owner` lacks."""
    ids = pd.Index(ids, tupleize_cols=False).to_flat_index()
    found = find(labels, ids)
    if (found >= 0).all():
        return found
    if ids.hasnans:
        raise InputError(f"{source} has missing ids. Fill them in or drop their rows.")
    unknown = _factorize(ids[found < 0])[1]
    problem = f"{source} has ids that the {owner} lacks: {listing(unknown)}."
    refuse_lookalikes(labels, unknown, problem, owner)
    islands = " or, if these areas have no neighbours, name them among the graph's `labels`"
    raise InputError(
        f"{problem} The {owner} has {listing(labels)}. Mend the ids{islands * (owner == 'graph')}."
    )


def refuse_lookalikes(labels: pd.Index, unknown: Any, problem: str, owner: str) -> None:
    """Refuse an unknown id that is a label but for leading zeros, spaces or capitals."""
    lookalikes = dict(zip(map(_loosely, spellings(labels)), labels.tolist(), strict=True))
    for stranger in _factorize(unknown)[1]:
        if (key := _loosely(str(stranger))) in lookalikes:
            raise InputError(
                f"{problem} The {owner} has {lookalikes[key]!r} for {stranger!r}. "
                "Spell the ids alike on both sides, leading zeros, spaces and capitals included."
            )


def _factorize(ids: Any) -> tuple[np.ndarray, list[Any]]:
    """Codes and distinct ids, as plain Python values."""
    codes, distinct = pd.Index(ids, tupleize_cols=False).factorize()
    return codes, [_plain(each) for each in distinct.tolist()]


def _plain(value: Any) -> Any:
    """Whole numbers become integers: a blank entry makes floats of ids, and a database decimals."""
    if is_float(value) or is_bool(value) or isinstance(value, Decimal):
        return int(value) if np.isfinite(float(value)) and value == int(value) else float(value)
    return value


def _spelling(value: Any) -> str:
    if isinstance(value, datetime) and value.time() == time() and value.tzinfo is None:
        return str(value.date())
    return unicodedata.normalize("NFC", str(value))  # macOS writes an accent as its own character


def _loosely(spelling: str) -> str:
    return spelling.strip().casefold().removesuffix(".0").lstrip("0")
