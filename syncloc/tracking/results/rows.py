"""Tracking's rows: as one array for each window, and as the objects that a caller gets."""

import math
from dataclasses import dataclass

import numpy as np

from coordinator.result import Clock, NodeStatus, TrackRow
from protocol.arrays import Floats, Records
from syncloc.inputs.recordings.geodetic import LocalFrame

STATUSES: tuple[NodeStatus, ...] = ("unlocated", "located", "ambiguous", "lost")
LOST = STATUSES.index("lost")  # the statuses before it count modes


def row_dtype(dimensions: int) -> np.dtype[np.void]:
    """NaN stands for no value."""
    vectors = [(name, "<f8", (dimensions,)) for name in ("position", "velocity", "alternative")]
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
        records = self.records
        nodes, anchors, statuses, positions, velocities, alternatives, covariances, delays_m = (
            records[name].tolist() for name in records.dtype.names or ()
        )
        geodetic, rows = self.geodetic().tolist(), []
        for at, position in enumerate(positions):
            has_position = not math.isnan(position[0])
            row = TrackRow(
                self.time_ps,
                ids[nodes[at]],
                "anchor" if anchors[at] else "agent",
                STATUSES[statuses[at]],
                position if has_position else None,
                covariances[at] if has_position else None,
                None if math.isnan(velocities[at][0]) else velocities[at],
                [] if math.isnan(alternatives[at][0]) else [alternatives[at]],
                self.clocks[at],
                None if math.isnan(delays_m[at]) else delays_m[at],
                *(geodetic[at] if has_position else ()),
            )
            rows.append(row)
        return rows
