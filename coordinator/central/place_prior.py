"""What speaks for a place besides the measurements: the area, and the nodes that were not heard."""

import numpy as np
from scipy.spatial import KDTree

from coordinator.central.equations import POSITION, Equations, Model
from coordinator.central.graph import adjacency
from coordinator.central.modes import PLAUSIBLE
from node.model.priors import prior_loss
from protocol.arrays import Bools, Floats, Ints


def choose(cost: Floats, silence: Floats) -> Ints:
    """The best mode along the last axis. `silence` decides only among the plausible ones."""
    plausible = cost < cost.min(axis=-1, keepdims=True) + PLAUSIBLE
    chosen: Ints = np.where(plausible, cost + silence, np.inf).argmin(axis=-1)
    return chosen


class PlacePrior:
    def __init__(self, model: Model, paths: Equations, state: Floats) -> None:
        self._area_m, self._graph = model.settings.area_m, adjacency(paths, len(state))
        self._sigma_m = float(np.median(paths.sigma_m))
        # The radio's range, and the share of the pairs within it that have a link
        length_m, tree = paths.distance_m(state), KDTree(state[:-1, POSITION])
        self._range_m = float(np.quantile(length_m, 0.9))
        pairs = (tree.count_neighbors(tree, self._range_m) - len(model.nodes)) / 2
        linked_share = min(np.sum(length_m <= self._range_m) / max(pairs, 1), 0.95)
        self._silence_cost = -2 * np.log(1 - linked_share)

    def outside(self, place_m: Floats) -> Floats:
        """The cost of lying outside the area, which is evidence."""
        if self._area_m is None:
            return np.zeros(place_m.shape[:-1])
        beyond_m = place_m[..., :2] - np.clip(place_m[..., :2], self._area_m[:2], self._area_m[2:])
        return 2 * prior_loss(np.sum(beyond_m**2, axis=-1) / (2 * self._sigma_m) ** 2)

    def silence(self, node: Ints, place_m: Floats, state: Floats, present: Bools) -> Floats:
        """The cost of (M, C, D) places near unheard nodes. A wall could explain that too."""
        count, candidates, axes = place_m.shape
        others = np.flatnonzero(present[:-1])
        near = KDTree(place_m.reshape(-1, axes)).sparse_distance_matrix(
            KDTree(state[others, POSITION]), self._range_m, output_type="ndarray"
        )
        row, own, other = near["i"], node[near["i"] // candidates], others[near["j"]]
        if len(row):
            row = row[(self._graph[own, other] == 0) & (own != other)]
        cost: Floats = np.bincount(row, minlength=count * candidates) * self._silence_cost
        return cost.reshape(count, candidates)
