"""Which frames overlap at their receivers: pure ALOHA, without carrier sense or capture.

In each round or period a node sends its frames as one burst. What runs past the round's end is
taken to meet the bursts at its beginning. They stand for those of the next round, which are just as
random, and so a round can be judged by itself.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from node.radio.draws import Stream, uniform
from protocol.arrays import Bools, Ints


class Intervals(NamedTuple):
    """Transmissions, each as one receiver meets it."""

    receiver: Ints
    start_ns: Ints
    length_ns: Ints  # 0: nothing was sent

    @classmethod
    def at_one_receiver(cls, spans_ns: Iterable[tuple[int, int]]) -> "Intervals":
        """From the start and the length of each."""
        start_ns, length_ns = np.array(list(spans_ns)).T
        return cls(np.zeros(len(start_ns), np.int64), start_ns, length_ns)

    def select(self, rows: Ints) -> "Intervals":
        return Intervals(*(column[rows] for column in self))

    def joined(self, other: "Intervals") -> "Intervals":
        return Intervals(*map(np.concatenate, zip(self, other, strict=True)))


@dataclass
class RadioCounters:
    """One radio's `RADIO_COUNTERS`."""

    airtime_ns: int = 0  # it sent for so long
    busy_ns: int = 0  # that, and all the frames that reached it
    collisions: int = 0  # receptions that it lost

    def take(self) -> tuple[int, ...]:
        """The counts since the last call, in their order on the wire."""
        counts = self.airtime_ns, self.busy_ns, self.collisions
        self.airtime_ns = self.busy_ns = self.collisions = 0
        return counts


def backoff_ps(seed: int, numbers: Ints, sequence: int | Ints, round_ps: int) -> Ints:
    """How far into a round each node sends. It is drawn anew, so no collision repeats itself."""
    return (uniform(Stream.PHASE, seed, sequence, numbers) * round_ps).astype(np.int64)


def collided(frames: Intervals, part_of: Ints, bursts: Intervals, round_ns: int) -> Bools:
    """Whether each frame meets any burst but the one that it is `part_of`.

    A receiver's own burst is among the `bursts`, since a node that sends hears nothing.
    """
    start_ns, end_ns = _on_one_axis(frames, round_ns)
    # Each burst stands for those of the round before and the round after, too.
    shifts_ns = np.array([[-round_ns], [0], [round_ns]])
    first_ns, last_ns = (edge_ns + shifts_ns for edge_ns in _on_one_axis(bursts, round_ns))
    sent = bursts.length_ns > 0
    begun = np.searchsorted(np.sort(first_ns[:, sent], axis=None), end_ns, "left")
    over = np.searchsorted(np.sort(last_ns[:, sent], axis=None), start_ns, "right")
    overlaps = begun - over
    own = (first_ns[:, part_of] < end_ns) & (last_ns[:, part_of] > start_ns)
    hit: Bools = (overlaps > own.sum(axis=0)) & (frames.length_ns > 0)
    return hit


def _on_one_axis(intervals: Intervals, round_ns: int) -> tuple[Ints, Ints]:
    """Starts and ends, with the receivers so far apart that one search serves them all."""
    # A burst lies within two rounds, and its shifted copies add one on either side.
    start_ns = 5 * round_ns * intervals.receiver + intervals.start_ns % round_ns
    return start_ns, start_ns + np.minimum(intervals.length_ns, round_ns)
