"""Latitude and longitude on WGS 84, to and from metres east and north of an origin."""

from typing import NamedTuple, TypeVar

import numpy as np

from coordinator.result import Result
from protocol.arrays import Floats

EARTH_RADIUS_M = 6_371_000.0
GEODETIC = ("lat", "lon", "height")  # the fields of a result, and the columns of a table
AnyResult = TypeVar("AnyResult", bound=Result)


class LocalFrame(NamedTuple):
    """The plane that touches the ellipsoid at the origin. So z is a height only near that."""

    lat: float
    lon: float

    def to_metres(self, geodetic: Floats) -> Floats:
        """Rows of latitude, longitude and height. A height that is NaN, or stands alone, stays."""
        from pymap3d import geodetic2enu

        position_m, placed = geodetic.copy(), ~np.isnan(geodetic[:, 0])
        lat, lon, height_m = geodetic[placed].T
        local_m = geodetic2enu(lat, lon, np.nan_to_num(height_m), self.lat, self.lon, 0.0)
        position_m[placed] = np.column_stack(local_m).round(6) + 0.0  # turns −0.0 into 0.0
        position_m[np.isnan(geodetic[:, 2]), 2] = np.nan
        return position_m

    def to_geodetic(self, position_m: Floats) -> Floats:
        """Rows of latitude and longitude, and with a z the height. NaN stays NaN."""
        from pymap3d import enu2geodetic

        geodetic, placed = np.full(position_m.shape, np.nan), ~np.isnan(position_m[:, 0])
        if placed.any():
            east_m, north_m, *given_m = position_m[placed].T
            up_m = given_m[0] if given_m else -(east_m**2 + north_m**2) / (2 * EARTH_RADIUS_M)
            found = enu2geodetic(east_m, north_m, up_m, self.lat, self.lon, 0.0)
            geodetic[placed] = np.column_stack(found)[:, : position_m.shape[1]].round(9)
        return geodetic

    def located(self, result: AnyResult) -> AnyResult:
        """With each node's position in degrees too."""
        nodes = list(result.nodes)
        placed = [at for at, node in enumerate(nodes) if node.position]
        if placed:
            geodetic = self.to_geodetic(np.array([nodes[at].position for at in placed]))
            for at, values in zip(placed, geodetic.tolist(), strict=True):
                fields = dict(zip(GEODETIC, values, strict=False))
                nodes[at] = nodes[at].model_copy(update=fields)
        return result.model_copy(update={"nodes": nodes, "origin_lat_lon": (self.lat, self.lon)})
