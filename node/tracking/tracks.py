"""The life of a track: when its node searches, and what starts, splits, replaces and ends it."""

import numpy as np

from node.estimators.multimode.tuning import TUNING as SEARCH
from node.model.state import Layout
from node.tracking.beliefs import Beliefs
from node.tracking.equations import Equations
from node.tracking.filter import Update, hold
from node.tracking.search import DISTINCT, Places, sigmas_from_track
from node.tracking.tuning import TUNING
from protocol.arrays import Bools, Ints


class Tracks:
    def __init__(self, layout: Layout, free: Bools) -> None:
        """`free` are the (N, D) coordinates that are not surveyed."""
        count = len(free)
        self._layout, self._free, self._agent = layout, free, free[:, 0]
        self.misfit = np.zeros(count)  # the share of its latest measurements that were outlying
        self.starts = np.zeros(count, np.int64)  # how many tracks each node has had
        self._links = np.zeros(count)  # that it used in its last update
        self._link_m = np.zeros(count)  # and their mean length
        self._searches = np.zeros(count, np.int64)  # in a row that have left it in doubt
        self._next_s = np.zeros(count)
        self._strayed = np.zeros(count, bool)  # the last search found it elsewhere
        self.ring_m2 = np.zeros(count)  # the variance along its ring, by its last search
        # An ambiguous node's other place is its image in the plane normal · x = level.
        self._normal, self._level_m = np.zeros(free.shape), np.zeros(count)

    def trusted(self, beliefs: Beliefs) -> Bools:
        return (beliefs.modes > 0) & (self.misfit < TUNING.astray)

    def watched(self, beliefs: Beliefs) -> Bools:
        """Nodes that search. With few links, one could pass through their line unnoticed."""
        sound = (beliefs.modes == 1) & (self.misfit < TUNING.astray / 2)
        sound &= self._links >= 2 * self._layout.dimensions + 2
        return np.asarray(self._agent & ~sound)

    def doubtful(self, beliefs: Beliefs) -> Bools:
        return np.asarray((beliefs.modes != 1) | (self.misfit >= TUNING.astray))

    def due(self, beliefs: Beliefs, heard: Bools, now_s: float) -> Bools:
        doubtful = self.doubtful(beliefs)
        eager = doubtful & (self._searches < TUNING.eager_searches)
        due = heard & (eager | (self._next_s <= now_s))
        self._searches = (self._searches + due) * doubtful
        # On a common grid nodes search together, which costs little more than one alone.
        self._next_s[due] = (now_s // TUNING.search_s + 1) * TUNING.search_s
        return np.asarray(due)

    def adopt(self, beliefs: Beliefs, places: Places, random: np.random.Generator) -> Ints:
        """Returns the rows of `places` whose nodes start a new track."""
        rows, position, found = places.rows, self._layout.position, places.modes > 0
        modes, apart = beliefs.modes[rows], sigmas_from_track(self._layout, beliefs, places)
        strayed = found & (apart.min(axis=1) > DISTINCT)
        # A guess that agrees with the search stays, unless that has a place from fresh ranges.
        fresh = found & (places.age_s < TUNING.fresh_s)
        fair_guess = beliefs.guessing[rows] & ~fresh & (apart.min(axis=1) <= DISTINCT)
        # One search may have met a burst of outliers, so it takes two to replace a located track.
        anew = ((modes == 0) & ~fair_guess) | (strayed & ((modes > 1) | self._strayed[rows]))
        anew |= self.misfit[rows] > 0.75
        self._strayed[rows] = strayed & ~anew
        self.ring_m2[rows] = np.einsum("nii->n", places.covariance[:, 0, :2, :2]) * ~found
        means_m = places.mean[:, :, position]
        self._start(beliefs, places, np.flatnonzero(anew), random)
        promoted = fair_guess & found
        self.starts[rows[promoted]] += 1
        settled = anew | promoted | (found & ~strayed & self.trusted(beliefs)[rows])
        beliefs.modes[rows[settled]] = places.modes[settled]
        normal = (means_m[:, 1] - means_m[:, 0])[settled]
        normal /= np.linalg.norm(normal, axis=1, keepdims=True) + 1e-12
        self._normal[rows[settled]] = normal
        self._level_m[rows[settled]] = (normal * means_m[settled].mean(axis=1)).sum(axis=1)
        return np.flatnonzero(anew & found)

    def learn(self, equations: Equations, update: Update) -> None:
        links = update.total(equations.spatial)
        rows, measured = update.rows[links > 0], links > 0
        outliers = update.total(equations.spatial & update.outlying)[measured]
        length_m = update.total(equations.spatial * equations.distance_m)[measured]
        self._links[rows] = links = links[measured]
        self._link_m[rows] = length_m / links
        misfit = self.misfit[rows]
        self.misfit[rows] = misfit + (outliers - links * misfit) / (TUNING.misfit_memory + links)

    def bound_heights(self, beliefs: Beliefs, random: np.random.Generator) -> None:
        """Level with its neighbours, ranges bound a node's height, though their Jacobian is 0."""
        if self._layout.dimensions == 3:
            sigma_m = np.where(beliefs.modes > 0, SEARCH.ring_share * self._link_m, np.inf)
            hold(beliefs, 2, beliefs.mean[:, 2], sigma_m, random)

    def finish_step(self, beliefs: Beliefs) -> None:
        """End the tracks that are no longer Gaussian, and move the images along."""
        position = self._layout.position
        errors_m = beliefs.errors[:, :, :2]  # a height among level anchors is always vague
        variance_m2 = np.einsum("nki,nki->n", errors_m, errors_m) / errors_m.shape[1]
        # Only the error against the neighbours bends a range. One that they share may be larger.
        own_m2 = np.einsum("nii->n", beliefs.covariance[:, :2, :2])
        width_m = np.sqrt(np.maximum(own_m2 / SEARCH.ring_share**2, variance_m2))
        widest_m = np.maximum(self._link_m, TUNING.widest_m / SEARCH.ring_share)
        beliefs.modes[self._agent & (width_m > widest_m)] = 0
        if (beliefs.modes > 1).any():
            mean_m = beliefs.mean[:, position]
            above_m = (mean_m * self._normal).sum(axis=1) - self._level_m
            beliefs.alternative_m = mean_m - 2 * self._normal * above_m[:, None]

    def restart(self, rows: Ints) -> None:
        for state in (self.misfit, self._links, self._searches, self._next_s, self._strayed):
            state[rows] = 0

    def _start(
        self, beliefs: Beliefs, places: Places, at: Ints, random: np.random.Generator
    ) -> None:
        rows, position = places.rows[at], self._layout.position
        states = np.arange(self._layout.dimensions)
        free = self._free[rows]
        covariance = places.covariance[at, 0, position, position] * free[:, None] * free[..., None]
        variance_m2, axes = np.linalg.eigh(covariance)
        beliefs.mean[rows, position] = np.where(
            free, places.mean[at, 0, position], beliefs.mean[rows, position]
        )
        beliefs.forget(rows, states)
        # The filter will take in the last of the same measurements, so the start is wider.
        beliefs.widen(rows, states, axes * np.sqrt(2 * abs(variance_m2))[:, None], random)
        self.misfit[rows] = 0
        self.starts[rows] += 1
        self._link_m[rows] = np.inf
