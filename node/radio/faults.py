"""Scheduled faults, and what they do to a round's frames."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from node.radio.draws import Stream, uniform
from protocol.arrays import Bools, Ints, Records

MAX_DELAY_ROUNDS = 8
FOREVER = 2**62  # the `last` of a fault that never ends, in a continuous run
LOSS_FAULTS = ("partition", "one-way", "loss")
_FRAME_FAULTS = (*LOSS_FAULTS, "duplicate", "delay")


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

    @property
    def length(self) -> int:
        """In rounds; 0 for a jump."""
        return self.last + 1 - self.first

    def covers(self, sequence: int) -> bool:
        return self.first <= sequence <= self.last

    def covers_each(self, sequences: int | Ints) -> Bools:
        return np.logical_and(self.first <= sequences, sequences <= self.last)

    def touches(self, sender: Ints, receiver: Ints) -> Bools:
        if self.kind == "partition":
            return np.not_equal(np.isin(sender, self.nodes), np.isin(receiver, self.nodes))
        forward = _among(sender, self.nodes) & _among(receiver, self.peers)
        if self.kind == "one-way":
            return forward
        return forward | (_among(receiver, self.nodes) & _among(sender, self.peers))


@dataclass(frozen=True)
class Delivery:
    """Whether and when the frame on each of E links arrives."""

    lost: Bools
    missed: Bools  # the timing parts arrive, but the estimator's messages are passed over
    duplicated: Bools
    delay_rounds: Ints

    @classmethod
    def perfect(cls, links: int) -> "Delivery":
        lost, missed, duplicated = np.zeros((3, links), bool)
        return cls(lost, missed, duplicated, np.zeros(links, np.int64))

    @property
    def on_time(self) -> Bools:
        """Only these frames are measured: a stamp that was held up for rounds is of no use."""
        return ~self.lost & np.equal(self.delay_rounds, 0)

    def apply_faults(
        self, faults: tuple[Fault, ...], seed: int, paths: Records, sent_in: int | Ints
    ) -> None:
        """`sent_in` is the frames' round. A fault's index among `faults` keys its draws."""
        sender, receiver = paths["sender"], paths["receiver"]
        for index, fault in enumerate(faults):
            if fault.kind not in _FRAME_FAULTS or not (during := fault.covers_each(sent_in)).any():
                continue
            hit = fault.touches(sender, receiver) & during
            keys = (Stream.FAULT + index, seed, sender, receiver)
            match fault.kind:
                case "partition" | "one-way":
                    self.lost[hit] = True
                case "loss":
                    # Each link's rounds fall into bursts, at its own phase, that are lost whole.
                    phase = (uniform(*keys) * fault.rounds).astype(np.int64)
                    burst = (sent_in + phase) // fault.rounds
                    self.lost[hit & (uniform(*keys, burst) < fault.probability)] = True
                case "duplicate":
                    self.duplicated[hit & (uniform(*keys, sent_in) < fault.probability)] = True
                case "delay":
                    hit &= uniform(*keys, sent_in) < fault.probability
                    self.delay_rounds[hit] = np.ceil(uniform(*keys, sent_in, 0) * fault.rounds)[hit]


def down(faults: tuple[Fault, ...], numbers: Ints, sequence: int) -> Bools:
    """Which nodes have crashed, or not yet joined."""
    result = np.zeros(len(numbers), bool)
    for fault in faults:
        if fault.kind == "crash" and fault.covers(sequence):
            result |= np.isin(numbers, fault.nodes)
    return result


def _among(numbers: Ints, chosen: Ints) -> Bools:
    """To choose no node is to choose all."""
    return np.isin(numbers, chosen) | (len(chosen) == 0)
