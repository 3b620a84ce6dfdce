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
from coordinator.engines.shared_air import SharedAir
from coordinator.engines.stopping import stop_requests
from coordinator.network import ContinuousNetwork, both_ways
from coordinator.scenarios.changes import ChangeLog
from coordinator.scenarios.geometry import pairs_within
from node.channel.profile import frame_limit
from node.continuous.batch import ContinuousBatch
from node.continuous.beacons import BeaconFormat, Beacons, Receptions
from node.settings import transmitting
from protocol.arrays import Bools, Ints
from protocol.control import RADIO_COUNTERS
from protocol.errors import InputError
from protocol.frames import Packets

_Traffic = tuple[Beacons, Receptions]
_Arrays = TypeVar("_Arrays", Beacons, Receptions)


@dataclass(frozen=True)
class Period:
    """One period of a simulation, with all that a benchmark may ask of it."""

    snapshot: PeriodSnapshot
    heard: Beacons  # what the nodes took in, before the snapshot's estimates
    receptions: Receptions


def simulate_continuous(network: ContinuousNetwork, follower: Follower) -> Outcome:
    if network.settings.queued:
        raise InputError("timing: wall timing needs real sockets, so the processes engine")
    with suppress(KeyboardInterrupt), stop_requests() as stop:
        for period in play_periods(network, follower.changes):
            follower.watch(period.snapshot)
            if stop.is_set():
                break
    return Outcome(partial=follower.period < (network.periods or 0))


def play_periods(network: ContinuousNetwork, changes: ChangeLog | None = None) -> Iterator[Period]:
    # Once glibc has freed a large block it keeps such memory, and later arrays cost no page faults.
    np.empty(30 * 2**20, np.uint8)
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
        self._in_flight: dict[int, list[_Traffic]] = defaultdict(list)
        self._air_bytes: Counter[str] = Counter()
        self._air_packets = 0
        self._node_air_bytes = np.zeros(len(network.ids), np.int64)
        self._radio_use = np.zeros((len(network.ids), RADIO_COUNTERS), np.int64)

    def play(self, period: int) -> Period:
        self._changes.schedule(period)
        medium = self._medium = self._changes.network.medium
        numbers = medium.numbers
        was_up, self._up = self._up, ~medium.down(numbers, period)
        if (back := self._up & ~was_up).any():
            self._batch.restart(np.flatnonzero(back))
        heard, receptions = self._land(period, self._up & was_up)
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
        self._launch(period, beacons, packets, emission_ps)
        self._air_bytes = self._air_bytes + sent_bytes
        self._air_packets += len(packets.frame)
        self._node_air_bytes = self._node_air_bytes + packets.total(packets.size_bytes)
        radio_use = self._radio_use if medium.profile else None
        counters = self._air_bytes, self._air_packets, self._node_air_bytes, radio_use
        snapshot = PeriodSnapshot(period, self._batch.estimates(), now_ps, self._up, *counters)
        return Period(snapshot, heard, receptions)

    def _launch(self, period: int, beacons: Beacons, packets: Packets, emission_ps: Ints) -> None:
        medium, up = self._medium, np.flatnonzero(self._up)
        start_m = medium.position_m(up, period, np.full(len(up), medium.start_ps(period)))
        pairs = up[pairs_within(start_m, medium.hub[up], medium.reach_m(period))]
        receiver, sender = both_ways(*pairs.T)
        sent = self._transmitting[sender]
        receiver, sender = receiver[sent], sender[sent]
        arrivals = medium.receive(sender, receiver, period, emission_ps[sender])
        receptions = Receptions(
            receiver[arrivals.frame], sender[arrivals.frame], arrivals.rx_ps, arrivals.range_m
        )
        intact = np.ones(len(arrivals.frame), bool)
        if profile := medium.profile:
            frame_ns, ends = profile.frames_ns(packets), (sender, receiver)
            air = SharedAir(
                profile, medium.period_ps, emission_ps, frame_ns, ends, arrivals.reached
            )
            offered = np.bincount(arrivals.frame, minlength=len(sender)) > 0
            intact = ~air.collide(offered, 0, frame_ns[sender])[arrivals.frame]
            self._radio_use = self._radio_use + air.use
        for late in np.flatnonzero(np.bincount(arrivals.late_periods)).tolist():
            due = _chosen(receptions, intact & (arrivals.late_periods == late))
            self._in_flight[period + 1 + late].append((beacons, due))

    def _land(self, period: int, listening: Bools) -> _Traffic:
        """What is due in this period, which faults may have held up for several."""
        nothing = np.zeros(0, np.int64)
        no_ranges = np.zeros(0) if self._medium.ranging else None
        due = self._in_flight.pop(period, None)
        heard, receptions = (
            reduce(_joined, due)
            if due
            else (self._format.none(), Receptions(nothing, nothing, nothing, no_ranges))
        )
        return heard, _chosen(receptions, listening[receptions.node])


def _chosen(receptions: Receptions, chosen: Bools) -> Receptions:
    range_m = None if receptions.range_m is None else receptions.range_m[chosen]
    return Receptions(
        receptions.node[chosen], receptions.beacon[chosen], receptions.rx_ps[chosen], range_m
    )


def _joined(first: _Traffic, second: _Traffic) -> _Traffic:
    beacons, receptions = second
    before = len(first[0].sender)
    shifted = replace(beacons, echo_of=beacons.echo_of + before)
    return (
        _concatenated(first[0], shifted),
        _concatenated(first[1], replace(receptions, beacon=receptions.beacon + before)),
    )


def _concatenated(first: _Arrays, second: _Arrays) -> _Arrays:
    pairs = zip(vars(first).values(), vars(second).values(), strict=True)
    columns: list[Any] = [None if pair[0] is None else np.concatenate(pair) for pair in pairs]
    return type(first)(*columns)
