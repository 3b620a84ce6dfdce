"""The broadcast policy: for how long a node refines aloud, with what momentum, and what is news."""

import numpy as np

from node.estimators.multimode.algebra import precision, square
from node.estimators.multimode.locator import Locator
from node.estimators.multimode.modes import Modes
from node.estimators.multimode.tuning import TUNING
from protocol.arrays import Bools, Floats, Ints


class Broadcaster:
    def __init__(self, locator: Locator, dimensions: int) -> None:
        size, count = locator.prior.free.shape
        self._locator, self._axes = locator, dimensions
        self.sent = Modes.none(size, count)  # a count of 0 once it has been taken back
        self.refining = np.zeros(count, bool)
        self.hops = np.zeros(count, np.int64)  # how far around it others are asked to refine too
        self.age = np.zeros(count)  # rounds with a place, since the node's evidence last changed
        self._steps = np.zeros(count)  # since the momentum was last lost
        self._late = np.zeros(count)  # messages since it stopped refining
        self._drift = np.zeros((size, count))  # the best mode, less the mean of its path
        self._drifting = np.zeros(count, bool)
        self._previous = locator.start.copy()

    def restart(self, rows: Ints | Bools) -> None:
        """These nodes have new evidence."""
        self.age[rows] = self._steps[rows] = self._late[rows] = 0

    def update(
        self, updated: Bools, asked_hops: Ints | int = 0, outlier_share: Floats | float = 0.0
    ) -> Ints:
        """Returns the nodes that have something to send, which is then in `sent`."""
        locator = self._locator
        # The error that neighbours share is what local steps remove slowly.
        rounds = TUNING.least_rounds + TUNING.rounds_per_shared * locator.shared_variance**2
        rounds += TUNING.rounds_per_outliers * outlier_share**2
        # An error that the model does not expect, such as a faulty antenna's, shows only as drift.
        rounds = np.maximum(rounds, 2 * self.age * self._drifting)
        left = np.minimum(rounds, TUNING.most_rounds) - self.age
        free = locator.placed & locator.prior.free.any(axis=0) & updated
        # A region turns only if all of it keeps moving, so a long refinement reaches further.
        own_hops = np.log2(np.maximum(np.minimum(left, self.age), 1)).astype(np.int64)
        self.hops = np.maximum(own_hops, asked_hops - 1) * free
        self.refining = free & ((left > 0) | (asked_hops > 0))
        self.age += locator.bounded
        rows = np.flatnonzero(updated)
        new = locator.belief.take(rows)
        new.mean[0] = self._accelerate(rows)
        new.mean[1] = np.where(new.count > 1, new.mean[1], new.mean[0])
        new.count[:] *= locator.placed[rows]
        sending, late = self.refining[rows], np.flatnonzero(~self.refining[rows])
        if len(late):
            sending[late] = self._is_news(rows[late], new.take(late))
            self._late[rows[late]] += sending[late]
        self.sent.put(rows[sending], new.take(np.flatnonzero(sending)))
        return rows[sending]

    def _accelerate(self, rows: Ints) -> Floats:
        """Nesterov's method, on the best mode and its simulated errors alike."""
        locator, start = self._locator, self._locator.start.take(rows, -1)
        optimum = np.concatenate([locator.belief.mean[:1], locator.errors]).take(rows, -1)
        steady = (self.refining & ~locator.jumped & (self.sent.count > 0))[rows]
        self._steps[rows] = steps = (self._steps[rows] + 1) * (steady & locator.located[rows])
        stepped = np.where(steady, start + TUNING.step * (optimum - start), optimum)
        velocity, k = stepped - self._previous.take(rows, -1), steps + TUNING.momentum_lead
        ahead = stepped + (steps > 0) * k / (k + 3) * velocity
        self._drift[:, rows] = drift = steps / (steps + 1) * (self._drift[:, rows] + velocity[0])
        metric = precision(locator.belief.covariance[0].take(rows, -1))
        self._drifting[rows] = square(metric, drift) > TUNING.drift_sigmas**2
        self._previous[..., rows], locator.start[..., rows] = stepped, ahead
        return np.asarray(ahead[0])

    def _is_news(self, rows: Ints, new: Modes) -> Bools:
        """Each late message doubles the move that the next one needs, so oscillations end."""
        sent, late = self.sent.take(rows), self._late[rows]
        metrics = [precision(covariance) for covariance in new.covariance]
        # Two modes may have swapped places, which is no news.
        moves = [
            np.maximum(*map(square, metrics, new.mean - was))
            for was in (sent.mean, sent.mean[::-1])
        ]
        moved = np.minimum(*moves) > 4.0**late
        ratio = new.width_m2(self._axes) / np.maximum(sent.width_m2(self._axes), 1e-12)
        reshaped = (ratio > 0) & (abs(np.log(ratio + 1e-30)) > 2 * np.log(TUNING.news_ratio))
        changed = (new.count != sent.count) | (reshaped & (new.count > 0))
        return np.asarray((moved & (new.count > 0)) | (changed & (late < TUNING.late_reshapes)))
