"""The flood of path lengths, for where anchors are too sparse for nodes to place themselves.

Stuck nodes, and their neighbours, pass on the lengths of their shortest paths to a few landmarks:
anchors, and where too few of those are known, nodes that are placed.
"""

import numpy as np

from node.estimators.base import Mail
from node.estimators.multimode.modes import SURVEYED_M2, Modes, Peers
from node.estimators.multimode.view import Evidence
from node.links.measured import Links
from protocol.arrays import Bools, Floats, Ints, Records
from protocol.records import Layout

LANDMARKS = 6
QUIET_ROUNDS = 2  # a table that has not grown for this long is taken to be complete
PATH_ERROR = 0.1  # of a path's length, since it zigzags
FENCE_SIGMAS = 8.0  # a shortest path adds up the noise of several links, and seeks out short ones
_WORTH_SENDING = 0.98  # a path must be shorter by this factor to replace a known one


def layout(dimensions: int) -> Layout:
    """`stuck` is the sender's, and asks its neighbours to take part."""
    flags = [("surveyed", "u1"), ("stuck", "u1")]
    place = [("position_m", "<f4", (dimensions,)), ("path_m", "<f4")]
    return Layout([("number", "<u2"), *flags, *place], LANDMARKS)


class Flood:
    def __init__(self, count: int, dimensions: int) -> None:
        self.table = Mail.empty(layout(dimensions), count)
        self.quiet = np.zeros(count, np.int64)  # rounds since each table last gained a landmark
        self._dimensions = dimensions
        self._was_stuck = np.zeros(count, bool)

    def update(
        self, links: Links, length_m: Floats, peers: Peers, heard: Mail, stuck: Bools, able: Bools
    ) -> None:
        """Links have the `length_m` given, or an infinite one. Only `able` nodes take part."""
        self._was_stuck |= stuck
        telling = np.flatnonzero(heard.count)
        asked = np.bincount(links.node[telling], heard.records["stuck"][telling, 0], len(stuck)) > 0
        member = able & (self._was_stuck | asked)
        if not member.any():
            return
        open_ = np.flatnonzero(member[links.node] & np.isfinite(length_m))
        row, relayed = _entries(heard.select(open_))
        relayed["path_m"] += length_m[open_[row]]
        near = open_[peers.count[open_] == 1]
        surveyed = peers.table.covariance[0, 0, 0, peers.row[near]] < SURVEYED_M2
        wanted = surveyed | stuck[links.node[near]]
        near, direct = near[wanted], np.zeros(wanted.sum(), relayed.dtype)
        direct["number"], direct["surveyed"] = links.peer[near], surveyed[wanted]
        direct["position_m"] = peers.table.mean[0, : self._dimensions, peers.row[near]]
        direct["path_m"] = length_m[near]
        own_row, own = _entries(self.table)
        owner = np.concatenate([own_row, links.node[near], links.node[open_[row]]])
        before = self._fingerprint()
        self._keep_nearest(owner, np.concatenate([own, direct, relayed]), len(own))
        self.table.records["stuck"] = self._was_stuck[:, None]
        self.quiet = np.where(member & (self._fingerprint() == before), self.quiet + 1, 0)

    def ripe(self, least: Ints) -> Bools:
        return (self.table.count >= least) & (self.quiet >= QUIET_ROUNDS)

    def evidence(self, size: int) -> Evidence:
        """Each table as links to its landmarks, for a state of `size` numbers."""
        row, entries = _entries(self.table)
        landmarks, path_m = Modes.none(size, len(row)), entries["path_m"].astype(float)
        landmarks.mean[:, : self._dimensions] = entries["position_m"].T
        landmarks.count[:] = 1
        return Evidence.of_ranges(row, path_m, (PATH_ERROR * path_m) ** 2 + 1e-4, landmarks)

    def beyond(self, rows: Ints, place_m: Floats, variance_m2: Floats) -> Bools:
        """Which of the (M, D, n) places lie further from some anchor than the path to it."""
        table = self.table.select(rows)
        path_m, anchors_m = table["path_m"].T[:, None], table["position_m"].transpose(1, 2, 0)
        distance_m = np.linalg.norm(place_m - anchors_m[:, None], axis=2)
        fence_m = (1 + PATH_ERROR) * path_m + FENCE_SIGMAS * np.sqrt(variance_m2)
        out: Bools = ((distance_m > fence_m) & (table["surveyed"].T[:, None] > 0)).any(axis=0)
        return out

    def _keep_nearest(self, owner: Ints, entries: Records, known: int) -> None:
        """The shortest path to each landmark; then each node's nearest, anchors first."""
        path_m = entries["path_m"] * np.where(np.arange(len(owner)) < known, _WORTH_SENDING, 1)
        order = np.lexsort((path_m, entries["number"], owner))
        order = order[np.diff(owner[order] * 2**16 + entries["number"][order], prepend=-1) != 0]
        order = order[np.lexsort((path_m[order], entries["surveyed"][order] == 0, owner[order]))]
        place = np.arange(len(order)) - np.searchsorted(owner[order], owner[order])
        kept = place < np.where(entries["surveyed"][order], LANDMARKS, self._dimensions + 1)
        self.table.records[:] = 0
        self.table.records[owner[order[kept]], place[kept]] = entries[order[kept]]
        self.table.count[:] = np.bincount(owner[order[kept]], minlength=len(self.quiet))

    def _fingerprint(self) -> Ints:
        total: Ints = (self.table.records["number"].astype(np.int64) ** 2).sum(axis=1)
        return total + self.table.count


def _entries(tables: Mail) -> tuple[Ints, Records]:
    row, slot = np.nonzero(np.arange(LANDMARKS) < tables.count[:, None])
    return row, tables.records[row, slot]
