"""Draws for all the rows of a table together, one at a time, for statements about several rows."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from spatialzoo.columns import numeric_column
from spatialzoo.composition.pymc_model import composed_of
from spatialzoo.errors import InputError, require_choice
from spatialzoo.inference.results.pairing import checked_posterior
from spatialzoo.outputs.prediction import each_draw, each_prediction, field_part, rows_to_predict
from spatialzoo.outputs.row_order import row_order
from spatialzoo.randomness import Seed, generator


class JointDraws:
    """Iterates once over rows × responses of "mu", of a new observation "y", or of one field."""

    def __init__(
        self,
        model: pm.Model,
        idata: xr.DataTree,
        table: pd.DataFrame | None,
        of: str,
        random_seed: Seed,
        *,
        restore_variance: bool = True,
    ) -> None:
        composed = composed_of(model)
        require_choice("of", of, ["mu", "y", *(field.name for field in composed.fields)])
        self.table = rows_to_predict(composed, table)
        self.posterior = checked_posterior(composed.structure, idata)
        if not restore_variance:
            composed = replace(composed, recipe=replace(composed.recipe, restore_variance=False))
        self.composed, self._of, self._rng = composed, of, generator(random_seed)
        self.count = self.posterior.sizes["chain"] * self.posterior.sizes["draw"]
        self.shape = len(self.table), composed.y.shape[1]
        self.size = len(self.table) * composed.y.shape[1]

    def __iter__(self) -> Iterator[np.ndarray]:
        order = row_order(self.table)  # so that a seed gives one result however the rows came
        back = order.argsort()
        return (x.reshape(self.shape)[back] for x in self._draws(self.table.iloc[order]))

    def _draws(self, table: pd.DataFrame) -> Iterator[np.ndarray]:
        composed, posterior, rng = self.composed, self.posterior, self._rng
        if self._of not in ("mu", "y"):
            field = next(field for field in composed.fields if field.name == self._of)
            part = field_part(composed, posterior, field, table, rng)
            yield from map(part, each_draw(composed, posterior))
            return
        for each in each_prediction(composed, posterior, table, rng):
            yield each.draw(rng) if self._of == "y" else each.mean()

    def for_each_row(self, argument: str, given: Any) -> np.ndarray:
        """A number, or the name of a column of numbers, as one value for each row."""
        if isinstance(given, str):
            return numeric_column(self.table, given)
        if not (isinstance(given, int | float | np.number) and np.isfinite(given)):
            raise InputError(f"`{argument}` must be a number, or the name of a column of numbers.")
        return np.full(len(self.table), float(given))

    def frame(self, **columns: np.ndarray) -> pd.DataFrame:
        """A table indexed as that of `fitted` is, from arrays of rows × responses."""
        index = self.composed.by_row(self.table, np.zeros(self.shape)).to_series().index
        return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index)
