"""Latitude and longitude as metres on a local plane."""

import numpy as np
from numpy.typing import NDArray

# The WGS 84 ellipsoid.
_EQUATOR_RADIUS_M = 6_378_137.0
_FLATTENING = 1 / 298.257223563

MAX_RADIUS_M = 200e3
"""Within this of its centre, the plane shortens no distance by more than 0.05%."""


def east_north_up(degrees: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return metres from the middle of these places, shape (n, 3), along its east, north and up.

    `degrees` (n, 2) holds longitude and latitude.
    """
    longitude, latitude = np.radians(degrees).T
    normals = _unit_vectors(longitude, latitude)
    eccentricity_squared = _FLATTENING * (2 - _FLATTENING)
    radii_m = _EQUATOR_RADIUS_M / np.sqrt(1 - eccentricity_squared * np.sin(latitude) ** 2)
    points_m = radii_m[:, None] * normals * [1, 1, 1 - eccentricity_squared]
    # A mean of directions, unlike one of longitudes, is also right across the date line.
    x, y, z = normals.mean(axis=0)
    middle_longitude = np.arctan2(y, x)
    up = _unit_vectors(middle_longitude, np.arctan2(z, np.hypot(x, y)))
    east = np.array([-np.sin(middle_longitude), np.cos(middle_longitude), 0])
    axes = np.column_stack([east, np.cross(up, east), up])
    local_m: NDArray[np.float64] = (points_m - points_m.mean(axis=0)) @ axes
    return local_m


def _unit_vectors(
    longitude: NDArray[np.float64], latitude: NDArray[np.float64]
) -> NDArray[np.float64]:
    x = np.cos(latitude) * np.cos(longitude)
    y = np.cos(latitude) * np.sin(longitude)
    return np.stack([x, y, np.sin(latitude)], axis=-1)
