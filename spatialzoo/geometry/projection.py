"""The choice of a map projection, so that distances mean the same in every direction."""

from typing import Any

import numpy as np

from spatialzoo.errors import InputError, listing, warn

PLANAR = "planar"  # stands for the CRS of plain x and y, with no known place on the globe
DEGREES = "EPSG:4326"
UTM_DISTORTION_LIMIT = 0.005  # the relative error of lengths beyond which one zone will not do


def is_geographic(crs: Any) -> bool:
    """Whether coordinates in this CRS are angles."""
    return _is_known(crs) and _parse(crs).is_geographic


def choose_plane(xy: np.ndarray, source: Any, target: str | None) -> str:
    """The CRS, as text, in which to work with coordinates given in `source`."""
    if is_geographic(target):
        raise InputError(f"to_crs={target!r} is in degrees. Give a projected CRS, or none.")
    if not is_geographic(source):
        plane = target if _is_known(target) else source
        return _parse(plane).to_string() if _is_known(plane) else PLANAR
    off_globe = (np.abs(xy) > (360, 90)).any(axis=1)
    if off_globe.any():
        raise InputError(
            f"The CRS is in degrees, but {listing(xy[off_globe].tolist(), 3)} cannot be longitude "
            'and latitude. Put longitude first, or pass crs="planar" if they are not degrees.'
        )
    if target == PLANAR:
        raise InputError(
            "These coordinates are labelled as degrees, but those that they go with have no CRS. "
            'Give the CRS of both, or pass crs="planar" if neither is in degrees.'
        )
    return _local_projection(transform(xy, source, DEGREES)) if target is None else target


def transform(xy: np.ndarray, source: Any, target: str) -> np.ndarray:
    """Coordinates in `target`. Those with no known CRS are taken to be in it already."""
    if not (_is_known(source) and _is_known(target)) or _parse(source) == _parse(target):
        return xy
    from pyproj import Transformer

    transformer = Transformer.from_crs(source, target, always_xy=True)
    return np.column_stack(transformer.transform(*xy.T))


def _is_known(crs: Any) -> bool:
    return crs is not None and not (isinstance(crs, str) and crs == PLANAR)


def _parse(crs: Any) -> Any:
    import pyproj

    try:
        return pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError:
        raise InputError(
            f'crs={crs!r} is not known. Use a code such as "EPSG:4326", or "planar".'
        ) from None


def _local_projection(degrees: np.ndarray) -> str:
    """The UTM zone of the data, or an equidistant projection if they are too wide for it."""
    if not len(degrees):
        raise InputError("There are no coordinates to choose a projection from. Give some rows.")
    longitude, latitude = degrees.T
    # Data that straddle the date line are compact when counted from 0 to 360.
    longitude = min((longitude + 180) % 360 - 180, longitude % 360, key=np.ptp)
    east = ((longitude.min() + longitude.max()) / 2 + 180) % 360 - 180
    north = (latitude.min() + latitude.max()) / 2

    plane = f"EPSG:{(32601 if north >= 0 else 32701) + int((east + 180) // 6)}"
    name = f"{_parse(plane).name} ({plane})"
    distortion = _distortion(plane, degrees)
    if not distortion <= UTM_DISTORTION_LIMIT:
        plane = f"+proj=aeqd +lat_0={north:.2f} +lon_0={east:.2f} +datum=WGS84 +units=m +type=crs"
        name = f"an azimuthal equidistant plane about ({east:.2f}, {north:.2f})"
        distortion = _distortion(plane, degrees)
    warn(
        f"Longitude and latitude were projected to {name}. Distances are in metres, and distorted "
        f"by up to {distortion:.2%}. For another plane, use GeoDataFrame.to_crs first."
    )
    return plane


def _distortion(plane: str, degrees: np.ndarray) -> float:
    """The largest relative error of a short distance at any of the points."""
    from pyproj import Proj

    places = np.unique(degrees.round(1), axis=0)
    factors = Proj(plane).get_factors(*places.T)
    return float(np.abs(np.array([factors.tissot_semimajor, factors.tissot_semiminor]) - 1).max())
