"""A parameter that never moves, as one held at its mode, has no spread."""

import numpy as np
import xarray as xr

import spatialzoo as sz


def test_a_constant_has_its_own_value_and_an_sd_of_zero():
    held, moving = np.full((3, 111), 0.7), np.arange(333.0).reshape(3, 111)
    assert held.std() > 0  # by rounding alone
    dims = ("chain", "draw")
    posterior = xr.Dataset({"held": (dims, held), "moving": (dims, moving)})
    idata = xr.DataTree.from_dict({"posterior": posterior})
    idata.attrs["approximate"] = 1
    table = sz.summary(idata)
    assert table.loc["held", ["mean", "sd"]].tolist() == [0.7, 0]
    assert table.loc["moving", "sd"] == moving.std(ddof=1)
