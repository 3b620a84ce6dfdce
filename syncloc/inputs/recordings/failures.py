"""Failed rangings that a device wrote as a number, such as 0, −1 or 65535.

Any of those can be a true range too, as 0 is for a tag on top of an anchor. So each is judged by
the other rows: by its link's last range, and by its ends' distances from their common neighbours.
"""

import math
from collections import defaultdict
from collections.abc import Callable
from itertools import islice

import numpy as np

from protocol.arrays import Bools, Floats, Ints

FAILED = "failed rangings"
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
MAX_WITNESSES = 8
REMEMBERED_ROWS = 2_000


class Failures:
    def __init__(self, place_of: Callable[[str], Floats | None]) -> None:
        """`place_of` gives an anchor's position."""
        self._place_of = place_of
        self._earlier: list[tuple[list[str], Ints, Floats]] = []  # the latest good rows

    def find(self, names: list[str], ends: Ints, range_m: Floats, usable: Bools) -> Bools:
        """`ends` are (2, rows) places in `names`."""
        suspect = usable & _is_suspect(range_m)
        failed = suspect.copy()
        if suspect.any():
            rows = np.flatnonzero(usable)
            failed[rows] = self._judge(names, ends[:, rows], range_m[rows], suspect[rows])
        good = np.flatnonzero(usable & ~suspect)[-REMEMBERED_ROWS:]
        if len(good):
            self._remember(names, ends[:, good], range_m[good])
        return failed

    def _remember(self, names: list[str], ends: Ints, range_m: Floats) -> None:
        self._earlier.append((names, ends, range_m))
        kept = np.cumsum([len(it[2]) for it in reversed(self._earlier)]) < REMEMBERED_ROWS
        del self._earlier[: -int(kept.sum()) - 1]

    def _judge(self, names: list[str], ends: Ints, range_m: Floats, suspect: Bools) -> list[bool]:
        latest_m: dict[str, dict[str, float]] = defaultdict(dict)
        # A link that has had no good row yet is judged by its next.
        coming = names, ends[:, ~suspect][:, ::-1], range_m[~suspect][::-1]
        for ids, pairs, values_m in (coming, *self._earlier):
            for first, second, value_m in zip(*pairs.tolist(), values_m.tolist(), strict=True):
                latest_m[ids[first]][ids[second]] = latest_m[ids[second]][ids[first]] = value_m
        failed = []
        rows = zip(*ends.tolist(), range_m.tolist(), suspect.tolist(), strict=True)
        for first, second, value_m, doubted in rows:
            one, other = names[first], names[second]
            failed.append(doubted and not self._is_true(latest_m, one, other, value_m))
            if not doubted:
                latest_m[one][other] = latest_m[other][one] = value_m
        return failed

    def _is_true(
        self, latest_m: dict[str, dict[str, float]], one: str, other: str, range_m: float
    ) -> bool:
        last_m = latest_m[one].get(other)
        if last_m is not None and abs(last_m - range_m) <= NEAR_M:
            return True
        if range_m < -SLACK_M:
            return False
        fits = []
        for near, far in ((one, other), (other, one)):
            for witness, near_m in islice(latest_m[near].items(), MAX_WITNESSES):
                far_m = None if witness == far else self._apart_m(latest_m, far, witness)
                if far_m is not None:
                    slack_m = SLACK_M + SLACK_SHARE * max(near_m, far_m)
                    fits.append(
                        abs(near_m - far_m) - slack_m <= range_m <= near_m + far_m + slack_m
                    )
        if range_m > SLACK_M and last_m is not None and abs(last_m - range_m) > range_m / 10:
            return False  # triangles bound a long range only loosely
        if fits:
            return 3 * sum(fits) > 2 * len(fits)
        return range_m in _ROUND_M

    def _apart_m(self, latest_m: dict[str, dict[str, float]], one: str, other: str) -> float | None:
        one_m, other_m = self._place_of(one), self._place_of(other)
        if one_m is None or other_m is None:
            return latest_m[one].get(other)
        return math.dist(one_m, other_m)


def _is_suspect(range_m: Floats) -> Bools:
    suspect: Bools = (range_m <= 0) | (range_m >= _SUSPECTS_M[_SUSPECTS_M > 0].min())
    suspect[suspect] = np.isin(range_m[suspect], _SUSPECTS_M)
    return suspect
