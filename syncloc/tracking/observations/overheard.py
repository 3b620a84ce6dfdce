"""Ranges and TDoA from the packets of one short burst, where clocks cannot be followed beyond it.

Two packets of one node a give all who hear both a common time scale. On it, node x places a
packet that b sent at the instant t, with d the time of flight, at

    τ(x) = t + d(b, x) − d(a, x)

So the range is (τ(a) − τ(b)) / 2, and each listener has a difference.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from protocol.arrays import Floats, Records
from protocol.instants import PS_PER_S
from syncloc.inputs.recordings.blocks import Block
from syncloc.tracking.observations.tdoa import arrivals

EXTRAPOLATION = 2  # a scale reaches this many times the interval of its two packets beyond them
MAX_BURST_PACKETS = 64


@dataclass
class _Packet:
    sender: int
    stamps_ps: dict[int, int]  # by node: its sender's, and each receiver's
    after_s: float = 0.0


def within_bursts(rows: Block, after_s: Floats, longest_ps: int, speed: float) -> Records:
    """Observations from a window's lone packets. No interval that is used exceeds `longest_ps`."""
    packets = _packets(rows, after_s)
    found: list[tuple[int, int, int, float, float]] = []  # node, peer, group, value_ps, after_s
    used: set[int] = set()
    for first, last, at in _candidates(packets):
        packet = packets[at]
        a, b = first.sender, packet.sender
        if a == b or at in used:
            continue
        tau_ps = _on_common_scale(packet, first, last, longest_ps)
        if a not in tau_ps or b not in tau_ps:
            continue
        used.add(at)
        at_a_ps, at_b_ps = tau_ps.pop(a), tau_ps.pop(b)
        found.append((a, b, 0, (at_a_ps - at_b_ps) / 2, packet.after_s))
        for node, at_ps in tau_ps.items():
            found.append((node, b, 1 + at, at_ps - (at_a_ps + at_b_ps) / 2, packet.after_s))
            found.append((node, a, 1 + at, 0.0, packet.after_s))
    table = np.array(found).reshape(-1, 5).T
    node, peer, group = table[:3].astype(np.int64)
    return arrivals(node, peer, group, table[3] * (speed / PS_PER_S), table[4])


def _packets(rows: Block, after_s: Floats) -> list[_Packet]:
    """Rows with the same sender and send stamp are one packet."""
    packets: dict[tuple[int, int], _Packet] = {}
    columns = rows.sender, rows.receiver, rows.stamps_ps[:, 0], rows.stamps_ps[:, 1], after_s
    lists = [column.tolist() for column in columns]
    for sender, receiver, tx_ps, rx_ps, row_after_s in zip(*lists, strict=True):
        packet = packets.setdefault((sender, tx_ps), _Packet(sender, {sender: tx_ps}))
        packet.stamps_ps[receiver], packet.after_s = rx_ps, row_after_s
    return list(packets.values())


def _candidates(packets: list[_Packet]) -> Iterator[tuple[_Packet, _Packet, int]]:
    """Two successive packets of one sender, and the place of a packet between or next to them."""
    by_sender = defaultdict(list)
    for at, packet in enumerate(packets):
        by_sender[packet.sender].append(at)
    for sent in by_sender.values():
        for first, last in pairwise(sent):
            end = min(last + 2, first + MAX_BURST_PACKETS, len(packets))
            for at in range(max(first - 1, 0), end):
                yield packets[first], packets[last], at


def _on_common_scale(
    packet: _Packet, first: _Packet, last: _Packet, longest_ps: int
) -> dict[int, float]:
    """τ for each node that stamped all three, counted from the `first`."""
    own_ps, first_ps, last_ps = packet.stamps_ps, first.stamps_ps, last.stamps_ps
    sent_span_ps = last_ps[first.sender] - first_ps[first.sender]
    reach_ps = min(EXTRAPOLATION * sent_span_ps, longest_ps - sent_span_ps)
    tau_ps = {}
    for node in sorted(own_ps.keys() & first_ps.keys() & last_ps.keys()):
        span_ps, since_ps = last_ps[node] - first_ps[node], own_ps[node] - first_ps[node]
        same_rate = abs(span_ps - sent_span_ps) < sent_span_ps / 100
        if same_rate and -reach_ps < since_ps < span_ps + reach_ps:
            tau_ps[node] = since_ps * sent_span_ps / span_ps
    return tau_ps
