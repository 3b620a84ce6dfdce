"""Where anchors cannot start a region, it builds a map of its own, and then aligns it.

A map grows from a simplex by the very search and steps that place nodes among anchors. A node
works on one map at a time, and joins any with a higher id that two neighbours are placed in.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from node.estimators.base import Mail
from node.estimators.multimode import messages
from node.estimators.multimode.algebra import identity
from node.estimators.multimode.alignment import AGENT_RANK, align, keep_best
from node.estimators.multimode.broadcast import Broadcaster
from node.estimators.multimode.locator import Locator
from node.estimators.multimode.modes import VAGUE_M, Modes
from node.estimators.multimode.priors import cold_prior
from node.estimators.multimode.problem import Measurements
from node.estimators.multimode.seeding import Seeding, is_level
from node.estimators.multimode.simulated_errors import signs
from node.estimators.multimode.tuning import TUNING
from node.estimators.neighbour_table import NeighbourTable
from node.links.measured import Links
from node.settings import Nodes, Settings
from protocol.arrays import Bools, Floats, Ints, Records


class LocalMaps:
    def __init__(
        self, nodes: Nodes, settings: Settings, anchored: Locator, mail: Callable[..., Mail]
    ) -> None:
        """`anchored` holds the same nodes' places in the anchors' frame."""
        count, axes, layouts = len(nodes), settings.dimensions, messages.layouts(settings)
        self._nodes, self._settings, self._mail, self._axes = nodes, settings, mail, axes
        self._anchored, self._cold_anchored = anchored, anchored.prior.modes.take(np.arange(count))
        self.outbox = {name: Mail.empty(layouts[name], count) for name in messages.MAP_PARTS}
        self.seeding = Seeding(nodes, self.outbox, mail)
        in_map = replace(settings, area_m=None, one_way=False, prior_mean_m=(0.0,) * axes)
        unknown = Nodes(nodes.number, np.full((count, axes), np.nan), nodes.master)
        self.locator = Locator(cold_prior(unknown, in_map, np.zeros((0, axes, count))), in_map)
        self._cold = self.locator.prior.modes.take(np.arange(count))
        self._broadcaster = Broadcaster(self.locator, axes)
        self.id = np.zeros(count, np.int64)  # of each node's map; 0 for none
        self._quiet = np.zeros(count, np.int64)  # rounds without news of it
        self._anchors = np.zeros(count, np.int64)  # a checksum of those it was last aligned on
        self._aligned_rounds = np.zeros(count, np.int64)
        self.updated, self.relaxed, self.sending, self._aligned = np.zeros((4, count), bool)

    @property
    def holding(self) -> Bools:
        """Just aligned. Its links wait until the same news has reached its neighbours."""
        return (self._aligned_rounds > 0) & (self._aligned_rounds <= TUNING.patience_rounds)

    def update(
        self, links: Links, inbox: Mapping[str, NeighbourTable], ranges: Measurements, due: Bools
    ) -> Bools:
        """Returns the nodes that a map has given a new prior. `due` ones have a new noise level."""
        locator, seeding = self.locator, self.seeding
        self.updated, self.sending = np.zeros((2, links.nodes), bool)
        self._release_priors()
        ranged = np.isfinite(links.fit.range_variance_m2)
        support = links.total(ranges.peer_modes == 1)
        seeding.ask(links.total(ranged), support, self._anchored.located, locator.located)
        member = self._members(links, inbox)
        if not member.any():
            return member
        delay_m = 2 * self._anchored.prior.modes.mean[0, -1] * self._settings.calibrate
        length_m = np.where(ranged, links.fit.range_m - delay_m[links.node], np.nan)
        link_m = links.mean(abs(length_m), ranged) + 1e-3
        sigma_m = np.sqrt(links.mean(ranges.variance_m2, ranged)) + 1e-6
        seeding.list_ranges(links, length_m)

        heard, modes_before = inbox["map"], locator.belief.count * locator.placed
        heard_id = heard.first("map").astype(np.int64) * (ranged & member[links.node])
        joined = self._join(links, heard_id, inbox["simplex"], sigma_m)
        variance_m2 = np.where(heard_id == self.id[links.node], ranges.variance_m2, np.inf)
        peers = messages.modes_of(heard.messages)
        in_map = Measurements(
            links.node, length_m, variance_m2, ranges.outlier_share, peers, heard.row
        )
        news = joined | due | self._broadcaster.refining | (links.total(heard.fresh) > 0)
        self.relaxed = locator.relax(self.id > 0)
        self.updated = (news | self.relaxed) & (self.id > 0)
        locator.renew_search(due)
        locator.update(in_map, None, self.updated)
        grown = joined | (locator.belief.count * locator.placed != modes_before)
        grown |= self._pass_control_points(links, inbox["control points"])
        self._quiet = np.where(grown, 0, self._quiet + 1)

        newest, free = self.id.copy(), (self.id == 0) | (self._quiet >= TUNING.map_rounds)
        np.maximum.at(newest, links.node, heard_id)
        seeds = seeding.seed(links, inbox, length_m, sigma_m, newest, free & ~locator.located)
        self._enter(seeds, self.outbox["simplex"].records[seeds, 0], sigma_m)
        self.updated[seeds] = True
        self._post()
        return self._align(grown | self.sending, link_m, sigma_m)

    def _members(self, links: Links, inbox: Mapping[str, NeighbourTable]) -> Bools:
        """The nodes that may join a map: those that are stuck, and their neighbours."""
        member = self.seeding.stuck | (self.id > 0)
        if inbox["map"].messages.count.any():  # a map that comes by may settle a dispute
            member |= self._anchored.outliers > 0
        if inbox["request"].messages["priority"].any():
            member |= links.total(inbox["request"].first("priority")) > 0
        return member

    def _post(self) -> None:
        rows = self._broadcaster.update(self.updated)
        modes = self._broadcaster.sent.take(rows)
        fields = messages.mode_fields(modes, self._axes) | {"map": self.id[rows, None]}
        self.outbox["map"].put(rows, self._mail("map", modes.count.clip(1), **fields))
        self.sending[rows] = True

    def _join(self, links: Links, heard_id: Ints, simplices: Mail, sigma_m: Floats) -> Bools:
        """Returns the nodes that have joined a higher map, as members or as its corners."""
        before, higher = self.id.copy(), heard_id > self.id[links.node]
        keys, count = np.unique((links.node << 32)[higher] + heard_id[higher], return_counts=True)
        np.maximum.at(self.id, keys[count > 1] >> 32, keys[count > 1] % 2**32)
        self._reset(np.flatnonzero(self.id != before))
        telling = np.flatnonzero(simplices.count)
        link, corners = messages.entries_of(simplices.select(telling))
        row = links.node[telling[link]]
        named = (corners["number"] == self._nodes.number[row]) & (corners["map"] > before[row])
        named = np.flatnonzero(named & (corners["map"] >= self.id[row]))
        named = named[np.argsort(corners["map"][named], kind="stable")]  # so the highest wins
        self._enter(row[named], corners[named], sigma_m)
        return np.asarray(self.id != before)

    def _reset(self, rows: Ints) -> None:
        prior = self.locator.prior
        prior.modes.put(rows, self._cold.take(rows))
        prior.free[:, rows] = True
        if self._axes == 3:
            level = rows[self.seeding.level[rows] & is_level(self.id[rows])]
            prior.modes.mean[:, 2, level] = self.seeding.height_m[level]
            prior.modes.covariance[:, 2, 2, level], prior.free[2, level] = 0, False
        self.locator.restart(rows, False)
        self._broadcaster.restart(rows)
        self._aligned[rows] = self._anchors[rows] = 0
        self._broadcaster.sent.count[rows] = self.outbox["control points"].count[rows] = 0

    def _enter(self, rows: Ints, corners: Records, sigma_m: Floats) -> None:
        """As corners of a simplex."""
        self.id[rows], prior = corners["map"], self.locator.prior
        self._reset(rows)
        prior.modes.mean[..., rows] = corners["position_m"].T
        variance_m2 = prior.free[:, rows] * sigma_m[rows] ** 2
        prior.modes.covariance[..., rows] = identity(self._axes, 3) * variance_m2
        self.locator.restart(rows, True)

    def _pass_control_points(self, links: Links, inbox: NeighbourTable) -> Bools:
        """Returns the nodes whose table has changed."""
        table, axes = self.outbox["control points"], self._axes
        in_map, anchored, placed = self.locator.belief, self._anchored, self.locator.placed
        due = placed & (self.updated | (links.total(inbox.fresh) > 0))
        heard = np.flatnonzero(due[links.node] & (inbox.first("map") == self.id[links.node]))
        link, relayed = messages.entries_of(inbox.select(heard))
        mapped = np.where(self._nodes.anchor, self.locator.bounded, self.locator.located)
        rows = np.flatnonzero(mapped & anchored.located & ~self._aligned)
        own = np.zeros(len(rows), relayed.dtype)
        own["map"], own["number"] = self.id[rows], self._nodes.number[rows]
        own["position_m"] = anchored.belief.mean[0, :axes, rows]
        own["in_map_m"] = in_map.mean[..., rows].transpose(2, 0, 1)
        variance_m2 = anchored.belief.width_m2(axes) + in_map.width_m2(axes)
        variance_m2 += np.einsum("ii...->...", anchored.inherited[:axes, :axes])
        own["sigma_m"] = np.sqrt(variance_m2[rows]).clip(max=VAGUE_M)
        own["rank"] = np.where(self._nodes.anchor[rows], in_map.count[rows], AGENT_RANK)
        before, owner = table.select(np.arange(links.nodes)), np.r_[rows, links.node[heard[link]]]
        if len(owner):
            keep_best(table, owner, np.concatenate([own, relayed]), in_map.mean[0])
        return table.differs(before)

    def _align(self, changed: Bools, link_m: Floats, sigma_m: Floats) -> Bools:
        """Returns the nodes whose place among the anchors now comes from their map."""
        table, anchored = self.outbox["control points"], self._anchored
        valid = np.arange(TUNING.control_points) < table.count[:, None]
        number, rank = table.records["number"] + np.int64(1), table.records["rank"]
        anchors = (number * rank * (valid & (rank < AGENT_RANK))).sum(axis=1)
        revised, aligned = anchors != self._anchors, np.zeros(len(changed), bool)
        due = self.locator.located & ~self._nodes.anchor & (revised | (changed & ~anchored.located))
        self._anchors[due] = anchors[due]
        turning_axes = np.where(is_level(self.id), 2, 3)
        for axes in range(2, self._axes + 1):
            rows = np.flatnonzero(due & (table.count >= axes) & (turning_axes == axes))
            if not len(rows):
                continue
            own, belief = self.locator.belief.take(rows), anchored.belief.take(rows)
            modes, error_m, sound = align(
                table.select(rows), own, link_m[rows], sigma_m[rows], axes, self._settings
            )
            better = ~anchored.placed[rows] | (modes.count < belief.count)
            # Another anchor revises an earlier alignment, and overrules a place that it refutes.
            miss_m = np.linalg.norm(modes.mean[0] - belief.mean[0, : self._axes], axis=0)
            refuted = miss_m > TUNING.bound_sigmas * error_m
            better |= revised[rows] & (modes.count == 1) & (self._aligned[rows] | refuted)
            chosen = np.flatnonzero(sound & better)
            self._set_prior(rows[chosen], modes.take(chosen), error_m[chosen])
            aligned[rows[chosen]] = True
        return aligned

    def _set_prior(self, rows: Ints, modes: Modes, error_m: Floats) -> None:
        prior, axes = self._anchored.prior, self._axes
        free = prior.free[:axes, rows]
        mean_m = np.where(free, modes.mean, prior.modes.mean[:, :axes, rows])
        prior.modes.put(rows, Modes(mean_m, modes.covariance * free * free[:, None], modes.count))
        # A map's errors are mostly those of the whole, so its members draw alike.
        prior.errors[:, :axes, rows] = signs(self.id[rows], axes) * error_m * free / axes
        self._anchored.restart(rows, True)
        self._aligned[rows], self._aligned_rounds[rows] = True, 1

    def _release_priors(self) -> None:
        """A map's prior holds the node's own links, so it goes once those have taken over."""
        self._aligned_rounds += self.holding | ((self._aligned_rounds > 0) & self._anchored.located)
        rows = np.flatnonzero(self._aligned_rounds > TUNING.least_rounds)
        prior = self._anchored.prior
        prior.modes.put(rows, self._cold_anchored.take(rows))
        prior.errors[:, : self._axes, rows] = self._aligned_rounds[rows] = 0
