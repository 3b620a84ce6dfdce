"""The start of a local map: who asks for one, who seeds it, and from which simplex."""

from collections.abc import Callable, Mapping

import numpy as np

from node.estimators.base import Mail
from node.estimators.multimode.messages import LISTED_LINKS, entries_of, places_in
from node.estimators.multimode.tuning import TUNING
from node.estimators.neighbour_table import NeighbourTable
from node.links.measured import Links
from node.settings import Nodes
from protocol.arrays import Bools, Floats, Ints

# A map's id: its generation, then its seed's number, then whether it keeps the known heights.
GENERATION = 1 << 17


def is_level(map_id: Ints) -> Bools:
    return np.asarray(map_id % 2 == 1)


class Seeding:
    def __init__(self, nodes: Nodes, outbox: dict[str, Mail], mail: Callable[..., Mail]) -> None:
        count, axes = nodes.position_m.shape
        self._number, self._outbox, self._mail = nodes.number, outbox, mail
        self.level = nodes.known[:, -1] | (axes == 2)
        self.height_m = np.nan_to_num(nodes.position_m[:, -1]) * (axes == 3)
        self.tried = np.zeros(count, bool)  # it has seeded a map, or been located in one
        self.stuck, self.waiting = np.zeros((2, count), bool)
        self._support = np.zeros(count)  # located neighbours
        self._waited, self._priority = np.zeros((2, count), np.int64)

    def ask(self, degree: Floats, support: Floats, located: Bools, mapped: Bools) -> None:
        """A node is stuck if no more of its neighbours get located, and a map could place it."""
        progress, self._support = support != self._support, support
        self._waited = np.where(progress, 0, self._waited + 1)
        self.tried = (self.tried & ~progress) | mapped
        unknowns = 3 - self.level
        able = ~located & (degree > unknowns) & (degree - support >= unknowns)
        was_stuck, self.waiting = self.stuck, able & ~self.tried
        self.stuck = able & (was_stuck | (self._waited >= TUNING.patience_rounds))
        self._priority = np.where(self.tried, 1, degree.clip(max=255).astype(int)) * self.stuck
        if len(rows := np.flatnonzero(self.stuck | was_stuck)):
            fields = {"priority": self._priority, "level": self.level, "height_m": self.height_m}
            fields = {name: values[rows] for name, values in fields.items()}
            self._outbox["request"].put(rows, self._mail("request", rows >= 0, **fields))

    def list_ranges(self, links: Links, length_m: Floats) -> None:
        """A stuck node tells its shortest links once. `length_m` is NaN without a range."""
        table = self._outbox["ranges"]
        used = np.flatnonzero(np.isfinite(length_m) & (self.stuck & (table.count == 0))[links.node])
        used = used[np.lexsort((length_m[used], links.node[used]))]
        used = used[places_in(links.node[used]) < LISTED_LINKS]
        at = links.node[used], places_in(links.node[used])
        table.records["number"][at], table.records["range_m"][at] = links.peer[used], length_m[used]
        np.add.at(table.count, links.node[used], 1)

    def seed(
        self,
        links: Links,
        inbox: Mapping[str, NeighbourTable],
        length_m: Floats,
        sigma_m: Floats,
        newest: Ints,
        free: Bools,
    ) -> Ints:
        """Of the `free` nodes, the best connected around seed a map that outranks `newest`."""
        priority = inbox["request"].first("priority").astype(np.int64)
        rank = (self._priority << 16) + self._number
        outranked = links.total((priority << 16) + links.peer > rank[links.node]) > 0
        due = self.stuck & ~self.tried & free & ~outranked & (self._waited > TUNING.patience_rounds)
        self.tried |= due
        listed = np.isfinite(length_m) & (inbox["ranges"].count > 0)
        for row in np.flatnonzero(due):
            level, own = int(self.level[row]), np.flatnonzero(listed & (links.node == row))
            own = own[inbox["request"].select(own).records["level"][:, 0] >= level]
            members = np.r_[self._number[row], links.peer[own]]
            square_m2 = np.where(np.eye(len(members)), 0, np.nan)
            square_m2[0, 1:] = length_m[own] ** 2
            lister, entries = entries_of(inbox["ranges"].select(own))
            first, second = np.nonzero(entries["number"][:, None] == members)
            square_m2[lister[first] + 1, second] = entries["range_m"][first] ** 2
            height_m = np.r_[self.height_m[row], inbox["request"].select(own)["height_m"][:, 0]]
            rise_m = level * (height_m - height_m[:, None])
            found = best_simplex(
                np.fmin(square_m2, square_m2.T) - rise_m**2, 3 - level, sigma_m[row]
            )
            due[row] = found is not None
            if found:
                corners, place_m = found
                simplex = self._outbox["simplex"].records[row, : len(corners)]
                generation = (newest[row] // GENERATION + 1) % 2**15
                simplex["map"] = generation * GENERATION + 2 * self._number[row] + level
                simplex["number"], axes = members[corners], simplex["position_m"].shape[1]
                simplex["position_m"] = np.c_[place_m, height_m[corners]][:, :axes]
                self._outbox["simplex"].count[row] = len(corners)
        return np.flatnonzero(due)


def best_simplex(square_m2: Floats, axes: int, sigma_m: float) -> tuple[Ints, Floats] | None:
    """The corners and their (axes + 1, axes) coordinates, with node 0 at the origin.

    `square_m2` holds the squared distances among a node and its neighbours, or NaN. Coordinates
    are the Cholesky factor of their Gram matrix. Each corner is chosen for its altitude and for
    the neighbours that it shares with those before it, which are the map's next members.
    """
    gram = (square_m2[0] + square_m2[0][:, None] - square_m2) / 2
    linked = ~np.isnan(gram)
    corners, place_m, open_ = [0], np.zeros((len(gram), axes)), linked[0].copy()
    for axis in range(axes):
        open_[corners] = False
        altitude_m2 = np.where(open_, square_m2[0] - (place_m**2).sum(axis=1), 0)
        corner = int(np.argmax(altitude_m2 * (linked & open_).sum(axis=1) ** 3))
        if altitude_m2[corner] <= (2 * TUNING.bound_sigmas * sigma_m) ** 2:
            return None
        along_m2 = np.nan_to_num(gram[corner]) - place_m @ place_m[corner]
        place_m[:, axis] = along_m2 / np.sqrt(altitude_m2[corner])
        corners.append(corner)
        open_ &= linked[corner]
    return np.array(corners), np.tril(place_m[corners], -1)
