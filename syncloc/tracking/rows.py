"""Tracking's rows: as one array for each window, and as the objects that a caller gets."""

import math
from dataclasses import dataclass

import numpy as np

from coordinator.result import Clock, NodeStatus, TrackRow
from protocol.arrays import Floats, Records
from syncloc.inputs.recordings.geodetic import LocalFrame

STATUSES: tuple[NodeStatus, ...] = ("unlocated", "located", "ambiguous", "lost")
LOCATED, AMBIGUOUS, LOST = 1, 2, 3  # the first three statuses count modes


def row_dtype(dimensions: int) -> np.dtype[np.void]:
    """NaN stands for no value."""
    vectors = [(name, "<f8", (dimensions,)) for name in ("position", "velocity", "other")]
    return np.dtype(
        [
            ("node", "<i8"),
            ("anchor", "?"),
            ("status", "u1"),
            *vectors,
            ("covariance", "<f8", (dimensions, dimensions)),
            ("delay_m", "<f8"),
        ],
        align=True,
    )


@dataclass(frozen=True)
class Rows:
    time_ps: int
    records: Records  # of `row_dtype`
    clocks: list[Clock | None]
    frame: LocalFrame | None = None  # where the anchors were given in latitude and longitude

    def geodetic(self) -> Floats:
        """Latitude, longitude and perhaps height; no columns without a `frame`."""
        position_m = self.records["position"]
        return self.frame.to_geodetic(position_m) if self.frame else position_m[:, :0]

    def objects(self, ids: list[str]) -> list[TrackRow]:
        columns = [self.records[name].tolist() for name in self.records.dtype.names or ()]
        columns += [self.clocks, self.geodetic().tolist()]
        return [
            TrackRow(
                self.time_ps,
                ids[node],
                "anchor" if anchor else "agent",
                STATUSES[status],
                None if math.isnan(position[0]) else position,
                None if math.isnan(position[0]) else covariance,
                None if math.isnan(velocity[0]) else velocity,
                [] if math.isnan(other[0]) else [other],
                clock,
                None if math.isnan(delay_m) else delay_m,
                *(() if math.isnan(position[0]) else geodetic),
            )
            for (
                node,
                anchor,
                status,
                position,
                velocity,
                other,
                covariance,
                delay_m,
                clock,
                geodetic,
            ) in zip(*columns, strict=True)
        ]
