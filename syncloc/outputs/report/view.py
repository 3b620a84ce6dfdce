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
from protocol.arrays import Bools, Floats, Ints
from protocol.errors import InputError
from protocol.instants import PS_PER_S
from syncloc.outputs.report.style import COLOURS

MAX_RUNS = len(COLOURS)
LARGEST = 1e15  # a diverged estimate is drawn no farther out, so that its square stays finite
LABEL_LENGTH = 28
TRAIL_S, TRAIL_AGENTS = 30.0, 16  # the tracks of more agents are drawn a third as long


class View:
    """Of N nodes in D dimensions, and L links. The label and colour tell it from other runs."""

    def __init__(self, result: Result, label: str, colour: str) -> None:
        self.result = result
        self.label = label
        self.colour = colour
        self.tracked = isinstance(result, TrackResult)
        self.continuous = isinstance(result, ContinuousResult)
        self.walls_m = floats(getattr(result, "walls_m", [])).reshape(-1, 2, 2)

        nodes = result.nodes
        self.dimensions = 3 if any(len(node.position or ()) > 2 for node in nodes) else 2
        self.status = np.array([node.status for node in nodes], str)
        self.agent: Bools = np.array([node.role == "agent" for node in nodes], bool)
        self.position_m = self._points(node.position for node in nodes)
        self.true_m = self._points(node.true_position for node in nodes)
        self.alternative_m = self._points(next(iter(node.alternatives), None) for node in nodes)
        sigma_ps = floats(node.clock and node.clock.offset_sigma_ps for node in nodes)
        self.clock_sigma_s = sigma_ps / PS_PER_S
        self.clock_error_s = floats(node.clock_error_s for node in nodes)

        self.residual_m = floats(link.residual_m for link in result.links)
        self.poor: Bools = np.array([link.poor for link in result.links], bool)

    @cached_property
    def place_m(self) -> Floats:
        """(N, D): estimates, and the truth for nodes that have none."""
        return np.where(np.isnan(self.position_m), self.true_m, self.position_m)

    @cached_property
    def covariance_m2(self) -> Floats:
        """(N, D, D)."""
        size = self.dimensions
        matrices = [[*(node.covariance or []), [], [], []][:size] for node in self.result.nodes]
        return self._points(row for matrix in matrices for row in matrix).reshape(-1, size, size)

    @cached_property
    def sigma_m(self) -> Floats:
        """(N,): the root of the trace of each agent's covariance."""
        trace_m2 = np.trace(self.covariance_m2, axis1=1, axis2=2)
        return np.where(self.agent, np.sqrt(np.abs(trace_m2)), np.nan)

    @cached_property
    def error_m(self) -> Floats:
        """(N,): of each agent, over the coordinates that have truth."""
        apart_m = self.position_m - self.true_m
        scored = self.agent & ~np.isnan(apart_m[:, 0])
        return np.where(scored, np.sqrt(np.nansum(apart_m**2, axis=1)), np.nan)

    @cached_property
    def clocks_only(self) -> bool:
        """Whether the run estimated clocks, and no positions."""
        score = self.result.score
        scored = score is not None and score.position_rmse_m is not None
        placed = np.isfinite(self.position_m[self.agent]).any()
        return not scored and not placed and any(node.clock for node in self.result.nodes)

    @cached_property
    def ends(self) -> Ints:
        """(L, 2): node numbers, and -1 for an id that no node has."""
        number = {node.id: k for k, node in enumerate(self.result.nodes)}
        first = [number.get(link.first, -1) for link in self.result.links]
        second = [number.get(link.second, -1) for link in self.result.links]
        return np.array([first, second], np.int64).T

    @cached_property
    def history(self) -> list[Progress]:
        """Each round; or, where there are time steps, the last round of each."""
        if self.result.steps == 1:
            return self.result.history
        return list({row.step: row for row in self.result.history}.values())

    @cached_property
    def trails(self) -> Sequence[TrackPoint]:
        """The tracks to draw: of a continuous run, only the last seconds."""
        if not isinstance(self.result, ContinuousResult) or not self.result.tracks:
            return self.result.tracks
        trail_s = TRAIL_S if self.agent.sum() <= TRAIL_AGENTS else TRAIL_S / 3
        first_s = self.result.tracks[-1].time_s - trail_s
        return [point for point in self.result.tracks if point.time_s >= first_s]

    def scored_errors_m(self) -> Floats:
        """Of agents with truth, infinite without a position; with tracks, of their points."""
        if self.tracked:
            return floats(it.error_m for it in self.result.tracks if it.error_m is not None)
        if isinstance(self.result, ContinuousResult):
            scored = [it for it in self.result.tracks if it.time_s >= SETTLING_S]
            error_m = floats(it.error_m for it in scored if it.status != "lost")
        else:
            error_m = self.error_m[self.agent & np.isfinite(self.true_m[:, 0])]
        return np.where(np.isnan(error_m), np.inf, error_m)

    def series(self, name: str) -> Floats:
        """A column of the history."""
        return floats(getattr(row, name) for row in self.history)

    def per_node(self, total: float) -> float:
        return total / max(len(self.agent), 1)

    def _points(self, points: Iterable[Sequence[float] | None]) -> Floats:
        """With D coordinates each, and NaN for those that are missing."""
        padded = [[*(point or ()), None, None, None][: self.dimensions] for point in points]
        return floats(padded).reshape(-1, self.dimensions)


def views_of(results: Sequence[Result]) -> list[View]:
    if not 0 < len(results) <= MAX_RUNS:
        raise InputError(f"a report shows from 1 to {MAX_RUNS} runs, not {len(results)}")
    return list(map(View, results, _labels(results), COLOURS))


def _labels(results: Sequence[Result]) -> list[str]:
    """Each run's algorithm, and whatever else tells the runs apart."""
    labels = [short(result.algorithm.replace("\\", "/").rsplit("/")[-1]) for result in results]
    for form in ("{0.name}", "seed {0.seed}", "{0.engine}"):
        details = [short(form.format(result)) for result in results]
        pairs = list(zip(labels, details, strict=True))
        kinds = Counter(label for label, _ in set(pairs))
        labels = [f"{label}, {detail}" if kinds[label] > 1 else label for label, detail in pairs]
    return [f"{it} ({k})" if labels.count(it) > 1 else it for k, it in enumerate(labels, 1)]


def floats(values: Iterable[object]) -> Floats:
    clipped: Floats = np.clip(np.array(list(values), float), -LARGEST, LARGEST)
    return clipped


def short(text: str, length: int = LABEL_LENGTH) -> str:
    """A user's text as a label. SVG cannot hold control characters."""
    text = "".join(letter if letter.isprintable() else "\ufffd" for letter in text)
    return text if len(text) <= length else text[: length - 1] + "…"
