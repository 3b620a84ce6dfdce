"""Failed rangings that a device wrote as a number, such as 0, −1 or 65535.

Any of those can be a true range too, as 0 is for a tag on top of an anchor. So each is judged by
the other rows: by its link's last range, and by its ends' distances from their common neighbours.
"""

import math
from collections import defaultdict, deque
from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np

from protocol.arrays import Bools, Floats, Ints
from protocol.frames import MAX_NODES

_ALL_ONES = [2**bits - 1 for bits in (16, 31, 32)]
# As metres, centimetres and millimetres. Without evidence, these count as failed.
_CODES_M = [code / per_m for code in (0, -1, 9999, *_ALL_ONES) for per_m in (1, 100, 1000)]
_CODES_M = [it for it in _CODES_M if it not in (9.999, 99.99)] + [32_767, 99_999]
# These are also round ranges. Without evidence, they count as true.
_ROUND_M = [99, 99.9, 99.99, 100, 255, 327.67, 999, 999.9, 999.99, 1000, 9999.99, 10_000]
_ROUND_M += [-2, -9, -10, -99, -100, -999, -1000]
_SUSPECTS_M = np.unique(_CODES_M + _ROUND_M)
NEAR_M = 0.2  # from the link's last range
SLACK_M, SLACK_SHARE = 0.3, 0.02  # of the triangle inequality
MAX_TRIANGLES = 8  # that are tried at each end of a link
MAX_PEERS = 64  # whose last range is remembered, for each node
REMEMBERED_ROWS = 2_000


class FailedRangings:
    def __init__(self, position_of: Callable[[str], Floats | None]) -> None:
        """`position_of` gives an anchor's position."""
        self._position_of = position_of
        self._latest_m: dict[str, dict[str, float]] = defaultdict(dict)  # the newest peer last
        # Good rows wait here until a suspect one comes, which in most recordings is never.
        self._pending: deque[tuple[list[str], Ints, Floats]] = deque()
        self._pending_rows = 0

    def find(self, names: list[str], ends: Ints, range_m: Floats, usable: Bools) -> Bools:
        """`ends` are (2, rows) indices into `names`."""
        suspect = usable & _is_suspect(range_m)
        failed = suspect.copy()
        if suspect.any():
            rows = np.flatnonzero(usable)
            failed[rows] = self._judge(names, ends[:, rows], range_m[rows], suspect[rows])
        elif len(good := np.flatnonzero(usable)[-REMEMBERED_ROWS:]):
            self._pending.append((names, ends[:, good], range_m[good]))
            self._pending_rows += len(good)
            while self._pending_rows - len(self._pending[0][2]) >= REMEMBERED_ROWS:
                self._pending_rows -= len(self._pending.popleft()[2])
        return failed

    def _judge(self, names: list[str], ends: Ints, range_m: Floats, suspect: Bools) -> list[bool]:
        for pending in self._pending:
            for one, other, value_m in _rows(*pending):
                self._remember(one, other, value_m)
        self._pending.clear()
        self._pending_rows = 0
        # A link that has had no good row yet is judged by its next.
        for one, other, value_m in _rows(names, ends[:, ~suspect], range_m[~suspect]):
            if other not in self._latest_m[one]:
                self._remember(one, other, value_m)
        failed = []
        for row, is_suspect in zip(_rows(names, ends, range_m), suspect.tolist(), strict=True):
            failed.append(is_suspect and not self._is_plausible(*row))
            if not is_suspect:
                self._remember(*row)
        # The ids of failed rows never reach the reader's limit on nodes.
        for id_ in list(islice(self._latest_m, max(len(self._latest_m) - MAX_NODES, 0))):
            del self._latest_m[id_]
        return failed

    def _remember(self, one: str, other: str, range_m: float) -> None:
        for peers_m, peer in ((self._latest_m[one], other), (self._latest_m[other], one)):
            peers_m.pop(peer, None)
            peers_m[peer] = range_m
            if len(peers_m) > MAX_PEERS:
                del peers_m[next(iter(peers_m))]

    def _is_plausible(self, one: str, other: str, range_m: float) -> bool:
        last_m = self._latest_m[one].get(other, self._latest_m[other].get(one))
        if last_m is not None and abs(last_m - range_m) <= NEAR_M:
            return True
        if range_m < -SLACK_M:
            return False
        if last_m is not None and abs(last_m - range_m) > range_m / 10 > SLACK_M:
            return False  # triangles bound a long range only loosely
        fits = [*self._triangles(one, other, range_m), *self._triangles(other, one, range_m)]
        if not fits:
            return range_m in _ROUND_M
        return 3 * sum(fits) > 2 * len(fits)

    def _triangles(self, near: str, far: str, range_m: float) -> Iterator[bool]:
        """Whether the range fits, with each of the latest peers of `near` as the third corner."""
        far_position_m = self._position_of(far)
        for third, near_m in islice(reversed(self._latest_m[near].items()), MAX_TRIANGLES):
            far_m = self._latest_m[far].get(third)
            third_position_m = None if far_position_m is None else self._position_of(third)
            if far_position_m is not None and third_position_m is not None:
                far_m = math.dist(far_position_m, third_position_m)
            if third != far and far_m is not None:
                slack_m = SLACK_M + SLACK_SHARE * max(near_m, far_m)
                yield abs(near_m - far_m) - slack_m <= range_m <= near_m + far_m + slack_m


def _rows(names: list[str], ends: Ints, range_m: Floats) -> Iterator[tuple[str, str, float]]:
    first, second = (map(names.__getitem__, it) for it in ends.tolist())
    return zip(first, second, range_m.tolist(), strict=True)


def _is_suspect(range_m: Floats) -> Bools:
    suspect: Bools = (range_m <= 0) | (range_m >= _SUSPECTS_M[_SUSPECTS_M > 0].min())
    suspect[suspect] = np.isin(range_m[suspect], _SUSPECTS_M)
    return suspect
