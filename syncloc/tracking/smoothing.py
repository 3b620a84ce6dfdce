"""A Rauch–Tung–Striebel smoother over positions and velocities, with a lag that bounds memory."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from node.model.state import Layout
from node.tracking.algebra import quadratic, times
from node.tracking.tracker import Tracker
from node.tracking.tuning import TUNING
from protocol.arrays import Floats, Ints
from syncloc.tracking.results.rows import Rows

LAG_S = 30.0  # a row sees at least this far ahead
MAX_HELD_ROWS = 400_000  # where twice the lag has more rows, the lag is shorter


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


class _Following:
    """For each node, the next of its rows that has a track, as the backward pass has left it."""

    def __init__(self, count: int, size: int) -> None:
        self.track, self.time_s = np.full(count, -1), np.zeros(count)
        self.predicted = np.zeros((count, size, size))  # P⁻
        self.mean, self.covariance = (
            np.zeros((count, size)),
            np.zeros((count, size, size)),
        )  # xˢ, Pˢ

    def take(self, step: _Step, mean: Floats, covariance: Floats) -> None:
        at = np.flatnonzero(step.track >= 0)
        node = step.rows.records["node"][at]
        self.track[node], self.time_s[node] = step.track[at], step.time_s
        self.predicted[node] = step.predicted[at]
        self.mean[node], self.covariance[node] = mean[at], covariance[at]


class Smoother:
    def __init__(self, dimensions: int) -> None:
        self._layout = Layout(dimensions, clocked=False, calibrate=False)
        self._steps: deque[_Step] = deque()
        self._held = 0  # rows, and one more for each step, since a step may have none
        self._nodes = 0

    def add(self, rows: Rows, tracker: Tracker, predicted: Floats, corrected: Floats) -> None:
        """With all nodes' covariances, before the window's measurements and right after them."""
        node, layout, beliefs = rows.records["node"], tracker.layout, tracker.beliefs
        states = np.r_[layout.position, layout.velocity]
        block = np.ix_(node, states, states)
        track = np.where(beliefs.placed[node], tracker.tracks.starts[node], -1)
        mean = beliefs.mean[node[:, None], states]
        density = tracker.motion.densities(beliefs)[node]
        density[track < 0] = TUNING.motion_density  # a guess, which the next track improves
        self._steps.append(
            _Step(rows, tracker.now_s, track, predicted[block], mean, corrected[block], density)
        )
        self._held, self._nodes = self._held + len(node) + 1, len(beliefs.mean)

    def release(self, everything: bool = False) -> Iterator[Rows]:
        """The older half of the rows, once there are enough."""
        if not (steps := self._steps):
            return
        span_s = steps[-1].time_s - steps[0].time_s
        if not (everything or self._held > MAX_HELD_ROWS or span_s > 2 * LAG_S):
            return
        until_s = steps[-1].time_s - (0.0 if everything else min(LAG_S, span_s / 2))
        for rows in reversed(list(self._backward())):
            if steps[0].time_s > until_s:
                return
            self._held -= len(steps.popleft().track) + 1
            yield rows

    def _backward(self) -> Iterator[Rows]:
        following = _Following(self._nodes, self._layout.size)
        for step in reversed(self._steps):
            correction, covariance = self._smooth(step, following)
            yield self._corrected(step, correction, covariance)
            following.take(step, step.mean + correction, covariance)

    def _smooth(self, step: _Step, following: _Following) -> tuple[Floats, Floats]:
        """The corrections of a step's means, and its smoothed covariances."""
        layout, node = self._layout, step.rows.records["node"]
        elapsed_s = np.tile((following.time_s[node] - step.time_s)[:, None], layout.walks)
        transition = layout.transition(elapsed_s)
        transposed = transition.swapaxes(1, 2)
        innovation = following.mean[node] - times(transition, step.mean)  # xˢ − F x
        predicted, smoothed = following.predicted[node], following.covariance[node]
        reduction = predicted - smoothed  # P⁻ − Pˢ
        restarted = step.track != following.track[node]
        if restarted.any():
            # A new track owes nothing to the last, so its start is a measurement for that one.
            root = layout.noise_root(elapsed_s, step.density)
            both = transition @ step.covariance @ transposed + smoothed + root @ root.swapaxes(1, 2)
            predicted[restarted] = reduction[restarted] = both[restarted]
        inverse = np.linalg.pinv(predicted, hermitian=True)  # some coordinates may be known
        jumped = restarted & (quadratic(inverse, innovation) > TUNING.outlying_sigmas**2)
        # G = P Fᵀ (P⁻)⁻¹
        gain = step.covariance @ transposed @ inverse
        gain *= ((following.track[node] >= 0) & ~jumped)[:, None, None]
        # x ← x + G (xˢ − F x), and P ← P − G (P⁻ − Pˢ) Gᵀ
        return times(gain, innovation), step.covariance - gain @ reduction @ gain.swapaxes(1, 2)

    def _corrected(self, step: _Step, correction: Floats, covariance: Floats) -> Rows:
        records, position = step.rows.records.copy(), self._layout.position
        # The other place of an ambiguous node is its mirror image, and stays so.
        normal = records["alternative"] - records["position"]
        normal /= np.linalg.norm(normal, axis=1, keepdims=True) + 1e-12
        move_m = correction[:, position]
        records["alternative"] += move_m - 2 * normal * (normal * move_m).sum(axis=1, keepdims=True)
        records["position"] += move_m
        records["velocity"] += correction[:, self._layout.velocity]
        # Later rows share the errors that the filter's own covariance does not show.
        unshown_m2 = records["covariance"] - step.covariance[:, position, position]
        variance_m2, axes = np.linalg.eigh(unshown_m2)
        shared_m2 = (axes * variance_m2.clip(0)[:, None]) @ axes.swapaxes(1, 2)
        records["covariance"] = covariance[:, position, position] + shared_m2
        return replace(step.rows, records=records)
