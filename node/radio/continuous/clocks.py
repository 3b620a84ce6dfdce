"""The software clocks of a continuous run: a random walk of the skew, readable at any time.

The offset is integrated Brownian motion. Given offset and skew at both ends of a span, those at its
middle are Gaussian, so halving reaches any time in a few dozen keyed draws (Lévy's construction).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from node.radio.draws import Stream, normal
from protocol.arrays import Floats, Ints

LEVELS = 46  # 2^46 knots: five centuries at the shortest period
BLOCK_KNOTS = 128  # tabulated at a time
CACHED_BLOCKS = 3
_OFFSET_AND_SKEW = np.arange(2)[:, None, None]


@dataclass(frozen=True)
class DriftingClocks:
    """The true clocks of N nodes, with the signs of `node.radio.finite.clocks`."""

    seed: int
    offset_ps: Ints  # (N,) at the start
    skew: Floats  # (N,) at the start, in s/s
    drift: Floats  # (N,) the sigma of the skew's change in one second
    knot_s: float  # the walk is exact this far apart, and cubic in between
    tick_ps: float = 0.0  # stamps are rounded to this

    def gained_s(self, numbers: Ints, time_s: Floats) -> Floats:
        """What each offset has grown by since the start."""
        gained_s = self.skew[numbers] * time_s
        if self._drifts and len(numbers):
            (c0, c1, c2, c3), u = self._cubic(numbers, time_s)
            gained_s += self.drift[numbers] * self.knot_s**1.5 * (c0 + u * (c1 + u * (c2 + u * c3)))
        return gained_s

    def skew_at(self, numbers: Ints, time_s: Floats) -> Floats:
        skew = self.skew[numbers]
        if self._drifts and len(numbers):
            (_, c1, c2, c3), u = self._cubic(numbers, time_s)
            skew += self.drift[numbers] * self.knot_s**0.5 * (c1 + u * (2 * c2 + 3 * u * c3))
        return skew

    def rounded(self, local_ps: Ints) -> Ints:
        if not self.tick_ps:
            return local_ps
        # In two halves, as a float64 cannot hold a whole stamp.
        high, low = np.divmod(local_ps, 2**32)
        past_ps = (high * (2**32 % self.tick_ps) + low + self.tick_ps / 2) % self.tick_ps
        rounded_ps: Ints = local_ps - np.rint(past_ps - self.tick_ps / 2).astype(np.int64)
        return rounded_ps

    @cached_property
    def _drifts(self) -> bool:
        return bool(self.drift.any())

    @cached_property
    def _block(self) -> Callable[[int], Floats]:
        return lru_cache(CACHED_BLOCKS)(self._tabulate)

    def _cubic(self, numbers: Ints, time_s: Floats) -> tuple[Floats, Floats]:
        """(4, M) coefficients of the walk after the knot before each time, and the time since."""
        knot, u = np.divmod(np.maximum(time_s, 0.0) / self.knot_s, 1.0)
        block, place = np.divmod(knot.astype(np.int64), BLOCK_KNOTS)
        if block.min() == block.max():
            return self._block(int(block[0]))[:, place, numbers], u
        coefficients = np.empty((4, len(numbers)))
        for index in np.unique(block).tolist():
            chosen = block == index
            coefficients[:, chosen] = self._block(index)[:, place[chosen], numbers[chosen]]
        return coefficients, u

    def _tabulate(self, block: int) -> Floats:
        """(4, BLOCK_KNOTS, N) for a walk whose skew gains a variance of 1 from knot to knot."""
        first = block * BLOCK_KNOTS
        walk = np.empty((2, BLOCK_KNOTS + 1, len(self.skew)))
        walk[:, :1], walk[:, -1:] = self._ends(first)
        draws = self._draws(first + np.arange(BLOCK_KNOTS))
        span = BLOCK_KNOTS
        while span > 1:
            middles = np.s_[:, span // 2 :: span]
            walk[middles] = _middle(walk[:, :-1:span], walk[:, span::span], span, draws[middles])
            span //= 2
        offset, before, after = walk[0, :-1], walk[1, :-1], walk[1, 1:]
        rise = np.diff(walk[0], axis=0)
        # The cubic Hermite polynomial with the offset and the skew of the knots on either side.
        return np.array([offset, before, 3 * rise - 2 * before - after, before + after - 2 * rise])

    def _ends(self, first: int) -> tuple[Floats, Floats]:
        """Offset and skew, each (2, 1, N), at both ends of the block that begins at this knot."""
        whole = 2**LEVELS
        spans = [2**level for level in range(LEVELS, BLOCK_KNOTS.bit_length() - 1, -1)]
        middles = [first // span * span + span // 2 for span in spans]
        draws = self._draws(np.array([*middles, whole]))
        # After a time T: skew ~ N(0, T), and offset given the skew ~ N(T skew / 2, T³ / 12).
        skew = whole**0.5 * draws[1, -1:]
        end = np.array([whole * skew / 2 + (whole**3 / 12) ** 0.5 * draws[0, -1:], skew])
        start = np.zeros_like(end)
        for level, (span, knot) in enumerate(zip(spans, middles, strict=True)):
            middle = _middle(start, end, span, draws[:, level : level + 1])
            start, end = (middle, end) if first >= knot else (start, middle)
        return start, end

    def _draws(self, knots: Ints) -> Floats:
        numbers = np.arange(len(self.skew))
        return normal(Stream.WANDER, self.seed, _OFFSET_AND_SKEW, knots[:, None], numbers)


def _middle(start: Floats, end: Floats, span: int, draws: Floats) -> Floats:
    """Offset and skew halfway: their mean given both ends, plus a draw of their variance."""
    offset = (start[0] + end[0]) / 2 + span / 8 * (start[1] - end[1])
    skew = 1.5 / span * (end[0] - start[0]) - (start[1] + end[1]) / 4
    return np.array([offset + (span**3 / 192) ** 0.5 * draws[0], skew + span**0.5 / 4 * draws[1]])
