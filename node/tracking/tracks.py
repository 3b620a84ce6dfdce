"""Track management: when a node searches, and what starts, splits, replaces and ends its track."""

import numpy as np

from node.estimators.multimode.tuning import TUNING as SEARCH
from node.model.state import Layout
from node.tracking.algebra import trace
from node.tracking.beliefs import Beliefs
from node.tracking.constraints import limit_variance
from node.tracking.equations import Equations
from node.tracking.kalman import Update
from node.tracking.search import GATE, SearchResult
from node.tracking.tuning import TUNING
from protocol.arrays import Bools, Floats, Ints


class Tracks:
    def __init__(self, layout: Layout, free: Bools, random: np.random.Generator) -> None:
        """`free` are the (N, D) coordinates that are not surveyed."""
        count = len(free)
        self._layout, self._free, self._agent, self._random = layout, free, free[:, 0], random
        self.misfit = np.zeros(count)  # the share of its latest measurements that were outlying
        self.starts = np.zeros(count, np.int64)  # how many tracks each node has had
        self.ring_m2 = np.zeros(count)  # the variance along its ring, by its last search
        self._links = np.zeros(count)  # that it used in its last update
        self._link_m = np.zeros(count)  # the mean length of those
        self._searches = np.zeros(count, np.int64)  # in a row that have left it in doubt
        self._next_search_s = np.zeros(count)
        self._found_elsewhere = np.zeros(count, bool)  # by its last search
        # An ambiguous node's other place is its image in the mirror normal · x = level.
        self._mirror_normal, self._mirror_level_m = np.zeros(free.shape), np.zeros(count)

    def trusted(self, beliefs: Beliefs) -> Bools:
        """The tracks that can be a search's prior."""
        return beliefs.placed & (self.misfit < TUNING.doubtful_misfit)

    def doubtful(self, beliefs: Beliefs) -> Bools:
        return ~beliefs.located | (self.misfit >= TUNING.doubtful_misfit)

    def may_search(self, beliefs: Beliefs) -> Bools:
        """With few links, even a good track could pass through their line unnoticed."""
        safe = beliefs.located & (self.misfit < TUNING.doubtful_misfit / 2)
        safe &= self._links >= 2 * self._layout.dimensions + 2
        return np.asarray(self._agent & ~safe)

    def schedule_searches(self, beliefs: Beliefs, heard: Bools, now_s: float) -> Bools:
        """Returns the nodes whose search is due."""
        doubtful, interval_s = self.doubtful(beliefs), TUNING.search_interval_s
        eager = doubtful & (self._searches < TUNING.eager_searches)
        due = heard & (eager | (self._next_search_s <= now_s))
        self._searches = (self._searches + due) * doubtful
        # On a common grid nodes search together, which costs little more than one alone.
        self._next_search_s[due] = (now_s // interval_s + 1) * interval_s
        return np.asarray(due)

    def adopt(self, beliefs: Beliefs, result: SearchResult) -> Ints:
        """Returns the rows of `result` whose nodes start a new track."""
        rows, found = result.rows, result.modes > 0
        square = result.squared_distances(beliefs, self._layout).min(axis=1)
        elsewhere = found & (square > GATE)
        # A guess that agrees with the search stays, unless that has a place from fresh ranges.
        fresh = found & (result.age_s < TUNING.fresh_s)
        kept_guess = beliefs.guessing[rows] & ~fresh & (square <= GATE)
        replaced = ~beliefs.placed[rows] & ~kept_guess
        # One search may have met a burst of outliers, so it takes two to replace a located track.
        replaced |= elsewhere & (beliefs.ambiguous[rows] | self._found_elsewhere[rows])
        replaced |= self.misfit[rows] > TUNING.replaced_misfit
        self._found_elsewhere[rows] = elsewhere & ~replaced
        self.ring_m2[rows] = trace(result.covariance[:, 0, :2, :2]) * ~found
        self._start(beliefs, result, np.flatnonzero(replaced))

        promoted = kept_guess & found
        self.starts[rows[promoted]] += 1
        confirmed = found & ~elsewhere & self.trusted(beliefs)[rows]
        accepted = replaced | promoted | confirmed
        beliefs.modes[rows[accepted]] = result.modes[accepted]
        self._set_mirrors(rows[accepted], result.mean[:, :, self._layout.position][accepted])
        return np.flatnonzero(replaced & found)

    def learn(self, equations: Equations, update: Update) -> None:
        links = update.total(equations.spatial)
        measured = links > 0
        rows, links = update.rows[measured], links[measured]
        outliers = update.total(equations.spatial & update.outlying)[measured]
        length_m = update.total(equations.spatial * equations.distance_m)[measured]
        self._links[rows], self._link_m[rows] = links, length_m / links
        misfit = self.misfit[rows]
        self.misfit[rows] = misfit + (outliers - links * misfit) / (TUNING.misfit_memory + links)

    def bound_heights(self, beliefs: Beliefs) -> None:
        """Level with its neighbours, ranges bound a node's height, though their Jacobian is 0."""
        if self._layout.dimensions == 3:
            sigma_m = np.where(beliefs.placed, SEARCH.ring_share * self._link_m, np.inf)
            limit_variance(beliefs, 2, beliefs.mean[:, 2], sigma_m, self._random)

    def end_wide_tracks(self, beliefs: Beliefs) -> None:
        """A track that is wide against the length of its links is no longer Gaussian."""
        errors_m = beliefs.errors[:, :, :2]  # a height among level anchors is always vague
        simulated_m2 = np.einsum("nki,nki->n", errors_m, errors_m) / TUNING.samples
        # Only the error against the neighbours bends a range. One that they share may be larger.
        own_m2 = trace(beliefs.covariance[:, :2, :2])
        width_m = np.sqrt(np.maximum(own_m2 / SEARCH.ring_share**2, simulated_m2))
        widest_m = np.maximum(self._link_m, TUNING.widest_m / SEARCH.ring_share)
        beliefs.modes[self._agent & (width_m > widest_m)] = 0

    def move_mirror_images(self, beliefs: Beliefs) -> None:
        if beliefs.ambiguous.any():
            mean_m = beliefs.mean[:, self._layout.position]
            above_m = (mean_m * self._mirror_normal).sum(axis=1) - self._mirror_level_m
            beliefs.alternative_m = mean_m - 2 * self._mirror_normal * above_m[:, None]

    def restart(self, rows: Ints) -> None:
        self.misfit[rows] = self._links[rows] = 0
        self._searches[rows] = self._next_search_s[rows] = 0
        self._found_elsewhere[rows] = False

    def _set_mirrors(self, rows: Ints, places_m: Floats) -> None:
        """Halfway between each node's (n, 2, D) places."""
        normal = places_m[:, 1] - places_m[:, 0]
        normal /= np.linalg.norm(normal, axis=1, keepdims=True) + 1e-12
        self._mirror_normal[rows] = normal
        self._mirror_level_m[rows] = (normal * places_m.mean(axis=1)).sum(axis=1)

    def _start(self, beliefs: Beliefs, result: SearchResult, at: Ints) -> None:
        rows, position = result.rows[at], self._layout.position
        states, free = np.arange(self._layout.dimensions), self._free[rows]
        found_m = result.mean[at, 0, position]
        beliefs.mean[rows, position] = np.where(free, found_m, beliefs.mean[rows, position])
        covariance = result.covariance[at, 0, position, position] * free[:, None] * free[..., None]
        variance_m2, axes = np.linalg.eigh(covariance)
        # The filter will take in the last of the same measurements, so the start is wider.
        root = axes * np.sqrt(2 * abs(variance_m2))[:, None]
        beliefs.make_exact(rows, states)
        beliefs.widen(rows, states, root, self._random)
        self.misfit[rows] = 0
        self.starts[rows] += 1
        self._link_m[rows] = np.inf
