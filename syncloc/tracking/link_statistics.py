"""What is kept of each link: how its measurements fitted, and whether its range has frozen."""

import numpy as np

from node.plan import link_ends
from node.tracking.link_table import LinkTable
from protocol.arrays import Bools, Floats, Ints, Records

MAX_TRACKED_LINKS = 200_000
_LINK = np.dtype(
    [
        ("measurements", "<i8"),
        ("range_m", "<f8"),  # the latest; NaN if its packets go one way only
        ("distance_m", "<f8"),  # between the tracks when that value first came, or NaN
        ("repeats", "<i8"),
        ("frozen", "?"),
        # Of the measurements that met a position at both ends:
        ("judged", "<i8"),
        ("last_m", "<f8"),  # the latest residual, clipped
        ("outlying", "<i8"),
        ("weight", "<f8"),  # the sum of their weights, of up to 1, without the outlying ones
        ("weighted_m", "<f8"),  # and of their residuals times that
    ],
    align=True,
)


class LinkStatistics:
    def __init__(self) -> None:
        self.table = LinkTable(_LINK)

    def admitted(self, keys: Ints) -> Bools:
        """Which measurements are of links within the limit."""
        room = MAX_TRACKED_LINKS - len(self.table.keys)
        if len(keys) <= room:
            return np.ones(len(keys), bool)
        new = np.setdiff1d(keys, self.table.keys)
        return ~np.isin(keys, new[room:])

    def count(self, keys: Ints) -> None:
        at, links = self.table.find(keys), self.table.rows
        new = at[links["measurements"][at] == 0]
        links["range_m"][new] = np.nan
        np.add.at(links["measurements"], at, 1)

    def note_ranges(self, rows: Records) -> None:
        self.table.rows["range_m"][self.table.find(rows["link"])] = rows["range_m"]

    def find_frozen(self, rows: Records, distance_m: Floats, sigma_m: Floats) -> Bools:
        """Some firmware repeats a link's last range when it fails to measure a new one.

        One repeat may be chance. More are frozen from when the tracks' `distance_m` has changed
        by more than the noise, unless most links of both its ends repeat: then both stand still.
        """
        at, links = self.table.find(rows["link"]), self.table.rows
        repeating, before_m = rows["range_m"] == links["range_m"][at], links["distance_m"][at]
        repeats = (links["repeats"][at] + 1) * repeating
        links["range_m"][at], links["repeats"][at] = rows["range_m"], repeats
        links["distance_m"][at] = np.where(repeating & ~np.isnan(before_m), before_m, distance_m)
        moved = abs(distance_m - before_m) > 2 * sigma_m
        frozen = (repeats > 1) & (links["frozen"][at] | moved)
        if frozen.any():
            ends = link_ends(self.table.keys).ravel()
            share = np.bincount(ends, np.tile(links["repeats"] > 0, 2)) / np.bincount(ends).clip(1)
            frozen &= np.minimum(share[rows["node"]], share[rows["peer"]]) <= 0.5
        links["frozen"][at] = frozen
        return np.asarray(frozen)

    def times_previous(self, keys: Ints, residual_m: Floats) -> Floats:
        """Returns each residual times the one before it on its link."""
        at, last_m = self.table.find(keys), self.table.rows["last_m"]
        product_m2 = residual_m * last_m[at]
        last_m[at] = residual_m
        return np.asarray(product_m2)

    def judge(self, keys: Ints, residual_m: Floats, weight: Floats, outlying: Bools) -> None:
        at, links = self.table.find(keys), self.table.rows
        weight = weight * ~outlying
        np.add.at(links["judged"], at, 1)
        np.add.at(links["outlying"], at, outlying.astype(np.int64))
        np.add.at(links["weight"], at, weight)
        np.add.at(links["weighted_m"], at, weight * residual_m)
