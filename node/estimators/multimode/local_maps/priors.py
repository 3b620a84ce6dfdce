"""A node's aligned place in its map becomes, for a few rounds, its prior among the anchors."""

import numpy as np

from node.estimators.base import Mail
from node.estimators.multimode.local_maps.alignment import Alignment, align
from node.estimators.multimode.local_maps.control_points import anchor_checksum
from node.estimators.multimode.local_maps.seeding import is_level
from node.estimators.multimode.locator import Locator
from node.estimators.multimode.modes import Modes
from node.estimators.multimode.simulated_errors import signs
from node.estimators.multimode.tuning import TUNING
from node.settings import Nodes, Settings
from protocol.arrays import Bools, Floats, Ints


class MapPriors:
    def __init__(self, nodes: Nodes, settings: Settings, anchored: Locator) -> None:
        self._agent, self._settings, self._axes = ~nodes.anchor, settings, settings.dimensions
        self._anchored = anchored
        self._original_modes = anchored.prior.modes.copy()
        self.aligned = np.zeros(len(nodes), bool)  # its present map has given it a prior
        self._checksum = np.zeros(len(nodes), np.int64)  # of the anchors that it last tried
        self._age = np.zeros(len(nodes), np.int64)  # of that prior, in rounds from 1; 0 for none

    @property
    def holding(self) -> Bools:
        """Just aligned. Its links wait until the same news has reached its neighbours."""
        return (self._age > 0) & (self._age <= TUNING.wait_rounds)

    def forget(self, rows: Ints) -> None:
        """These nodes have joined another map."""
        self.aligned[rows] = False
        self._checksum[rows] = 0

    def expire(self) -> None:
        """A map's prior holds the node's own links, so it goes once those have taken over."""
        self._age += self.holding | ((self._age > 0) & self._anchored.located)
        rows = np.flatnonzero(self._age > TUNING.least_rounds)
        prior = self._anchored.prior
        prior.modes.put(rows, self._original_modes.take(rows))
        prior.errors[:, : self._axes, rows] = 0
        self._age[rows] = 0

    def update(
        self,
        map_id: Ints,
        in_map: Locator,
        tables: Mail,
        changed: Bools,
        link_m: Floats,
        sigma_m: Floats,
    ) -> Bools:
        """Align on the `tables` of control points. Returns the nodes that have a new prior."""
        checksum = anchor_checksum(tables)
        new_anchors = checksum != self._checksum
        due = in_map.located & self._agent & (new_anchors | (changed & ~self._anchored.located))
        self._checksum[due] = checksum[due]
        updated = np.zeros(len(changed), bool)
        rotated_axes = np.where(is_level(map_id), 2, 3)
        for axes in range(2, self._axes + 1):
            rows = np.flatnonzero(due & (tables.count >= axes) & (rotated_axes == axes))
            if not len(rows):
                continue
            own = in_map.belief.take(rows)
            found = align(
                tables.select(rows), own, link_m[rows], sigma_m[rows], axes, self._settings
            )
            chosen = np.flatnonzero(found.usable & self._improves(rows, found, new_anchors[rows]))
            rows = rows[chosen]
            self._set_prior(rows, map_id[rows], found.modes.take(chosen), found.error_m[chosen])
            updated[rows] = True
        return updated

    def _improves(self, rows: Ints, found: Alignment, new_anchors: Bools) -> Bools:
        belief = self._anchored.belief.take(rows)
        says_more = ~self._anchored.placed[rows] | (found.modes.count < belief.count)
        # Another anchor revises an earlier alignment, and overrules a place that it refutes.
        apart_m = np.linalg.norm(found.modes.mean[0] - belief.mean[0, : self._axes], axis=0)
        refuted = apart_m > TUNING.bound_sigmas * found.error_m
        revises = new_anchors & (found.modes.count == 1) & (self.aligned[rows] | refuted)
        return np.asarray(says_more | revises)

    def _set_prior(self, rows: Ints, map_id: Ints, modes: Modes, error_m: Floats) -> None:
        prior, axes = self._anchored.prior, self._axes
        free = prior.free[:axes, rows]
        mean_m = np.where(free, modes.mean, prior.modes.mean[:, :axes, rows])
        prior.modes.put(rows, Modes(mean_m, modes.covariance * free * free[:, None], modes.count))
        # A map's errors are mostly those of the whole, so its members draw alike.
        prior.errors[:, :axes, rows] = signs(map_id, axes) * error_m * free / axes
        self._anchored.restart(rows, placed=True)
        self.aligned[rows] = True
        self._age[rows] = 1
