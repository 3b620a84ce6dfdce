"""A map grown by trilateration. Unlike one from path lengths, it does not bend round walls."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from coordinator.central.descent import descend, huber, robust
from coordinator.central.equations import POSITION, Equations, Model
from coordinator.central.graph import adjacency
from coordinator.central.modes import PLAUSIBLE, Modes, search
from coordinator.central.place_prior import PlacePrior
from protocol.arrays import Bools, Floats, Ints

MARGIN = 2 * PLAUSIBLE  # over any other mode; doubled, since placed neighbours have errors too
MAX_DILUTION = 4.0  # of precision, for a node to be placed without a guess
DISTINCT_SIGMAS = 5.0  # two modes that are nearer than this are one
ALIGNING_SIGMAS = 10.0  # anchors this far from one line or plane tell a map from its mirror image
TOLERANCE = 0.3  # the gain for each unknown at which a descent stops


class Growth:
    """Place the nodes that placed neighbours fix uniquely, adjust all, and repeat.

    Where no node is so fixed, one is guessed. If the anchors fix nobody, the map begins at any
    agent, in a frame of its own, and is moved into place once it has reached enough anchors.
    """

    def __init__(
        self, model: Model, paths: Equations, state: Floats, random: np.random.Generator
    ) -> None:
        """Of `state`, only the clocks and the delays count: they turn the paths into ranges."""
        self._model, self._random, self._state = model, random, state.copy()
        no_terms = sparse.csr_array(paths.linear.shape)
        self._ranges = replace(paths, value_m=paths.range_m(state), linear=no_terms)
        self._graph, self._prior = adjacency(paths, len(state)), PlacePrior(model, paths, state)
        self._sigma_m = float(np.median(paths.sigma_m))
        self._anchor = np.r_[model.nodes.anchor, False]
        self._placed = self._anchor.copy()
        self._free = model.unsurveyed & model.mask(POSITION)
        # A frame of the map's own has the axes on which no agent is surveyed.
        self._axes = np.flatnonzero(self._free[~self._anchor][:-1].all(axis=0))
        self._aligned = True  # the map is in the anchors' frame
        self.guesses = 0

    def grow(self, use_silence: bool) -> Floats:
        """With `use_silence`, guesses keep away from unheard nodes; without, they explore."""
        modes = self._frontier()
        if len(modes.node) and not self._assess(modes)[0].any():
            modes = self._seed()
        while len(modes.node):
            self._place(modes, use_silence)
            among = self._placed[self._ranges.first] & self._placed[self._ranges.second]
            moved = not self._aligned and self._align(ALIGNING_SIGMAS * self._sigma_m)
            moving = self._free & self._placed[:, None]
            loss = huber if moved else robust  # anchors that have just joined may fit badly
            self._state = descend(self._ranges.select(among), self._state, moving, loss, TOLERANCE)
            modes = self._frontier()
        if not self._aligned:
            self._align(0.0)
        return self._state

    def _seed(self) -> Modes:
        """Begin at a random agent, most likely a well-linked one, in a frame of its own."""
        island = connected_components(self._graph, directed=False)[1]
        odds = self._graph.sum(axis=1) ** 2 * np.isin(island, island[self._anchor]) * ~self._anchor
        self._placed = np.arange(len(odds)) == self._random.choice(len(odds), p=odds / odds.sum())
        self._free[np.ix_(self._anchor, self._axes)] = True
        self._aligned = False
        self.guesses = -len(self._axes)  # the first ones only choose the frame
        return self._frontier()

    def _frontier(self) -> Modes:
        """The modes of the nodes that have placed neighbours."""
        node, peer = self._ranges.directed
        used = ~self._placed[node] & self._placed[peer]
        # Each begins at its range from one of them, in any direction.
        heading = self._random.normal(size=(used.sum(), self._model.settings.dimensions))
        heading /= np.linalg.norm(heading, axis=1, keepdims=True)
        range_m = np.tile(self._ranges.value_m, 2)[used, None]
        start_m = self._state[peer[used], POSITION] + heading * range_m
        state, node = self._state.copy(), node[used]
        state[node, POSITION] = np.where(self._free[node, POSITION], start_m, state[node, POSITION])
        return search(self._ranges, state, self._free, used)

    def _assess(self, modes: Modes) -> tuple[Bools, Floats]:
        """Which nodes are fixed uniquely, and a score for how nearly."""
        rows, best = np.arange(len(modes.node)), modes.cost.argmin(axis=1)
        apart_m = np.linalg.norm(modes.place_m - modes.best_m[:, None], axis=2)
        rivals = np.where(apart_m > DISTINCT_SIGMAS * self._sigma_m, modes.cost, np.inf)
        margin = np.minimum(rivals.min(axis=1) - modes.cost[rows, best], MARGIN)
        dilution = modes.sigma_m[rows, best] / self._sigma_m
        return (margin >= MARGIN) & (dilution < MAX_DILUTION), margin - 4 * np.log(dilution)

    def _place(self, modes: Modes, use_silence: bool) -> None:
        fixed, score = self._assess(modes)
        rows = np.flatnonzero(fixed) if fixed.any() else self._best_guesses(modes.node, score)
        node, place_m, cost = modes.node[rows], modes.place_m[rows], modes.cost[rows]
        if not fixed.any():
            self.guesses += len(rows)
            cost -= 2 * self._random.gumbel(size=cost.shape)  # the least is then a posterior draw
            if use_silence:
                cost += self._prior.silence(node, place_m, self._state, self._placed)
        self._state[node, POSITION] = place_m[np.arange(len(node)), cost.argmin(axis=1)]
        self._placed[node] = True

    def _best_guesses(self, node: Ints, score: Floats) -> Ints:
        """One row for each unplaced region, since regions do not bear on each other."""
        order, unplaced = np.argsort(-score), np.flatnonzero(~self._placed)
        if not self._aligned:
            return order[:1]
        region = connected_components(self._graph[unplaced][:, unplaced], directed=False)[1]
        firsts = np.unique(region[np.searchsorted(unplaced, node[order])], return_index=True)[1]
        return order[firsts]

    def _align(self, least_m: float) -> bool:
        """Orthogonal Procrustes onto the placed anchors, unless they lie too flat."""
        anchors, axes = np.flatnonzero(self._anchor & self._placed), self._axes
        if not len(anchors):
            return False
        surveyed_m = self._model.nodes.position_m
        own_m, wanted_m = self._state[anchors][:, axes], surveyed_m[anchors][:, axes]
        middle_m = own_m.mean(axis=0)
        left, spread_m2, right = np.linalg.svd((own_m - middle_m).T @ wanted_m)
        if spread_m2[-1] < least_m**2:
            return False
        part = np.ix_(self._placed, axes)
        self._state[part] = (self._state[part] - middle_m) @ left @ right + wanted_m.mean(axis=0)
        self._state[self._anchor, POSITION] = surveyed_m[self._anchor[:-1]]
        self._free[self._anchor] = False
        self._placed[self._anchor] = self._aligned = True
        return True
