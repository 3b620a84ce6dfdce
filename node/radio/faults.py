"""Scheduled faults, and what they do to a round's frames."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from node.radio.draws import Stream, uniform
from protocol.arrays import Bools, Ints

MAX_DELAY_ROUNDS = 8
FOREVER = 2**62  # the `last` of a fault that never ends, in a continuous run
FRAME_FAULTS = ("partition", "one-way", "loss", "duplicate", "delay")


@dataclass(frozen=True)
class Fault:
    """In rounds `first` to `last`. `docs/scenarios.md` describes the kinds.

    A clock step or a move stays once it is made. A move that ends before `first` is a jump.
    Only a user's change makes a `place`, which holds nodes still, or a `channel-loss`.
    """

    _first_release_fields: ClassVar[int] = 7  # see `protocol.codec`

    kind: str
    first: int
    last: int
    nodes: Ints  # numbers; empty means all
    peers: Ints
    probability: float
    rounds: int  # the length of a burst, or the longest delay
    step_ps: int = 0  # of a clock step
    by_m: tuple[float, ...] = ()  # of a move
    at_m: tuple[float, ...] = ()  # of a place

    def covers(self, sequence: int) -> bool:
        return self.first <= sequence <= self.last

    def touches(self, sender: Ints, receiver: Ints) -> Bools:
        if self.kind == "partition":
            return np.not_equal(np.isin(sender, self.nodes), np.isin(receiver, self.nodes))
        forward = _among(sender, self.nodes) & _among(receiver, self.peers)
        if self.kind == "one-way":
            return forward
        return forward | (_among(receiver, self.nodes) & _among(sender, self.peers))


@dataclass(frozen=True)
class Fate:
    """What becomes of one round's frames on each link."""

    lost: Bools
    missed: Bools  # the timing parts arrive, but the estimator's messages are passed over
    doubled: Bools
    delay_rounds: Ints

    @classmethod
    def clear(cls, links: int) -> "Fate":
        lost, missed, doubled = np.zeros((3, links), bool)
        return cls(lost, missed, doubled, np.zeros(links, np.int64))

    @property
    def on_time(self) -> Bools:
        """Only these frames are measured: a stamp that was held up for rounds is of no use."""
        return ~self.lost & np.equal(self.delay_rounds, 0)

    def suffer(
        self, fault: Fault, key: tuple[int, int], ends: tuple[Ints, Ints], at: int | Ints
    ) -> None:
        """Add the effect of a fault on frames sent in round `at`. `key` is (seed, its place)."""
        hit = fault.touches(*ends) & (at >= fault.first) & (at <= fault.last)
        keys = (Stream.FAULT + key[1], key[0], *ends)
        if fault.kind in ("partition", "one-way"):
            self.lost[hit] = True
        elif fault.kind == "loss":
            # Each link's rounds fall into blocks, at its own phase, that are lost whole.
            block = (at + (uniform(*keys) * fault.rounds).astype(np.int64)) // fault.rounds
            self.lost[hit & (uniform(*keys, block) < fault.probability)] = True
        elif fault.kind == "duplicate":
            self.doubled[hit & (uniform(*keys, at) < fault.probability)] = True
        elif fault.kind == "delay":
            hit &= uniform(*keys, at) < fault.probability
            self.delay_rounds[hit] = np.ceil(uniform(*keys, at, 0) * fault.rounds)[hit]


def down(faults: tuple[Fault, ...], numbers: Ints, sequence: int) -> Bools:
    """Which nodes have crashed, or not yet joined."""
    result = np.zeros(len(numbers), bool)
    for fault in faults:
        if fault.kind == "crash" and fault.covers(sequence):
            result |= np.isin(numbers, fault.nodes)
    return result


def _among(numbers: Ints, chosen: Ints) -> Bools:
    return np.isin(numbers, chosen) | (len(chosen) == 0)
