"""How good the rows were, judged as a user would: from the rows alone, in bounded memory."""

import math
from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Mapping, Sequence

from coordinator.phrases import named
from coordinator.result import NodeResult, Score, TrackRow
from protocol.arrays import Floats
from protocol.instants import PPM, PS_PER_S
from syncloc.inputs.recordings.blocks import Row
from syncloc.inputs.recordings.places import TruePath
from syncloc.inputs.recordings.roster import match_ids
from syncloc.inputs.tables.notes import Notes

SETTLING_PS = 2 * PS_PER_S
BINS_PER_E = 200  # the median miss is right to half a percent


class PathScore:
    """Every true position from 2 s in, against the latest estimate before it.

    A node that has no estimate yet counts as at `middle_m`. Truth without times meets every row.
    """

    def __init__(self, paths: Mapping[str, TruePath], start_ps: int, notes: Notes) -> None:
        self._from_ps, self._notes = start_ps + SETTLING_PS, notes
        self._unmatched = dict(paths)
        self._paths: dict[str, TruePath | None] = {}
        self._latest: dict[str, tuple[int, Sequence[float]]] = {}  # and the next true position
        self._sums = [0.0] * 4  # positions, squared errors, horizontal ones, errors over 1 m

    def add(self, row: TrackRow, middle_m: Sequence[float]) -> None:
        if row.id not in self._paths:
            alike = match_ids(self._unmatched, [row.id], "truth", self._notes)
            self._paths[row.id] = self._unmatched.pop(next(iter(alike), row.id), None)
        if (path := self._paths[row.id]) is None or row.role == "anchor":
            return
        if path.time_ps is not None:
            self._catch_up(row.id, path, row.time_ps, middle_m)
            self._latest[row.id] = self._latest[row.id][0], row.position or middle_m
        elif row.time_ps >= self._from_ps:
            self._count(path.position_m, row.position or middle_m)

    def true_at(self, row: TrackRow) -> list[float] | None:
        """The last true place by the time of a row that was added, with a height if it has one."""
        if (path := self._paths.get(row.id)) is None or row.role == "anchor":
            return None
        at = max(bisect_right(path.time_ps or [], row.time_ps) - 1, 0)
        return [value for value in path.position_m[at].tolist() if not math.isnan(value)]

    def finish(
        self, until_ps: float, middle_m: Sequence[float], nodes: list[NodeResult]
    ) -> Score | None:
        for node in nodes:
            if (silent := self._unmatched.pop(node.id, None)) and node.role == "agent":
                if silent.time_ps is None:
                    self._count(silent.position_m, middle_m)
                else:
                    self._catch_up(node.id, silent, until_ps, middle_m)
        for id_ in list(self._latest):
            if path := self._paths.get(id_):
                self._catch_up(id_, path, until_ps, middle_m)
        if unknown := sorted(self._unmatched):
            self._notes.warn(
                f"truth: not scored, since they are not in the network: {named(unknown)}"
            )
        count, total_m2, horizontal_m2, outages = self._sums
        if not count:
            self._notes.warn("truth: nothing to score from 2 s after the first measurement")
            return None
        return Score(
            position_rmse_m=math.sqrt(total_m2 / count),
            horizontal_rmse_m=math.sqrt(horizontal_m2 / count),
            outage_1m=outages / count,
        )

    def _catch_up(self, id_: str, path: TruePath, to_ps: float, middle_m: Sequence[float]) -> None:
        times = path.time_ps or []
        first, position_m = self._latest.get(id_) or (bisect_left(times, self._from_ps), middle_m)
        last = max(bisect_right(times, to_ps), first)
        if last > first:
            self._count(path.position_m[first:last], position_m)
        self._latest[id_] = last, position_m

    def _count(self, true_m: Floats, position_m: Sequence[float]) -> None:
        for *plane_m, height_m in true_m.tolist():
            flat_m2 = math.dist(plane_m, position_m[:2]) ** 2
            high = len(position_m) > 2 and not math.isnan(height_m)
            error_m2 = flat_m2 + ((height_m - position_m[2]) ** 2 if high else 0.0)
            for at, value in enumerate((1, error_m2, flat_m2, error_m2 > 1)):
                self._sums[at] += value


class StampScore:
    """The miss in predicting each poll's receive stamp from the last rows of its two ends."""

    def __init__(self, speed: float) -> None:
        self._speed = speed
        self._bins = Counter[int]()

    def add(self, row: Row, latest: Mapping[str, TrackRow]) -> None:
        if row.sender in latest and row.receiver in latest:
            tx_ps, rx_ps = row.stamps_ps[:2]
            stamp_ps = predict_ps(latest[row.sender], latest[row.receiver], tx_ps, self._speed)
            if stamp_ps is not None:
                self._bins[round(BINS_PER_E * math.log(max(abs(stamp_ps - rx_ps), 1)))] += 1

    def median_s(self) -> float | None:
        left = self._bins.total() / 2
        for at in sorted(self._bins):
            left -= self._bins[at]
            if left <= 0:
                return math.exp(at / BINS_PER_E) / PS_PER_S
        return None


def predict_ps(sender: TrackRow, receiver: TrackRow, tx_ps: int, speed: float) -> int | None:
    """local = reference + offset + skew × (reference − at), at both ends."""
    first, second = sender.clock, receiver.clock
    if not (first and second and sender.position and receiver.position):
        return None
    flight_m = math.dist(sender.position, receiver.position)
    flight_m += (sender.antenna_delay_m or 0.0) + (receiver.antenna_delay_m or 0.0)
    after_ps = (tx_ps - first.offset_ps - first.at_ps) / (1 + first.skew_ppm * PPM)
    after_ps += first.at_ps - second.at_ps + flight_m / speed * PS_PER_S
    return second.at_ps + second.offset_ps + round(after_ps * (1 + second.skew_ppm * PPM))
