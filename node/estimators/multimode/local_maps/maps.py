"""A map grows from a simplex by the very search and steps that place nodes among anchors.

A node works on one map at a time, and joins any with a higher id that two neighbours are placed in.
"""

from dataclasses import replace

import numpy as np

from node.estimators.base import Mail
from node.estimators.multimode import messages
from node.estimators.multimode.algebra import identity
from node.estimators.multimode.broadcast import BroadcastPolicy
from node.estimators.multimode.local_maps import control_points
from node.estimators.multimode.local_maps.priors import MapPriors
from node.estimators.multimode.local_maps.seeding import Seeding, is_level
from node.estimators.multimode.locator import Locator
from node.estimators.multimode.messages import Inbox, Outbox
from node.estimators.multimode.priors import cold_prior
from node.estimators.multimode.problem import Measurements
from node.estimators.multimode.tuning import TUNING
from node.estimators.neighbour_table import NeighbourTable
from node.links.measured import Links
from node.model.link_errors import LinkErrors
from node.settings import Nodes, Settings
from protocol.arrays import Bools, Floats, Ints, Records


class LocalMaps:
    def __init__(self, nodes: Nodes, settings: Settings, anchored: Locator, outbox: Outbox) -> None:
        """`anchored` holds the same nodes' places in the anchors' frame."""
        count, axes = len(nodes), settings.dimensions
        self._nodes, self._settings, self._axes = nodes, settings, axes
        self._anchored, self._outbox = anchored, outbox
        self._control_points = outbox.mail["control points"]
        self._seeding = Seeding(nodes, outbox)
        self.priors = MapPriors(nodes, settings, anchored)

        # In a map nobody is surveyed, the area means nothing, and no errors are simulated.
        map_settings = replace(settings, area_m=None, one_way=False, prior_mean_m=(0.0,) * axes)
        unsurveyed = Nodes(nodes.number, np.full((count, axes), np.nan), nodes.master)
        prior = cold_prior(unsurveyed, map_settings, np.zeros((0, axes, count)))
        self._cold_modes = prior.modes.copy()
        self._in_map = Locator(prior, map_settings)
        self._policy = BroadcastPolicy(self._in_map, axes)

        self._id = np.zeros(count, np.int64)  # of each node's map; 0 for none
        self._quiet_rounds = np.zeros(count, np.int64)  # without news of it
        # What each node did in its map in the last round
        self.updated = np.zeros(count, bool)
        self.sending = np.zeros(count, bool)
        self._widened = np.zeros(count, bool)  # the limit on its modes

    @property
    def stuck(self) -> Bools:
        return self._seeding.stuck

    @property
    def busy(self) -> Bools:
        return self._seeding.waiting | self.priors.holding | self._widened

    def best_residuals(self) -> LinkErrors:
        """A map's, where they say more and the node is not yet located among the anchors."""
        in_map, anchored = self._in_map.residuals, self._anchored.residuals
        return in_map.where((in_map.freedom > anchored.freedom) & ~self._anchored.located, anchored)

    def update(
        self, links: Links, inbox: Inbox, ranges: Measurements, links_changed: Bools
    ) -> Bools:
        """Returns the nodes that a map has given a new prior."""
        self.updated, self.sending = np.zeros((2, links.nodes), bool)
        self.priors.expire()
        ranged = np.isfinite(links.fit.range_variance_m2)
        located_peers = links.total(ranges.peer_modes == 1)
        self._seeding.request(
            links.total(ranged), located_peers, self._anchored.located, self._in_map.located
        )
        may_join = self._may_join(links, inbox)
        if not may_join.any():
            return np.zeros(links.nodes, bool)

        # A map cannot learn an antenna delay, so it takes the prior's for both ends.
        delay_m = 2 * self._anchored.prior.modes.mean[0, -1] * self._settings.calibrate
        length_m = np.where(ranged, links.fit.range_m - delay_m[links.node], np.nan)
        link_m = links.mean(abs(length_m), ranged) + 1e-3
        sigma_m = np.sqrt(links.mean(ranges.variance_m2, ranged)) + 1e-6
        self._seeding.list_ranges(links, length_m)

        heard = inbox["map"]
        peer_id = heard.first("map").astype(np.int64) * (ranged & may_join[links.node])
        modes_before = self._placed_modes()
        joined = self._join(links, peer_id, inbox["simplex"], sigma_m)
        variance_m2 = np.where(peer_id == self._id[links.node], ranges.variance_m2, np.inf)
        peers = messages.modes_of(heard.messages)
        in_map = Measurements(
            links.node, length_m, variance_m2, ranges.outlier_share, peers, heard.row
        )
        self._in_map.renew_search(links_changed)
        self._locate(in_map, joined | links_changed | (links.total(heard.fresh) > 0))
        grown = joined | (self._placed_modes() != modes_before)
        grown |= self._pass_control_points(links, inbox["control points"])
        self._quiet_rounds = np.where(grown, 0, self._quiet_rounds + 1)

        self._seed(links, inbox, peer_id, length_m, sigma_m)
        self._send()
        return self.priors.update(
            self._id, self._in_map, self._control_points, grown | self.sending, link_m, sigma_m
        )

    def _placed_modes(self) -> Ints:
        return self._in_map.belief.count * self._in_map.placed

    def _may_join(self, links: Links, inbox: Inbox) -> Bools:
        """The nodes that are stuck, their neighbours, and those that are in a map already."""
        may_join = self.stuck | (self._id > 0)
        if inbox["map"].messages.count.any():  # a map may show which of a node's links is wrong
            may_join |= self._anchored.outliers > 0
        if inbox["request"].messages["priority"].any():
            may_join |= links.total(inbox["request"].first("priority")) > 0
        return may_join

    def _join(self, links: Links, peer_id: Ints, simplices: Mail, sigma_m: Floats) -> Bools:
        """Returns the nodes that have joined a higher map, as members or as its corners."""
        before = self._id.copy()
        higher = peer_id > before[links.node]
        # Count each node's neighbours in each map, by a key that has the node in its high bits.
        keys, peers = np.unique((links.node[higher] << 32) + peer_id[higher], return_counts=True)
        node, map_id = np.divmod(keys[peers > 1], 2**32)
        np.maximum.at(self._id, node, map_id)
        self._reset(np.flatnonzero(self._id != before))

        from_seed = np.flatnonzero(simplices.count)
        link, corners = messages.entries_of(simplices.select(from_seed))
        node, map_id = links.node[from_seed[link]], corners["map"]
        is_own = corners["number"] == self._nodes.number[node]
        taken = np.flatnonzero(is_own & (map_id > before[node]) & (map_id >= self._id[node]))
        taken = taken[np.argsort(map_id[taken], kind="stable")]  # so the highest is written last
        self._become_corners(node[taken], corners[taken], sigma_m)
        return np.asarray(self._id != before)

    def _reset(self, rows: Ints) -> None:
        """These nodes have a new map, and no place in it yet."""
        prior = self._in_map.prior
        prior.modes.put(rows, self._cold_modes.take(rows))
        prior.free[:, rows] = True
        if self._axes == 3:
            level = rows[self._seeding.knows_height[rows] & is_level(self._id[rows])]
            prior.modes.mean[:, 2, level] = self._seeding.height_m[level]
            prior.modes.covariance[:, 2, 2, level] = 0
            prior.free[2, level] = False
        self._in_map.restart(rows, placed=False)
        self._policy.restart(rows)
        self._policy.sent.count[rows] = 0
        self._control_points.count[rows] = 0
        self.priors.forget(rows)

    def _become_corners(self, rows: Ints, corners: Records, sigma_m: Floats) -> None:
        self._id[rows] = corners["map"]
        self._reset(rows)
        prior = self._in_map.prior
        prior.modes.mean[..., rows] = corners["position_m"].T
        variance_m2 = prior.free[:, rows] * sigma_m[rows] ** 2
        prior.modes.covariance[..., rows] = identity(self._axes) * variance_m2
        self._in_map.restart(rows, placed=True)

    def _locate(self, measurements: Measurements, changed: Bools) -> None:
        member = self._id > 0
        self._widened = self._in_map.allow_wider_modes(member)
        self.updated = member & (changed | self._widened | self._policy.refining)
        self._in_map.update(measurements, None, self.updated)

    def _pass_control_points(self, links: Links, heard: NeighbourTable) -> Bools:
        """Returns the nodes whose table has changed."""
        table, in_map = self._control_points, self._in_map
        # An anchor may have two places in the map. A place that came from the map is no evidence.
        has_place = np.where(self._nodes.anchor, in_map.bounded, in_map.located)
        rows = np.flatnonzero(has_place & self._anchored.located & ~self.priors.aligned)
        own = control_points.own_entries(table, rows, self._nodes, self._anchored, in_map.belief)
        own["map"] = self._id[rows]

        due = in_map.placed & (self.updated | (links.total(heard.fresh) > 0))
        same_map = np.flatnonzero(due[links.node] & (heard.first("map") == self._id[links.node]))
        link, relayed = messages.entries_of(heard.select(same_map))
        owner = np.r_[rows, links.node[same_map[link]]]

        before = table.select(np.arange(links.nodes))
        if len(owner):
            entries = np.concatenate([own, relayed])
            control_points.keep_best(table, owner, entries, in_map.belief.mean[0])
        return table.differs(before)

    def _seed(
        self, links: Links, inbox: Inbox, peer_id: Ints, length_m: Floats, sigma_m: Floats
    ) -> None:
        """A node may seed a map if it has none, or one that has stopped short of it."""
        idle = (self._id == 0) | (self._quiet_rounds >= TUNING.map_rounds)
        newest_id = self._id.copy()
        np.maximum.at(newest_id, links.node, peer_id)
        seeds = self._seeding.seed(
            links, inbox, length_m, sigma_m, newest_id, idle & ~self._in_map.located
        )
        self._become_corners(seeds, self._outbox.mail["simplex"].records[seeds, 0], sigma_m)
        self.updated[seeds] = True

    def _send(self) -> None:
        rows = self._policy.update(self.updated)
        modes = self._policy.sent.take(rows)
        fields = messages.mode_fields(modes, self._axes)
        self._outbox.put("map", rows, modes.count.clip(1), map=self._id[rows, None], **fields)
        self.sending[rows] = True
