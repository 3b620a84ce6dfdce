"""A batch's plan for a finite run: its nodes, their links, and what happens in which round."""

from dataclasses import dataclass, replace

import numpy as np

from node.settings import Nodes, Settings
from protocol.arrays import Bools, Floats, Ints, Records
from protocol.frames import MAX_NODES


@dataclass(frozen=True)
class Schedule:
    """A run is `steps` time steps. Each has its timing rounds, then its rounds of messages."""

    beacons: int  # rounds that begin a step with a stamped broadcast; 0 in a replay
    timing_rounds: int  # fewer than `beacons` when messages ride on the beacons
    message_rounds: int
    steps: int = 1
    step_ps: int = 0  # from the start of one step to the next
    retries: int = 30  # how often a node asks a neighbour for what it missed
    expect_loss: bool = False  # repeat messages from the start, without waiting for a sign of loss

    @property
    def step_rounds(self) -> int:
        return self.timing_rounds + self.message_rounds

    @property
    def last_sequence(self) -> int:
        return self.steps * self.step_rounds

    def locate(self, sequence: int) -> tuple[int, int]:
        """The step, from 0, and the round within it, from 1."""
        step, before = divmod(sequence - 1, self.step_rounds)
        return step, before + 1

    def step_of(self, sequence: int) -> int:
        return (sequence - 1) // self.step_rounds

    def start_ps(self, sequence: int, round_ps: int) -> int:
        """The modelled time at which a round begins, if each lasts `round_ps`."""
        step, round_ = self.locate(sequence)
        return step * self.step_ps + (round_ - 1) * round_ps


@dataclass(frozen=True)
class Plan:
    """N nodes, their E links sorted by (node, peer), and S steps. Every link has a reverse."""

    algorithm: str
    settings: Settings
    schedule: Schedule
    nodes: Nodes
    node: Ints  # (E,) row in `nodes`
    peer: Ints  # (E,) node number
    to_hear: Ints  # (S, E) measurements that this end should take
    to_be_told: Ints  # (S, E) measurements that the other end should take
    blocked: Bools  # (S, E) links that the radio flags as non-line-of-sight
    travelled_m: Floats  # (S, N) odometer distance since the step before; NaN without one
    recorded: Records  # what these nodes measured in a recording. Even empty, it gives the dtype

    def links_of(self, rows: Ints) -> Ints:
        return np.flatnonzero(np.isin(self.node, rows))

    def find_links(self, number: Ints, peer: Ints) -> Ints:
        """The link at node `number` that leads to `peer`. Each must exist."""
        keys = link_key(self.nodes.number[self.node], self.peer)
        return np.searchsorted(keys, link_key(number, peer))

    def select(self, rows: Ints) -> "Plan":
        """The plan of some nodes, which tells nothing of the others. `rows` is sorted."""
        links, nodes = self.links_of(rows), self.nodes.select(rows)
        return replace(
            self,
            nodes=nodes,
            node=np.searchsorted(rows, self.node[links]),
            peer=self.peer[links],
            to_hear=self.to_hear[:, links],
            to_be_told=self.to_be_told[:, links],
            blocked=self.blocked[:, links],
            travelled_m=self.travelled_m[:, rows],
            recorded=self.recorded[np.isin(self.recorded["receiver"], nodes.number)],
        )


def link_key(first: Ints, second: Ints) -> Ints:
    """One number for each ordered pair of nodes, which sorts as the pairs do."""
    return first.astype(np.int64) * MAX_NODES + second


def pair_key(first: Ints, second: Ints) -> Ints:
    """The `link_key` that both directions share: the one with the lower node first."""
    return link_key(np.minimum(first, second), np.maximum(first, second))


def link_ends(keys: Ints) -> Ints:
    """(2, L): the pairs that `link_key` made these from."""
    return np.array(np.divmod(keys, MAX_NODES))


@dataclass(frozen=True)
class Pace:
    """How fast a node process plays its rounds, in real seconds."""

    deadline_s: float  # how long a round waits for a neighbour
    round_s: float = 0.0  # rounds begin no sooner than this apart
    step_s: float = 0.0  # and time steps this
