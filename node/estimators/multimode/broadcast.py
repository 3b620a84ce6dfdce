"""When a node broadcasts: in every round while it refines, and afterwards only a large change."""

import numpy as np

from node.estimators.multimode.algebra import precision, square
from node.estimators.multimode.locator import Locator
from node.estimators.multimode.modes import Modes
from node.estimators.multimode.momentum import Momentum
from node.estimators.multimode.tuning import TUNING
from protocol.arrays import Bools, Floats, Ints


class BroadcastPolicy:
    def __init__(self, locator: Locator, dimensions: int) -> None:
        size, count = locator.prior.free.shape
        self._locator, self._axes = locator, dimensions
        self._momentum = Momentum(locator)
        self.sent = Modes.none(size, count)  # a count of 0 once it has been taken back
        self.refining = np.zeros(count, bool)
        self.hops = np.zeros(count, np.int64)  # how far around it others are asked to refine too
        self._age = np.zeros(count)  # rounds with a place, since the node's evidence last changed
        self._late_messages = np.zeros(count)  # since it stopped refining

    def restart(self, rows: Ints | Bools) -> None:
        """These nodes have new evidence."""
        self._age[rows] = self._late_messages[rows] = 0
        self._momentum.restart(rows)

    def update(
        self, updated: Bools, asked_hops: Ints | int = 0, outlier_share: Floats | float = 0.0
    ) -> Ints:
        """Returns the nodes that have something to send, which is then in `sent`."""
        locator = self._locator
        rounds_left = self._refinement_rounds(outlier_share) - self._age
        movable = updated & locator.placed & locator.prior.free.any(axis=0)
        # A region turns only if all of it keeps moving, so a long refinement reaches further.
        own_hops = np.log2(np.maximum(np.minimum(rounds_left, self._age), 1)).astype(np.int64)
        self.hops = np.maximum(own_hops, asked_hops - 1) * movable
        self.refining = movable & ((rounds_left > 0) | (asked_hops > 0))
        self._age += locator.bounded

        rows = np.flatnonzero(updated)
        new = self._modes_to_send(rows)
        sending = self.refining[rows]
        late = np.flatnonzero(~sending)
        if len(late):
            sending[late] = self._is_news(rows[late], new.take(late))
            self._late_messages[rows[late]] += sending[late]
        self.sent.put(rows[sending], new.take(np.flatnonzero(sending)))
        return rows[sending]

    def _refinement_rounds(self, outlier_share: Floats | float) -> Floats:
        # 5 + 40 ρ² + 500 ε². The error ρ that neighbours share is what local steps remove slowly.
        rounds = TUNING.least_rounds + TUNING.rounds_per_shared * self._locator.shared_variance**2
        rounds += TUNING.rounds_per_outliers * outlier_share**2
        # An error that the model does not expect, such as a faulty antenna's, shows only as drift.
        rounds = np.maximum(rounds, 2 * self._age * self._momentum.drifting)
        return np.minimum(rounds, TUNING.most_rounds)

    def _modes_to_send(self, rows: Ints) -> Modes:
        """The beliefs after (3). A node that is not placed has no modes for its neighbours."""
        locator = self._locator
        continuing = self.refining & ~locator.jumped & (self.sent.count > 0)
        modes = locator.belief.take(rows)
        modes.mean[0] = self._momentum.advance(rows, continuing[rows])
        modes.mean[1] = np.where(modes.count > 1, modes.mean[1], modes.mean[0])
        modes.count[:] *= locator.placed[rows]
        return modes

    def _is_news(self, rows: Ints, new: Modes) -> Bools:
        """Each late message doubles the move that the next one needs, so oscillations end."""
        sent, late_messages = self.sent.take(rows), self._late_messages[rows]
        first, second = (precision(covariance) for covariance in new.covariance)

        def sigmas2_from(mean: Floats) -> Floats:
            move = new.mean - mean
            return np.maximum(square(first, move[0]), square(second, move[1]))

        # Two modes may have swapped places, which is no news.
        sigmas2 = np.minimum(sigmas2_from(sent.mean), sigmas2_from(sent.mean[::-1]))
        moved = (new.count > 0) & (sigmas2 > 4.0**late_messages)

        ratio = new.width_m2(self._axes) / np.maximum(sent.width_m2(self._axes), 1e-12)
        resized = (ratio > 0) & (abs(np.log(ratio + 1e-30)) > 2 * np.log(TUNING.news_ratio))
        reshaped = (new.count != sent.count) | (resized & (new.count > 0))
        return np.asarray(moved | (reshaped & (late_messages < TUNING.late_reshapes)))
