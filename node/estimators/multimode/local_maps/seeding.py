"""The start of a local map: who asks for one, who seeds it, and from which simplex."""

import numpy as np

from node.estimators.base import Mail
from node.estimators.multimode.messages import LISTED_LINKS, Inbox, Outbox, entries_of
from node.estimators.multimode.tuning import TUNING
from node.links.measured import Links
from node.links.statistics import rank_within
from node.settings import Nodes
from protocol.arrays import Bools, Floats, Ints

# A map's id has 15 bits of generation, 16 of its seed's number, and 1 for whether it is level.
GENERATION = 2**17
GENERATIONS = 2**15
MOST_PRIORITY = 255  # it is sent as a byte


def is_level(map_id: Ints) -> Bools:
    """Such a map keeps the known heights, so it turns only about the vertical."""
    return np.asarray(map_id % 2 == 1)


class Seeding:
    def __init__(self, nodes: Nodes, outbox: Outbox) -> None:
        count, axes = nodes.position_m.shape
        self._number, self._outbox = nodes.number, outbox
        self.knows_height = nodes.known[:, -1] | (axes == 2)
        self.height_m = np.nan_to_num(nodes.position_m[:, -1]) * (axes == 3)
        self.stuck = np.zeros(count, bool)
        self.waiting = np.zeros(count, bool)  # for a map, or for its turn to seed one
        self._tried = np.zeros(count, bool)  # it has seeded a map, or been located in one
        self._located_peers = np.zeros(count)
        self._idle_rounds = np.zeros(count, np.int64)  # since their number last changed
        self._priority = np.zeros(count, np.int64)  # to seed a map; 0 unless it is stuck

    def request(
        self, degree: Floats, located_peers: Floats, located: Bools, located_in_map: Bools
    ) -> None:
        """A node is stuck if no more of its neighbours get located, and a map could place it."""
        progress = located_peers != self._located_peers
        self._located_peers = located_peers
        self._idle_rounds = np.where(progress, 0, self._idle_rounds + 1)
        self._tried = (self._tried & ~progress) | located_in_map

        unknowns = 3 - self.knows_height
        needs_map = ~located & (degree > unknowns) & (degree - located_peers >= unknowns)
        was_stuck = self.stuck
        self.stuck = needs_map & (was_stuck | (self._idle_rounds >= TUNING.wait_rounds))
        self.waiting = needs_map & ~self._tried
        priority = np.where(self._tried, 1, degree.clip(max=MOST_PRIORITY).astype(int))
        self._priority = priority * self.stuck
        if len(rows := np.flatnonzero(self.stuck | was_stuck)):
            self._outbox.put(
                "request",
                rows,
                priority=self._priority[rows],
                level=self.knows_height[rows],
                height_m=self.height_m[rows],
            )

    def list_ranges(self, links: Links, length_m: Floats) -> None:
        """A stuck node tells its shortest links once. `length_m` is NaN without a range."""
        table = self._outbox.mail["ranges"]
        due = self.stuck & (table.count == 0)
        used = np.flatnonzero(np.isfinite(length_m) & due[links.node])
        used = used[np.lexsort((length_m[used], links.node[used]))]
        used = used[rank_within(links.node[used]) < LISTED_LINKS]
        node = links.node[used]
        slot = rank_within(node)
        table.records["number"][node, slot] = links.peer[used]
        table.records["range_m"][node, slot] = length_m[used]
        np.add.at(table.count, node, 1)

    def seed(
        self,
        links: Links,
        inbox: Inbox,
        length_m: Floats,
        sigma_m: Floats,
        newest_id: Ints,
        eligible: Bools,
    ) -> Ints:
        """The best connected around seed a map that outranks `newest_id`. Returns their rows."""
        # Ties of priority go to the higher number.
        rank = (self._priority << 16) + self._number
        peer_rank = (inbox["request"].first("priority").astype(np.int64) << 16) + links.peer
        outranked = links.total(peer_rank > rank[links.node]) > 0
        due = eligible & self.stuck & ~self._tried & ~outranked
        due &= self._idle_rounds > TUNING.wait_rounds
        self._tried |= due

        listed = np.isfinite(length_m) & (inbox["ranges"].count > 0)
        for row in np.flatnonzero(due):
            level = int(self.knows_height[row])
            own = np.flatnonzero(listed & (links.node == row))
            own = own[inbox["request"].select(own).records["level"][:, 0] >= level]
            members = np.r_[self._number[row], links.peer[own]]
            height_m = np.r_[self.height_m[row], inbox["request"].select(own)["height_m"][:, 0]]
            square_m2 = _squared_distances_m2(members, length_m[own], inbox["ranges"].select(own))
            if level:
                square_m2 -= (height_m - height_m[:, None]) ** 2
            found = best_simplex(square_m2, 3 - level, sigma_m[row])
            if found is None:
                due[row] = False
                continue
            corners, place_m = found
            generation = (newest_id[row] // GENERATION + 1) % GENERATIONS
            map_id = generation * GENERATION + 2 * self._number[row] + level
            self._send_simplex(row, map_id, members[corners], np.c_[place_m, height_m[corners]])
        return np.flatnonzero(due)

    def _send_simplex(self, row: np.intp, map_id: int, numbers: Ints, place_m: Floats) -> None:
        mail = self._outbox.mail["simplex"]
        mail.count[row] = len(numbers)
        corners = mail.records[row, : len(numbers)]
        corners["map"] = map_id
        corners["number"] = numbers
        corners["position_m"] = place_m[:, : corners["position_m"].shape[1]]


def _squared_distances_m2(members: Ints, length_m: Floats, lists: Mail) -> Floats:
    """Among a node and its neighbours, from its own links and their `lists`; NaN where unknown."""
    square_m2 = np.where(np.eye(len(members)), 0, np.nan)
    square_m2[0, 1:] = length_m**2
    neighbour, entries = entries_of(lists)
    entry, member = np.nonzero(entries["number"][:, None] == members)
    square_m2[neighbour[entry] + 1, member] = entries["range_m"][entry] ** 2
    return np.asarray(np.fmin(square_m2, square_m2.T))


def best_simplex(square_m2: Floats, axes: int, sigma_m: float) -> tuple[Ints, Floats] | None:
    """The corners and their (axes + 1, axes) coordinates, with node 0 at the origin.

    `square_m2` holds the squared distances among a node and its neighbours, or NaN. Coordinates
    are the Cholesky factor of their Gram matrix. Each corner is chosen for its altitude and for
    the neighbours that it shares with those before it, which are the map's next members.
    """
    gram = (square_m2[0] + square_m2[0][:, None] - square_m2) / 2
    linked = ~np.isnan(gram)
    corners, place_m = [0], np.zeros((len(gram), axes))
    eligible = linked[0].copy()  # linked to every corner so far
    for axis in range(axes):
        eligible[corners] = False
        altitude_m2 = np.where(eligible, square_m2[0] - (place_m**2).sum(axis=1), 0)
        corner = int(np.argmax(altitude_m2 * (linked & eligible).sum(axis=1) ** 3))
        if altitude_m2[corner] <= (2 * TUNING.bound_sigmas * sigma_m) ** 2:
            return None
        along_m2 = np.nan_to_num(gram[corner]) - place_m @ place_m[corner]
        place_m[:, axis] = along_m2 / np.sqrt(altitude_m2[corner])
        corners.append(corner)
        eligible &= linked[corner]
    return np.array(corners), np.tril(place_m[corners], -1)
