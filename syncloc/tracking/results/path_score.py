"""How far the rows were from the true paths, judged as a user would, in bounded memory."""

import math
from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from coordinator.formatting import named
from coordinator.referee.scoring import CHI2_95
from coordinator.result import NodeResult, Score, TrackRow
from protocol.arrays import Floats
from protocol.instants import PS_PER_S
from syncloc.inputs.ids import match_ids
from syncloc.inputs.notes import Notes
from syncloc.inputs.recordings.places import TruePath

SETTLING_PS = 2 * PS_PER_S


class _Latest(NamedTuple):
    """A node's last row."""

    unscored: int  # the first true position from its time on
    position_m: Sequence[float]
    time_ps: int | None = None  # None if it had no position


class PathScore:
    """Every true position from 2 s in, against the latest estimate at or before it.

    A `smoothed` track is known between its rows, so it is interpolated. A node that has no estimate
    yet counts as at `middle_m`. Truth without times meets every row.
    """

    def __init__(
        self, paths: Mapping[str, TruePath], start_ps: int, smoothed: bool, notes: Notes
    ) -> None:
        self._from_ps, self._smoothed, self._notes = start_ps + SETTLING_PS, smoothed, notes
        self._unmatched = dict(paths)
        self._paths: dict[str, TruePath | None] = {}
        self._latest: dict[str, _Latest] = {}
        self._positions = self._outages = 0  # that were scored, and that were off by over 1 m
        self._total_m2 = self._horizontal_m2 = 0.0  # sums of squared errors
        self._inside = Counter[bool]()  # located rows, by whether their ellipse holds the truth

    def add(self, row: TrackRow, middle_m: Sequence[float]) -> None:
        if row.id not in self._paths:
            alike = match_ids(self._unmatched, [row.id], "truth", self._notes)
            self._paths[row.id] = self._unmatched.pop(next(iter(alike), row.id), None)
        if (path := self._paths[row.id]) is None or row.role == "anchor":
            return
        if path.time_ps is not None:
            unscored = self._catch_up(row.id, path, row.time_ps - 1, middle_m, row.position)
            time_ps = row.time_ps if row.position else None
            self._latest[row.id] = _Latest(unscored, row.position or middle_m, time_ps)
        elif row.time_ps >= self._from_ps:
            self._count(path.position_m[0].tolist(), row.position or middle_m)
        if row.status == "located" and row.time_ps >= self._from_ps:
            self._check_ellipse(row, path)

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
            unheard = self._unmatched.pop(node.id, None)
            if not unheard or node.role != "agent":
                continue
            if unheard.time_ps is None:
                self._count(unheard.position_m[0].tolist(), middle_m)
            else:
                self._catch_up(node.id, unheard, until_ps, middle_m)
        for id_ in list(self._latest):
            if path := self._paths.get(id_):
                self._catch_up(id_, path, until_ps, middle_m)
        if unknown := sorted(self._unmatched):
            self._notes.warn(
                f"truth: not scored, since they are not in the network: {named(unknown)}"
            )
        if not (score := self.so_far()):
            self._notes.warn("truth: nothing to score from 2 s after the first measurement")
        return score

    def so_far(self) -> Score | None:
        if not (count := self._positions):
            return None
        return Score(
            position_rmse_m=math.sqrt(self._total_m2 / count),
            horizontal_rmse_m=math.sqrt(self._horizontal_m2 / count),
            outage_1m=self._outages / count,
            coverage_95=self._inside[True] / self._inside.total() if self._inside else None,
        )

    def _catch_up(
        self,
        id_: str,
        path: TruePath,
        to_ps: float,
        middle_m: Sequence[float],
        next_m: Sequence[float] | None = None,
    ) -> int:
        """Score the true positions up to `to_ps`, and return the first after it."""
        times = path.time_ps or []
        latest = self._latest.get(id_) or _Latest(bisect_left(times, self._from_ps), middle_m)
        end = max(bisect_right(times, to_ps), latest.unscored)
        for at in range(latest.unscored, end):
            position_m = latest.position_m
            if self._smoothed and next_m and latest.time_ps is not None:
                share = (times[at] - latest.time_ps) / (to_ps + 1 - latest.time_ps)
                position_m = [a + share * (b - a) for a, b in zip(position_m, next_m, strict=True)]
            self._count(path.position_m[at].tolist(), position_m)
        return end

    def _count(self, true_m: Sequence[float], position_m: Sequence[float]) -> None:
        horizontal_m2 = error_m2 = math.dist(true_m[:2], position_m[:2]) ** 2
        if len(position_m) > 2 and not math.isnan(true_m[2]):
            error_m2 += (true_m[2] - position_m[2]) ** 2
        self._positions += 1
        self._outages += error_m2 > 1
        self._total_m2 += error_m2
        self._horizontal_m2 += horizontal_m2

    def _check_ellipse(self, row: TrackRow, path: TruePath) -> None:
        """Of the coordinates that were estimated, against the truth at the row's own time."""
        assert row.position and row.covariance
        if (true_m := _interpolated_m(path, row.time_ps)) is None:
            return
        error_m, covariance = true_m[: len(row.position)] - row.position, np.array(row.covariance)
        has_height = len(error_m) > 2 and covariance[2, 2] > 0 and not math.isnan(error_m[2])
        axes = 3 if has_height else 2
        variance_m2, directions = np.linalg.eigh(covariance[:axes, :axes])
        square = (error_m[:axes] @ directions) ** 2 / variance_m2.clip(1e-30)
        self._inside[bool(square.sum() <= CHI2_95[axes])] += 1


def _interpolated_m(path: TruePath, time_ps: int) -> Floats | None:
    """None outside the times of the path."""
    if not (times := path.time_ps):
        return np.asarray(path.position_m[0])
    if not times[0] <= time_ps <= times[-1]:
        return None
    at = bisect_left(times, time_ps)
    true_m: Floats = path.position_m[at]
    if times[at] > time_ps:
        share = (times[at] - time_ps) / (times[at] - times[at - 1])
        true_m = true_m + share * (path.position_m[at - 1] - true_m)
    return true_m
