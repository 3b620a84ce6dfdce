"""The filter's state as rows."""

import numpy as np

from coordinator.result import TrackRow
from syncloc.tracking.review import image_m
from syncloc.tracking.tracker import Tracker


def rows_of(tracker: Tracker, numbers: list[int], time_ps: int) -> list[TrackRow]:
    if not numbers:
        return []
    fleet, belief, place, rows = tracker.fleet, tracker.fleet.belief, tracker.fleet.belief.place, []
    own = belief.covariances()
    states, spatial = belief.mean[numbers].tolist(), own[numbers, place, place].tolist()
    for number, state, covariance in zip(numbers, states, spatial, strict=True):
        node, position = fleet.nodes[number], state[place]
        if not node.placed:
            position, covariance = [it.tolist() for it in node.guess] if node.guess else [None] * 2
        if position and fleet.area_m and not node.anchor:
            position[:2] = np.clip(position[:2], fleet.area_m[:2], fleet.area_m[2:]).tolist()
        rows.append(
            TrackRow(
                time_ps,
                node.id,
                "anchor" if node.anchor else "agent",
                node.status,
                position,
                covariance,
                state[belief.velocity] if node.placed else None,
                [image_m(node, np.array(position)).tolist()] if node.mirror else [],
                tracker.clocks.read(number, own[number]),
                state[belief.delay] if belief.calibrate else None,
            )
        )
    return rows
