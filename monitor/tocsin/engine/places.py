"""Overlapping areas of several sizes: the cells of HEALPix grids (Gorski et al. 2005).

Each grid's cells have twice the area of the one before, and other borders. So a cluster that one
grid cuts lies whole in a cell of another. Cells are equal in area all over the globe.
"""

from typing import Any

import numpy as np

from tocsin.engine.hashing import Hashes, salted
from tocsin_connectors.batch import EventBatch
from tocsin_models.arrays import Bools, Floats, Ints

EARTH_KM = 6371.0
GRIDS = 10
EVENTS_TO_SIZE = 100
_SIDE_KM = EARTH_KM * (np.pi / 3) ** 0.5  # of a cell, in the grid whose nside is 1
_LEAST_SIDE_KM, _MOST_SIDE_KM = 0.05, 100.0  # of the finest grid
_OF_SPACING = 0.4  # of the distance between neighbours among the first events: a block, in a city
_TURN = 137.508  # degrees from one grid to the next: the golden angle, which never repeats


class Places:
    """Owns the size of the grids, which is chosen from the first events, and counts of rows."""

    def __init__(self, saved: dict[str, Any] | None) -> None:
        self.state = saved or {"side_km": None, "located": 0, "unplaced": 0, "swapped": 0}

    @property
    def sized(self) -> bool:
        return self.state["side_km"] is not None

    def bins_to_size(self, run: EventBatch, bounds: Ints) -> int:
        """How many of these bins may close before the grids get their size."""
        located = np.append(0, np.cumsum(is_located(run)))[bounds[1:]] + self.state["located"]
        return int(np.searchsorted(located, EVENTS_TO_SIZE)) + 1

    def count(self, run: EventBatch) -> None:
        """Note rows whose bins have closed."""
        assert run.latitude is not None
        assert run.longitude is not None
        located = int(is_located(run).sum())
        swapped = (abs(run.latitude) > 90) & (abs(run.latitude) <= 180) & (abs(run.longitude) <= 90)
        self.state["located"] += located
        self.state["unplaced"] += len(run) - located
        self.state["swapped"] += int(swapped.sum())

    def size(self, latitude: Floats, longitude: Floats) -> None:
        """Choose the finest grid by how far apart these places lie."""
        from scipy.spatial import KDTree

        points = np.unique(vectors(latitude, longitude), axis=0)
        apart = KDTree(points).query(points, [2])[0] * EARTH_KM if len(points) > 1 else 1.0
        side = np.clip(_OF_SPACING * np.median(apart), _LEAST_SIDE_KM, _MOST_SIDE_KM)
        self.state["side_km"] = float(f"{side:.2g}")

    def cells(self, grid: int, latitude: Floats, longitude: Floats) -> Hashes:
        """A hash of the cell that holds each place."""
        return salted(self._pixels(grid, latitude, longitude).astype(np.uint64), -1 - grid)

    def circles(self, grid: int, latitude: Floats, longitude: Floats) -> Floats:
        """The circle around each place's cell: a unit vector, and a radius in radians."""
        import healpix

        nside, pixels = self._nside(grid), self._pixels(grid, latitude, longitude)
        east, north = healpix.pix2ang(nside, pixels, lonlat=True)
        radius = np.full(len(pixels), _SIDE_KM / nside / EARTH_KM * 0.5**0.5)
        return np.column_stack([vectors(north, east - _TURN * grid), radius])

    def _pixels(self, grid: int, latitude: Floats, longitude: Floats) -> Ints:
        import healpix

        turned = (longitude + _TURN * grid) % 360
        return np.asarray(healpix.ang2pix(self._nside(grid), turned, latitude, lonlat=True))

    def _nside(self, grid: int) -> int:
        return max(round(float(_SIDE_KM / (self.state["side_km"] * 2 ** (grid / 2)))), 1)


def is_located(rows: EventBatch) -> Bools:
    """Both at zero is what many systems write for a place that they do not know."""
    assert rows.latitude is not None
    assert rows.longitude is not None
    in_range = (abs(rows.latitude) <= 90) & (abs(rows.longitude) <= 180)
    return np.asarray(in_range & ((rows.latitude != 0) | (rows.longitude != 0)))


def vectors(latitude: Floats, longitude: Floats) -> Floats:
    """Places as points on the unit sphere."""
    north, east = np.radians(latitude), np.radians(longitude)
    return np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], -1)


def degrees(vector: Floats) -> tuple[float, float]:
    """The latitude and longitude in that direction, to about a metre."""
    x, y, z = vector[:3]
    north, east = np.degrees([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)]).round(5).tolist()
    return north, east


def warnings_on_places(unplaced: int, swapped: int) -> list[str]:
    """What to tell of rows without a place, of which some would have one the other way round."""
    text = (
        f"rows whose place is missing, zero or out of range: {unplaced:,}; "
        "they count for the total, and in no area"
    )
    hint = ". Latitude and longitude seem to be swapped: give the latitude first"
    return [text + hint * (2 * swapped > unplaced)] if unplaced else []
