"""What a picture shows, as numbers and text that can be compared without rendering it."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import pyplot as plt
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.figure import Figure


def contents(figure):
    found = []
    for ax in figure.axes:
        found += [ax.get_title(), ax.get_xlabel(), ax.get_ylabel()]
        found += [text.get_text() for text in ax.texts]
        found += [line.get_xydata() for line in ax.lines]
        found += [
            patch.get_patch_transform().transform(patch.get_path().vertices) for patch in ax.patches
        ]
        found += [image.get_array() for image in ax.images]
        for each in ax.collections:
            if isinstance(each, QuadMesh):
                found += [each.get_coordinates(), each.get_array()]
                continue
            points = np.ma.filled(each.get_offsets(), np.nan)  # which may be drawn in any order
            found += [points[np.lexsort(points.round(6).T)], each.get_facecolor()]
            found += [path.vertices for path in each.get_paths()]
    return found


def comparable(result):
    """A picture as its contents, and any other result as it is."""
    first = result.flat[0] if isinstance(result, np.ndarray) else result
    if not isinstance(first, Axes | Figure):
        return result
    found = contents(first.figure)
    plt.close(first.figure)
    return found


def assert_same(found, expected, name):
    if isinstance(expected, list):
        assert len(found) == len(expected), name
        for pair in zip(found, expected, strict=True):
            assert_same(*pair, name)
    elif isinstance(expected, pd.DataFrame):
        pd.testing.assert_frame_equal(found, expected, rtol=1e-6, atol=1e-9, obj=name)
    elif isinstance(expected, xr.Dataset):
        xr.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-9)
    elif isinstance(expected, str):
        assert found == expected, f"{name}: {found!r} is not {expected!r}"
    else:
        np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-9, err_msg=name)
