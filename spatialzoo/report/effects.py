"""How much each covariate matters, in the terms of its family: a ratio, or the response's units.

Every effect is a contrast between two rows that differ in one column of the data. So it holds
whatever the formula does with that column.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from spatialzoo.columns import column, name_key
from spatialzoo.composition.model import ComposedModel
from spatialzoo.composition.predictor import Predictor
from spatialzoo.geometry.labels import spellings
from spatialzoo.priors.terms.presentation import Layout, quoted
from spatialzoo.priors.terms.term import Field
from spatialzoo.report.estimates import TAILS
from spatialzoo.report.formatting import digits_for, exact, rounded
from spatialzoo.report.surfaces import typical_row
from spatialzoo.values import uncoded

_PROBES = (0, 0.1, 0.3, 0.5, 0.7, 0.9, 1)
_MEASURES = {"log": "Ratio", "logit": "Odds ratio"}


class Effect(NamedTuple):
    covariate: str
    change: str  # such as "for each doubling of “traffic”"
    subject: str  # such as "rate of “crashes”"
    measure: str  # such as "Rate ratio"
    is_ratio: bool
    median: float
    lower: float
    upper: float
    digits: int
    size: float  # the variation that it stands for in the data, in units common to all effects
    caveat: str

    @property
    def is_clear(self) -> bool:
        return not self.lower <= float(self.is_ratio) <= self.upper


class _Contrast(NamedTuple):
    change: str
    weights: np.ndarray  # on the probed rows
    spread: float  # of the covariate, in units of this change


def effects_of(
    composed: ComposedModel, posterior: xr.Dataset, layouts: list[Layout]
) -> list[Effect]:
    """Of the mean's predictor and then of any others."""
    placed = {
        id(term)
        for (term, _), own in zip(composed.bound_terms, layouts, strict=True)
        if own != Layout()
    }
    found: list[Effect] = []
    for predictor in composed.predictors:
        # A term of one column that places nothing, such as a smooth, is a part of its effect.
        curves = [
            (term.columns()[0], term, fields)
            for term, fields in predictor.bound_terms
            if id(term) not in placed and len(set(term.columns())) == 1
        ]
        names = [*predictor.design.covariates, *(name for name, _, _ in curves)]
        for key, name in {name_key(name): name for name in names}.items():
            own = {id(term): fields for read, term, fields in curves if name_key(read) == key}
            others = [
                term.stem
                for term, _ in predictor.bound_terms
                if id(term) not in own and key in map(name_key, term.columns())
            ]
            fields = [field for each in own.values() for field in each]
            found += _effects(composed, posterior, predictor, name, fields, others)
    return found


def _effects(
    composed: ComposedModel,
    posterior: xr.Dataset,
    predictor: Predictor,
    name: str,
    fields: list[Field],
    others: list[str],
) -> Iterator[Effect]:
    data = composed.recipe.data[~np.isnan(composed.y).all(axis=1)]
    given, count = column(data, name).reset_index(drop=True), composed.y.shape[1]
    values, design = uncoded(given), predictor.design
    is_label = values.dtype.kind not in "iuf" or values.nunique() <= 2
    # With more values than coefficients, it has been cut into classes, as by C(x > 3).
    is_label |= name in design.categorical and values.nunique() <= len(design.coefficients)
    probes = _categories(given) if is_label else _quantiles(values)
    if len(probes) < 2:
        return
    partners = design.partners(name)
    read = {name_key(each): each for each in [*design.covariates, name]}.values()
    typical = typical_row(pd.DataFrame({each: column(data, each).array for each in read}))
    rows = typical.iloc[np.zeros(len(probes), int)].assign(**{name: given[probes].array})
    matrices = {predictor.beta: composed.design_by_cell(design.matrix(rows))}
    matrices |= {field.name: composed.projector_by_cell(field, rows) for field in fields}
    matrices = {key: x for key, x in matrices.items() if x.shape[1]}
    draws = sum(_flat(composed, posterior, key) @ x.T for key, x in matrices.items())
    draws = np.reshape(draws, (-1, len(probes), count))

    caveat = f", at typical values of {quoted(partners)}" if partners else ""
    caveat += f", apart from the term {quoted(others)}" if others else ""
    offsets = [composed.recipe.exposure, *(x for each in predictor.offsets for x in each.columns)]
    if name_key(name) in map(name_key, filter(None, offsets)):
        caveat += ", apart from its part in the exposure or offset"
    if is_label:
        contrasts = _against_first(name, values, probes)
    else:
        whole = sparse.csr_array(sparse.hstack(list(matrices.values())))
        matrix = whole[:, np.unique(whole.indices)].toarray().reshape(len(probes), -1)
        contrasts = _along(name, values.to_numpy(float), probes, matrix)
    for contrast in contrasts:
        for k, response in enumerate(composed.design.responses):
            subject, measure, link, unit = _wording(composed, predictor, k, response)
            x, is_ratio = draws[:, :, k] @ contrast.weights, link in _MEASURES
            if not x.any():  # the formula treats the two values alike
                continue
            size = abs(np.median(x)) * contrast.spread / unit
            ends = np.quantile(x, [0.5, *TAILS])
            digits = digits_for(1 if is_ratio else ends[0], x.std())
            median, lower, upper = np.exp(ends) if is_ratio else ends
            parts = is_ratio, median, lower, upper, digits, size, caveat
            yield Effect(name, contrast.change, subject, measure, *parts)


def _flat(composed: ComposedModel, posterior: xr.Dataset, name: str) -> np.ndarray:
    draws = posterior[name].transpose("chain", "draw", *composed.reported[name]).values
    return draws.reshape(draws.shape[0] * draws.shape[1], -1)


def _wording(
    composed: ComposedModel, predictor: Predictor, k: int, response: str
) -> tuple[str, str, str, float]:
    """What changes, the name of the change, the link, and a usual size on the link's scale."""
    if predictor is composed.predictors[0]:
        family, y = composed.family_of(k), composed.y[:, k]
        subject, unit = family.wording.effect.format(f"“{response}”"), family.spread(y[y == y])
        return subject, family.wording.measure, family.link, unit or 1.0
    subject = f"parameter “{predictor.name}” of “{response}”"
    subject = f"odds of the {subject}" if predictor.link == "logit" else subject
    return subject, _MEASURES.get(predictor.link, "Difference"), predictor.link, np.inf


def _categories(given: pd.Series) -> np.ndarray:
    """A row of each, in the order in which a formula takes them."""
    codes = pd.factorize(given.astype(str) if given.dtype == object else given, sort=True)[0]
    return np.unique(codes, return_index=True)[1]


def _quantiles(values: pd.Series) -> np.ndarray:
    """Rows with different values, from the least to the greatest."""
    distinct, first = np.unique(values, return_index=True)
    return first[np.unique(np.rint(np.multiply(_PROBES, len(distinct) - 1)).astype(int))]


def _against_first(name: str, values: pd.Series, probes: np.ndarray) -> list[_Contrast]:
    labels, one = spellings(values[probes]), np.eye(len(probes))
    shares = values.value_counts(normalize=True)[values[probes].tolist()].to_numpy()
    words = labels if values.dtype.kind in "iufb" else [f"“{label}”" for label in labels]
    return [
        _Contrast(
            f"where “{name}” is {words[k]} rather than {words[0]}",
            one[k] - one[0],
            np.sqrt(shares[k] * shares[0] / (shares[k] + shares[0])),
        )
        for k in range(1, len(probes))
    ]


def _along(
    name: str, values: np.ndarray, probes: np.ndarray, matrix: np.ndarray
) -> list[_Contrast]:
    """One slope if the rows of the matrix lie on a line, in the covariate or in its log."""
    x, one = values[probes], np.eye(len(probes))
    across = one[-1] - one[0]
    if _is_straight(x, matrix):
        step = 10.0 ** np.floor(np.log10(3 * values.std()))
        step = max(step, 1) if (values % 1 == 0).all() else step
        change = f"for each increase of {exact(step)} in “{name}”"
        return [_Contrast(change, across * step / np.ptp(x), values.std() / step)]
    if x[0] > 0 and _is_straight(np.log2(x), matrix):
        change = f"for each doubling of “{name}”"
        return [_Contrast(change, across / np.ptp(np.log2(x)), np.log2(values).std())]
    # A curve is told by both its ends against its middle, since it may turn.
    middle, digits = len(x) // 2, digits_for(x, values.std())
    ends = (1, -2) if len(x) == len(_PROBES) else (0, -1)
    shown = [exact(rounded(each, digits)) for each in x]
    return [
        _Contrast(
            f"where “{name}” is {shown[k]} rather than {shown[middle]}", one[k] - one[middle], 0.5
        )
        for k in ends
    ]


def _is_straight(x: np.ndarray, matrix: np.ndarray) -> bool:
    rise = matrix[-1] - matrix[0]
    line = matrix[0] + np.outer((x - x[0]) / np.ptp(x), rise)
    return bool((np.abs(matrix - line) <= 1e-7 * np.abs(rise) + 1e-12 * np.abs(matrix)).all())
