"""A result as arrays to draw from, with NaN for what it lacks."""

from collections import Counter
from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np

from coordinator.result import (
    SETTLING_S,
    ContinuousResult,
    Progress,
    Result,
    TrackPoint,
    TrackResult,
)
from protocol.arrays import Bools, Floats

LARGEST = 1e15  # a diverged estimate is drawn no farther out, so that its square stays finite
LABEL_LENGTH = 28
TRAIL_S, TRAIL_AGENTS = 30.0, 16  # the tracks of more agents are drawn shorter, down to a third


class View:
    def __init__(self, result: Result, label: str) -> None:
        self.result, self.label = result, label
        self.tracked = isinstance(result, TrackResult)
        self.continuous = isinstance(result, ContinuousResult)
        self.walls_m = floats(getattr(result, "walls_m", [])).reshape(-1, 2, 2)
        nodes = result.nodes
        self.axes = 3 if any(len(node.position or ()) > 2 for node in nodes) else 2
        self.status = np.array([node.status for node in nodes], str)
        self.agent: Bools = np.array([node.role == "agent" for node in nodes], bool)
        self.position_m = self._points(node.position for node in nodes)
        self.true_m = self._points(node.true_position for node in nodes)
        self.other_m = self._points(next(iter(node.alternatives), None) for node in nodes)
        rows = [[*(node.covariance or []), [], [], []][: self.axes] for node in nodes]
        flat_m2 = self._points(row for matrix in rows for row in matrix)
        self.covariance_m2 = flat_m2.reshape(-1, self.axes, self.axes)
        self.sigma_m = np.sqrt(np.abs(np.trace(self.covariance_m2, axis1=1, axis2=2)))
        self.sigma_m[~self.agent] = np.nan
        apart_m = self.position_m - self.true_m
        self.error_m = np.sqrt(np.nansum(apart_m**2, axis=1))
        self.error_m[np.isnan(apart_m[:, 0]) | ~self.agent] = np.nan
        self.clock_sigma_s = floats(n.clock and n.clock.offset_sigma_ps for n in nodes) / 1e12
        self.clock_error_s = floats(node.clock_error_s for node in nodes)
        scored = result.score is not None and result.score.position_rmse_m is not None
        placed = np.isfinite(self.position_m[self.agent]).any()
        self.clocks_only = not scored and not placed and any(node.clock for node in nodes)

        number = {node.id: k for k, node in enumerate(nodes)}
        ends = [[number.get(k.first, -1) for k in result.links]]
        ends.append([number.get(k.second, -1) for k in result.links])
        self.ends = np.array(ends, np.int64).T
        self.residual_m = floats(link.residual_m for link in result.links)
        self.poor: Bools = np.array([link.poor for link in result.links], bool)

    @property
    def history(self) -> list[Progress]:
        """Each round; or, where there are time steps, the last round of each."""
        if self.result.steps == 1:
            return self.result.history
        return list({row.step: row for row in self.result.history}.values())

    @cached_property
    def trails(self) -> Sequence[TrackPoint]:
        """The tracks to draw: of a continuous run, the last `trail_s`."""
        if not isinstance(self.result, ContinuousResult) or not self.result.tracks:
            return self.result.tracks
        first_s = self.result.tracks[-1].time_s - self.trail_s
        return [point for point in self.result.tracks if point.time_s >= first_s]

    @property
    def trail_s(self) -> float:
        return TRAIL_S if self.agent.sum() <= TRAIL_AGENTS else TRAIL_S / 3

    def scored_errors_m(self) -> Floats:
        """Of agents with truth, infinite without a position; with tracks, of their points."""
        if isinstance(self.result, ContinuousResult):
            scored = [it for it in self.result.tracks if it.time_s >= SETTLING_S]
            error_m = floats(it.error_m for it in scored if it.status != "lost")
            return np.where(np.isnan(error_m), np.inf, error_m)
        if self.tracked:
            return floats(it.error_m for it in self.result.tracks if it.error_m is not None)
        error_m = self.error_m[self.agent & np.isfinite(self.true_m[:, 0])]
        return np.where(np.isnan(error_m), np.inf, error_m)

    def series(self, name: str) -> Floats:
        return floats(getattr(row, name) for row in self.history)

    def per_node(self, total: float) -> float:
        return total / max(len(self.agent), 1)

    def _points(self, points: Iterable[Sequence[float] | None]) -> Floats:
        padded = [[*(point or ()), None, None, None][: self.axes] for point in points]
        return floats(padded).reshape(-1, self.axes)


def views_of(results: Sequence[Result]) -> list[View]:
    """Each is labelled with its algorithm, and with whatever else tells the runs apart."""
    labels = [short(result.algorithm.replace("\\", "/").rsplit("/")[-1]) for result in results]
    for form in ("{0.name}", "seed {0.seed}", "{0.engine}"):
        details = [short(form.format(result)) for result in results]
        pairs = list(zip(labels, details, strict=True))
        kinds = Counter(label for label, _ in set(pairs))
        labels = [f"{label}, {detail}" if kinds[label] > 1 else label for label, detail in pairs]
    labels = [f"{x} ({k})" if labels.count(x) > 1 else x for k, x in enumerate(labels, 1)]
    return [View(result, label) for result, label in zip(results, labels, strict=True)]


def floats(values: Iterable[object]) -> Floats:
    clipped: Floats = np.clip(np.array(list(values), float), -LARGEST, LARGEST)
    return clipped


def short(text: str, length: int = LABEL_LENGTH) -> str:
    """A user's text as a label. SVG cannot hold control characters."""
    text = "".join(letter if letter.isprintable() else "\ufffd" for letter in text)
    return text if len(text) <= length else text[: length - 1] + "…"
