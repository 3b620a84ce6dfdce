"""What a node broadcasts of its belief, and when it stays silent."""

import numpy as np

from node.estimators.multimode.algebra import precision, square
from node.estimators.multimode.locator import Locator
from node.estimators.multimode.modes import Modes
from node.settings import Settings
from protocol.arrays import Bools, Floats, Ints

# Near anchors, errors die out in a few rounds. Far from them the whole neighbourhood creeps, so a
# node there runs further ahead of its estimate, and reports smaller moves. Pairs are (near, far).
DEPTH_ROUNDS = (4, 10)  # the round in which a node is first placed tells which it is
MOMENTUM = (0.6, 0.94)
WORTH_SENDING = (0.1, 0.004)  # a move of this many sigmas
EAGER_ROUNDS = (9, 185)  # after these, only a move of a whole sigma is worth sending
# A bias in the state settles slowly too, so it counts as at least this deep.
ONE_WAY_DEPTH, CALIBRATE_DEPTH = 0.2, 1.0
STEP = 0.67  # of the way to the new optimum: all nodes move at once, so a full step overshoots
JUMP = 25.0  # squared sigmas: a move so large is a new place, not a trend
LATE_RESHAPES = 3
NARROWER = 2.5  # a change of variance by this factor is worth sending too


class Voice:
    def __init__(self, size: int, count: int, settings: Settings) -> None:
        self.said = Modes.none(size, count)
        self.gliding = np.zeros(count, bool)  # it will move on without any news
        self.depth = np.zeros(count)  # from 0, near anchors, to 1, far from them
        self._least_depth = max(
            ONE_WAY_DEPTH * settings.one_way, CALIBRATE_DEPTH * settings.calibrate
        )
        self._late = np.zeros(count)  # messages since the eager rounds
        self._settled = np.zeros((size, count))  # the last estimate, without the momentum
        self._ahead = np.zeros((size, count))

    def update(self, locator: Locator, stirred: Bools, slow: Bools, round_: int) -> Ints:
        """The rows of `said` that changed. A ring is sent only to take back an earlier mode.

        `slow` nodes have a reason of their own to go on refining as if they were far from anchors.
        """
        spoken = self.said.count > 0
        first = locator.placed & ~spoken
        self.depth[first] = np.maximum(self.depth[first], np.interp(round_, DEPTH_ROUNDS, (0, 1)))
        rows = np.flatnonzero(stirred & (locator.placed | spoken))
        new, said, depth = locator.belief.take(rows), self.said.take(rows), self.depth[rows]
        depth = np.maximum(depth, self._least_depth).clip(slow[rows])
        eager = round_ < _between(EAGER_ROUNDS, depth)
        # Later each message doubles the move that the next one needs, so that every quarrel ends.
        enough = np.where(eager, _between(WORTH_SENDING, depth), 2.0 ** self._late[rows]) ** 2
        metrics = [precision(covariance) for covariance in new.covariance]
        steady = (new.count == 1) & (said.count == 1) & (locator.neighbours[rows] > 0)
        ahead = self._run_ahead(rows, new.mean[0], metrics[0], steady & locator.placed[rows], depth)
        self.gliding[:] = False
        self.gliding[rows] = square(metrics[0], ahead - new.mean[0]) > enough
        new.mean[:] = np.where(steady, ahead, new.mean)
        # Two modes may have swapped places, which is no news.
        moves = [
            np.maximum(*map(square, metrics, new.mean - was))
            for was in (said.mean, said.mean[::-1])
        ]
        width, said_width = (np.einsum("mii...->...", modes.covariance) for modes in (new, said))
        reshaped = (width * NARROWER < said_width) | (width > said_width * NARROWER)
        reshaped |= (new.count != said.count) & locator.placed[rows]
        changed = (np.minimum(*moves) > enough) & locator.placed[rows]
        changed |= (reshaped & (self._late[rows] < LATE_RESHAPES)) | (said.count == 0)
        self._late[rows] += changed & ~eager
        self.said.put(rows[changed], new.take(np.flatnonzero(changed)))
        return rows.compress(changed)

    def _run_ahead(
        self, rows: Ints, optimum: Floats, metric: Floats, steady: Bools, depth: Floats
    ) -> Floats:
        """Nesterov's acceleration."""
        ahead, before = self._ahead[:, rows], self._settled[:, rows]
        follows = steady & (square(metric, optimum - ahead) < JUMP)
        settled = np.where(follows, ahead + STEP * (optimum - ahead), optimum)
        momentum = follows * _between(MOMENTUM, depth)
        self._settled[:, rows] = settled
        self._ahead[:, rows] = settled + momentum * (settled - before)
        return self._ahead[:, rows]


def _between(ends: tuple[float, float], depth: Floats) -> Floats:
    near, far = ends
    return near * np.power(far / near, depth)
