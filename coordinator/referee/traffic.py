"""From an engine's counters to a result's traffic, with its airtime, load and collisions."""

from collections import Counter
from typing import Any

import numpy as np

from coordinator.engines.outcome import Outcome, PeriodSnapshot, Snapshot
from coordinator.formatting import percent
from coordinator.network import ContinuousNetwork, Network
from coordinator.result import Traffic
from protocol.arrays import Ints
from protocol.control import AIRTIME, BUSY, COLLISIONS, RADIO_COUNTERS
from protocol.instants import NS_PER_S, PS_PER_NS

SATURATED_LOAD = 0.5  # beyond it, pure ALOHA delivers ever fewer frames


class TrafficMeter:
    """Adds up the rounds of a finite run."""

    def __init__(self, network: Network) -> None:
        self._air_bytes: Counter[str] = Counter()
        self._air_packets = self._rounds = 0
        self._round_ps = network.medium.round_ps if network.medium else 0
        self._profiled = network.profile is not None
        self._totals, self._latest = np.zeros((2, len(network.ids), RADIO_COUNTERS), np.int64)

    def add(self, snapshot: Snapshot) -> None:
        self._air_bytes += snapshot.air_bytes
        self._air_packets += snapshot.air_packets
        self._rounds = snapshot.sequence
        if snapshot.radio_use is not None:
            self._totals += snapshot.radio_use
            self._latest = snapshot.radio_use

    def progress(self) -> dict[str, Any]:
        """Fields of `Progress`."""
        sent = {"air_bytes": self._air_bytes.total(), "air_packets": self._air_packets}
        return sent | self._radio(self._latest, 1)

    def traffic(self, outcome: Outcome) -> Traffic:
        radio = self._radio(self._totals, self._rounds)
        return _traffic(self._air_bytes, self._air_packets, radio, outcome)

    def _radio(self, recent: Ints, rounds: int) -> dict[str, Any]:
        return _figures(self._totals, recent, rounds * self._round_ps) if self._profiled else {}


def period_figures(
    network: ContinuousNetwork, snapshot: PeriodSnapshot, before: PeriodSnapshot | None
) -> dict[str, Any]:
    """The `RADIO_FIGURES`, if any, with the load since `before` or else since the start."""
    if snapshot.radio_use is None:
        return {}
    recent, periods = snapshot.radio_use, snapshot.period
    if before and before.radio_use is not None:
        recent, periods = recent - before.radio_use, periods - before.period
    return _figures(snapshot.radio_use, recent, periods * network.medium.period_ps)


def period_traffic(
    network: ContinuousNetwork, snapshot: PeriodSnapshot, outcome: Outcome
) -> Traffic:
    radio = period_figures(network, snapshot, None)
    return _traffic(snapshot.air_bytes, snapshot.air_packets, radio, outcome)


def load_warnings(traffic: Traffic) -> list[str]:
    if (traffic.channel_load or 0) <= SATURATED_LOAD:
        return []
    effect = "most frames there collide" if traffic.collisions else "frames would collide"
    return [
        f"the busiest receiver has a channel load of {percent(traffic.channel_load)}, so {effect}; "
        "raise exchange.spacing_s"
    ]


def _figures(totals: Ints, recent: Ints, recent_ps: int) -> dict[str, Any]:
    """The load is that of the `recent` counters, which took `recent_ps`."""
    return {
        "airtime_s": float(totals[:, AIRTIME].sum(dtype=float)) / NS_PER_S,
        "channel_load": max(int(recent[:, BUSY].max()), 0) * PS_PER_NS / max(recent_ps, 1),
        "collisions": int(totals[:, COLLISIONS].sum()),
    }


def _traffic(
    air_bytes: Counter[str], air_packets: int, radio: dict[str, Any], outcome: Outcome
) -> Traffic:
    return Traffic(
        air_bytes=air_bytes.total(),
        air_packets=air_packets,
        air_bytes_by_kind=dict(sorted(air_bytes.items())),
        rejected=dict(sorted(outcome.rejected.items())),
        **outcome.sockets,
        **radio,
    )
