"""Ranges and TDoA from the packets of one short burst, where clocks cannot be followed beyond it.

Two packets of one node a are a ruler that all who hear both can read. On it, node x places a
packet that b sent at the instant t, with d the time of flight, at

    τ(x) = t + d(b, x) − d(a, x)

So the range is (τ(a) − τ(b)) / 2, and each listener has a difference.
"""

from collections import defaultdict
from itertools import pairwise

import numpy as np

from protocol.arrays import Floats, Records
from protocol.instants import PS_PER_S
from syncloc.inputs.recordings.blocks import Block
from syncloc.tracking.arrivals import arrivals

REACH = 2  # a packet is read off a ruler up to this many of its lengths beyond the ends
MAX_BURST_PACKETS = 64

_Stamps = dict[int, int]  # of one packet, by node: its sender's, and each receiver's


def within_bursts(rows: Block, after_s: Floats, longest_ps: int, speed: float) -> Records:
    """Observations from a window's lone packets. No interval that is used exceeds `longest_ps`."""
    packets: dict[tuple[int, int], _Stamps] = {}
    times_s: dict[tuple[int, int], float] = {}
    columns = rows.sender, rows.receiver, rows.stamps_ps[:, 0], rows.stamps_ps[:, 1], after_s
    for sender, receiver, tx_ps, rx_ps, time_s in zip(
        *(it.tolist() for it in columns), strict=True
    ):
        packets.setdefault((sender, tx_ps), {sender: tx_ps})[receiver] = rx_ps
        times_s[sender, tx_ps] = time_s
    order, places = list(packets), defaultdict(list)
    for at, (sender, _) in enumerate(order):
        places[sender].append(at)
    found: list[tuple[int, int, int, float, float]] = []
    used: set[int] = set()
    for a, sent in places.items():
        for first, last in pairwise(sent):
            ruler = packets[order[first]], packets[order[last]]
            for at in range(
                max(first - 1, 0), min(last + 2, first + MAX_BURST_PACKETS, len(order))
            ):
                b, time_s = order[at][0], times_s[order[at]]
                tau_ps = _read_off(packets[order[at]], *ruler, a, longest_ps)
                if b == a or at in used or a not in tau_ps or b not in tau_ps:
                    continue
                used.add(at)
                at_a_ps, at_b_ps = tau_ps.pop(a), tau_ps.pop(b)
                found.append((a, b, 0, (at_a_ps - at_b_ps) / 2, time_s))
                for node, at_ps in tau_ps.items():
                    found.append((node, b, 1 + at, at_ps - (at_a_ps + at_b_ps) / 2, time_s))
                    found.append((node, a, 1 + at, 0.0, time_s))
    table = np.array(found).reshape(-1, 5).T
    node, peer, group = table[:3].astype(np.int64)
    return arrivals(node, peer, group, table[3] * (speed / PS_PER_S), table[4])


def _read_off(
    packet: _Stamps, first: _Stamps, last: _Stamps, sender: int, longest_ps: int
) -> dict[int, float]:
    """τ for each node that stamped all three, counted from the `sender`'s first packet."""
    length_ps, tau_ps = last[sender] - first[sender], {}
    reach_ps = min(REACH * length_ps, longest_ps - length_ps)
    for node in sorted(packet.keys() & first.keys() & last.keys()):
        span_ps, since_ps = last[node] - first[node], packet[node] - first[node]
        if abs(span_ps - length_ps) < length_ps / 100 and -reach_ps < since_ps < span_ps + reach_ps:
            tau_ps[node] = since_ps * length_ps / span_ps
    return tau_ps
