"""A Rauch–Tung–Striebel smoother over positions and velocities, with a lag that bounds memory."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from node.model.state import Layout
from node.tracking.equations import quadratic
from node.tracking.tracker import Tracker
from node.tracking.tuning import TUNING
from protocol.arrays import Floats, Ints
from syncloc.tracking.rows import Rows

LAG_S = 30.0  # a row sees at least this far ahead,
MAX_HELD_ROWS = 400_000  # unless twice the lag is more rows than this


@dataclass(frozen=True)
class _Step:
    """The filter's positions and velocities at one window, for the n nodes that have a row."""

    rows: Rows
    time_s: float
    track: Ints  # which of its node's tracks; −1 without one
    predicted: Floats  # (n, 2D, 2D) the covariance before the window's measurements
    mean: Floats
    covariance: Floats
    density: Floats  # (n, D) of the process noise


class Smoother:
    def __init__(self, dimensions: int) -> None:
        self._axes, self._layout = dimensions, Layout(dimensions, clocked=False, calibrate=False)
        self._steps: deque[_Step] = deque()
        self._held = self._nodes = 0

    def add(self, rows: Rows, tracker: Tracker, predicted: Floats, corrected: Floats) -> None:
        """With all nodes' covariances, before the window's measurements and right after them."""
        node, layout, beliefs = rows.records["node"], tracker.layout, tracker.beliefs
        states = np.r_[layout.position, layout.velocity]
        block = np.ix_(node, states, states)
        track = np.where(beliefs.modes[node] > 0, tracker.tracks.starts[node], -1)
        mean = beliefs.mean[node[:, None], states]
        density = tracker.motion.densities(beliefs)[node]
        density[track < 0] = TUNING.motion_density  # a guess, which the next track improves
        self._steps.append(
            _Step(rows, tracker.now_s, track, predicted[block], mean, corrected[block], density)
        )
        self._held, self._nodes = self._held + len(node) + 1, len(beliefs.mean)

    def release(self, everything: bool = False) -> Iterator[Rows]:
        """The older half of the rows, once there are enough."""
        steps = self._steps
        span_s = steps[-1].time_s - steps[0].time_s if steps else 0.0
        if everything or self._held > MAX_HELD_ROWS or span_s > 2 * LAG_S:
            smoothed = list(self._backward())[::-1]
            until_s = steps[-1].time_s - min(LAG_S, span_s / 2) if steps else 0.0
            for rows in smoothed:
                if everything or steps[0].time_s <= until_s:
                    self._held -= len(steps.popleft().track) + 1
                    yield rows

    def _backward(self) -> Iterator[Rows]:
        layout, count = self._layout, self._nodes
        # Of each node's next row that has a track:
        track, time_s, mean = np.full(count, -1), np.zeros(count), np.zeros((count, layout.size))
        predicted, covariance = np.zeros((2, count, layout.size, layout.size))
        for step in reversed(self._steps):
            node = step.rows.records["node"]
            elapsed_s = np.tile((time_s[node] - step.time_s)[:, None], layout.walks)
            transition = layout.transition(elapsed_s)
            ahead = mean[node] - np.einsum("nij,nj->ni", transition, step.mean)
            # G = P Fᵀ (P⁻)⁻¹, and the fall in variance is P⁻ − Pˢ
            before, fall = predicted[node], predicted[node] - covariance[node]
            restarted = step.track != track[node]
            if restarted.any():
                # A new track owes nothing to the last, so its start is a measurement for that one.
                root = layout.noise_root(elapsed_s, step.density)
                both = transition @ step.covariance @ transition.swapaxes(1, 2) + covariance[node]
                before[restarted] = fall[restarted] = (both + root @ root.swapaxes(1, 2))[restarted]
            inverse = np.linalg.pinv(before, hermitian=True)  # some coordinates may be known
            jumped = restarted & (quadratic(inverse, ahead) > TUNING.outlying_sigmas**2)
            gain = step.covariance @ transition.swapaxes(1, 2) @ inverse
            gain *= ((track[node] >= 0) & ~jumped)[:, None, None]
            # x ← x + G (xˢ − F x), and P ← P − G (P⁻ − Pˢ) Gᵀ
            correction = np.einsum("nij,nj->ni", gain, ahead)
            smoothed = step.covariance - gain @ fall @ gain.swapaxes(1, 2)
            yield self._corrected(step, correction, smoothed)
            at = np.flatnonzero(step.track >= 0)
            node = node[at]
            track[node], time_s[node], predicted[node] = (
                step.track[at],
                step.time_s,
                step.predicted[at],
            )
            mean[node], covariance[node] = (step.mean + correction)[at], smoothed[at]

    def _corrected(self, step: _Step, correction: Floats, covariance: Floats) -> Rows:
        records, position = step.rows.records.copy(), slice(self._axes)
        # The other place of an ambiguous node is its mirror image, and stays so.
        normal = records["other"] - records["position"]
        normal /= np.linalg.norm(normal, axis=1, keepdims=True) + 1e-12
        move_m = correction[:, position]
        records["other"] += move_m - 2 * normal * (normal * move_m).sum(axis=1, keepdims=True)
        records["position"] += move_m
        records["velocity"] += correction[:, self._axes :]
        # Later rows share the errors that the filter's own covariance does not show.
        variance_m2, axes = np.linalg.eigh(
            records["covariance"] - step.covariance[:, position, position]
        )
        shared_m2 = (axes * variance_m2.clip(0)[:, None]) @ axes.swapaxes(1, 2)
        records["covariance"] = covariance[:, position, position] + shared_m2
        return replace(step.rows, records=records)
