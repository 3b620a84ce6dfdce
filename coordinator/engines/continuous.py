"""The simulation engine of continuous runs: all nodes in one batch, stepping together.

At the start of each period they take in what was sent in the one before. Each then transmits at its
own phase within the period.
"""

import itertools
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, TypeVar

import numpy as np

from coordinator.engines.outcome import Follower, Outcome, PeriodSnapshot
from coordinator.engines.shared_channel import SharedChannel
from coordinator.engines.simulation import prepare_simulation
from coordinator.engines.stopping import stop_requests
from coordinator.network import ContinuousNetwork, both_ways
from coordinator.scenarios.changes import ChangeLog
from coordinator.scenarios.geometry import pairs_within
from node.channel.profile import Profile, frame_limit
from node.continuous.batch import ContinuousBatch
from node.continuous.beacons import BeaconFormat, Beacons, Receptions
from node.radio.continuous.medium import FrameArrivals
from node.settings import transmitting
from protocol.arrays import Bools, Ints
from protocol.control import RADIO_COUNTERS
from protocol.frames import PacketSizes

_Traffic = tuple[Beacons, Receptions]
_Arrays = TypeVar("_Arrays", Beacons, Receptions)


@dataclass(frozen=True)
class Period:
    """One period of a simulation, with all that a benchmark may ask of it."""

    snapshot: PeriodSnapshot
    heard: Beacons  # what the nodes took in, before the snapshot's estimates
    receptions: Receptions


def simulate_continuous(network: ContinuousNetwork, follower: Follower) -> Outcome:
    with suppress(KeyboardInterrupt), stop_requests() as stop:
        for period in play_periods(network, follower.changes):
            follower.watch(period.snapshot)
            if stop.is_set():
                break
    return Outcome(partial=follower.period < (network.periods or 0))


def play_periods(network: ContinuousNetwork, changes: ChangeLog | None = None) -> Iterator[Period]:
    prepare_simulation(wall=network.settings.queued)
    simulation = _Simulation(network, changes or ChangeLog(network))
    return map(simulation.play, itertools.islice(itertools.count(1), network.periods))


class _Simulation:
    def __init__(self, network: ContinuousNetwork, changes: ChangeLog) -> None:
        medium = self._medium = network.medium
        self._changes = changes
        radio = medium.ranging, frame_limit(medium.profile)
        self._batch = ContinuousBatch(network.nodes, network.settings, medium.period_s, *radio)
        self._format = BeaconFormat(network.settings, *radio)
        self._up = np.ones(len(network.ids), bool)
        self._transmitting = transmitting(network.nodes, network.settings)
        self._in_flight: dict[int, list[_Traffic]] = defaultdict(list)  # by period
        self._air_bytes: Counter[str] = Counter()
        self._air_packets = 0
        self._node_air_bytes = np.zeros(len(network.ids), np.int64)
        self._radio_use = np.zeros((len(network.ids), RADIO_COUNTERS), np.int64)

    def play(self, period: int) -> Period:
        self._changes.schedule(period)
        medium = self._medium = self._changes.network.medium
        numbers = medium.numbers
        was_up, self._up = self._up, ~medium.down(numbers, period)
        if (restarted := self._up & ~was_up).any():
            self._batch.restart(np.flatnonzero(restarted))
        heard, receptions = self._receive(period, self._up & was_up)
        now_ps = np.full(len(numbers), medium.start_ps(period))
        emission_ps = medium.emission_ps(numbers, period)
        beacons = self._batch.step(
            medium.period_s,
            medium.stamp(numbers, period, now_ps),
            medium.stamp(numbers, period, emission_ps),
            period,
            heard,
            receptions,
        )
        sent_bytes, packets = self._format.air_cost(beacons, self._up & self._transmitting)
        self._transmit(period, beacons, packets, emission_ps)
        # The sums are new objects, since earlier snapshots hold the old ones.
        self._air_bytes = self._air_bytes + sent_bytes
        self._air_packets += len(packets.frame)
        self._node_air_bytes = self._node_air_bytes + packets.total(packets.size_bytes)
        radio_use = self._radio_use if medium.profile else None
        counters = self._air_bytes, self._air_packets, self._node_air_bytes, radio_use
        snapshot = PeriodSnapshot(period, self._batch.estimates(), now_ps, self._up, *counters)
        return Period(snapshot, heard, receptions)

    def _transmit(
        self, period: int, beacons: Beacons, packets: PacketSizes, emission_ps: Ints
    ) -> None:
        """Put the beacons in flight, each reception for the period in which it is taken in."""
        sender, receiver = self._links_in_reach(period)
        arrivals = self._medium.receive(sender, receiver, period, emission_ps[sender])
        receptions = Receptions(
            receiver[arrivals.frame], sender[arrivals.frame], arrivals.rx_ps, arrivals.range_m
        )
        intact = np.ones(len(arrivals.frame), bool)
        if profile := self._medium.profile:
            intact = self._share_channel(
                profile, packets, emission_ps, (sender, receiver), arrivals
            )
        for late in np.flatnonzero(np.bincount(arrivals.late_periods)).tolist():
            due = _chosen(receptions, intact & (arrivals.late_periods == late))
            self._in_flight[period + 1 + late].append((beacons, due))

    def _links_in_reach(self, period: int) -> tuple[Ints, Ints]:
        """The senders and receivers that may be in range at some instant of the period."""
        medium, up = self._medium, np.flatnonzero(self._up)
        start_m = medium.position_m(up, period, np.full(len(up), medium.start_ps(period)))
        pairs = up[pairs_within(start_m, medium.hub[up], medium.reach_m(period))]
        receiver, sender = both_ways(*pairs.T)
        sends = self._transmitting[sender]
        return sender[sends], receiver[sends]

    def _share_channel(
        self,
        profile: Profile,
        packets: PacketSizes,
        emission_ps: Ints,
        ends: tuple[Ints, Ints],
        arrivals: FrameArrivals,
    ) -> Bools:
        """Count the radios' use, and return which of the arrivals did not collide."""
        frame_ns, period_ps, sender = profile.frames_ns(packets), self._medium.period_ps, ends[0]
        channel = SharedChannel(profile, period_ps, emission_ps, frame_ns, ends, arrivals.reached)
        offered = np.bincount(arrivals.frame, minlength=len(sender)) > 0
        collided = channel.collide(offered, 0, frame_ns[sender])
        self._radio_use = self._radio_use + channel.use
        return ~collided[arrivals.frame]

    def _receive(self, period: int, listening: Bools) -> _Traffic:
        """What is due in this period, which faults may have held up for several."""
        if period not in self._in_flight:
            nothing = np.zeros(0, np.int64)
            no_ranges = np.zeros(0) if self._medium.ranging else None
            return self._format.none(), Receptions(nothing, nothing, nothing, no_ranges)
        heard, receptions = reduce(_joined, self._in_flight.pop(period))
        return heard, _chosen(receptions, listening[receptions.node])


def _chosen(receptions: Receptions, chosen: Bools) -> Receptions:
    range_m = None if receptions.range_m is None else receptions.range_m[chosen]
    return Receptions(
        receptions.node[chosen], receptions.beacon[chosen], receptions.rx_ps[chosen], range_m
    )


def _joined(first: _Traffic, second: _Traffic) -> _Traffic:
    """The second's beacons come after the first's, so the indices of its beacons shift."""
    (first_beacons, first_receptions), (beacons, receptions) = first, second
    shift = len(first_beacons.sender)
    beacons = replace(beacons, echo_of=beacons.echo_of + shift)
    receptions = replace(receptions, beacon=receptions.beacon + shift)
    return _concatenated(first_beacons, beacons), _concatenated(first_receptions, receptions)


def _concatenated(first: _Arrays, second: _Arrays) -> _Arrays:
    pairs = zip(vars(first).values(), vars(second).values(), strict=True)
    columns: list[Any] = [None if pair[0] is None else np.concatenate(pair) for pair in pairs]
    return type(first)(*columns)
