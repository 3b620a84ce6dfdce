"""What each link remembers, and how its rows become observations."""

from dataclasses import dataclass, field
from typing import NamedTuple

from protocol.instants import PS_PER_S
from syncloc.inputs.recordings.blocks import Row, double_sided_s

MAX_RATE = 0.01  # two packets that imply a larger skew lie on either side of a step
MAX_JITTER_PS = 10**9
MAX_ROUND_PS = 5 * PS_PER_S  # packets further apart than this are not one round trip


class Packet(NamedTuple):
    time_ps: int
    tx_ps: int
    rx_ps: int


class Observation(NamedTuple):
    """A range, a packet whose flight is that range, or a packet of unknown flight."""

    link: "Link"
    sender: int
    receiver: int
    time_ps: int
    range_m: float | None
    sigma_m: float = 0.0  # as stated by the row
    packet: Packet | None = None
    rate: float = 0.0  # of the receiver's clock over the sender's, less 1
    span_s: float = 0.0  # over which that was measured


@dataclass(eq=False, slots=True)
class Link:
    ends: tuple[int, int]
    latest: Observation | None = None
    packets: dict[int, Packet] = field(default_factory=dict)  # the last of each sender
    blocked: float = 0.0  # the share of its latest measurements that were long
    measurements: int = 0
    # Of the measurements that met a position at both ends:
    judged: int = 0
    outlying: int = 0
    residual_sum_m: float = 0.0  # without the outlying ones


def observe(link: Link, sender: int, receiver: int, row: Row, speed: float) -> Observation | None:
    """A row of stamps may give nothing yet: it takes two packets to know a rate."""
    link.measurements += 1
    stamps, time_ps, known = row.stamps_ps, row.time_ps, link.packets
    if not stamps:
        return Observation(link, sender, receiver, time_ps, row.range_m, row.sigma_m or 0.0)
    before, between, packet = known.get(sender), known.get(receiver), Packet(time_ps, *stamps[:2])
    known[sender] = packet
    if len(stamps) > 2:
        known[receiver] = reply = Packet(time_ps, *stamps[2:4])
        if len(stamps) > 4:
            known[sender] = final = Packet(time_ps, *stamps[4:])
            return _two_way(link, receiver, sender, speed, packet, reply, final)
        # The previous reply stands in for the packet that a single-sided exchange lacks.
        return between and _two_way(link, sender, receiver, speed, between, packet, reply)
    if before is None:
        return None
    recent = packet.tx_ps - before.tx_ps < MAX_ROUND_PS
    if between and recent and before.rx_ps < between.tx_ps and between.rx_ps < packet.tx_ps:
        return _two_way(link, receiver, sender, speed, before, between, packet)
    rate = _rate(before, packet)
    return rate and Observation(link, sender, receiver, time_ps, None, 0.0, packet, *rate)


def _two_way(
    link: Link, sender: int, receiver: int, speed: float, *packets: Packet
) -> Observation | None:
    """The middle packet, from `sender`, with the flight that the two around it reveal."""
    first, middle, last = packets
    if (rate := _rate(first, last)) is None:
        return None
    range_m = speed * double_sided_s(*first[1:], *middle[1:], *last[1:])
    back = 1 / (1 + rate[0]) - 1
    return Observation(link, sender, receiver, middle.time_ps, range_m, 0.0, middle, back, rate[1])


def _rate(first: Packet, last: Packet) -> tuple[float, float] | None:
    sent_ps, received_ps = last.tx_ps - first.tx_ps, last.rx_ps - first.rx_ps
    if abs(received_ps - sent_ps) >= min(MAX_RATE * sent_ps + MAX_JITTER_PS, sent_ps / 2):
        return None
    return (received_ps - sent_ps) / sent_ps, sent_ps / PS_PER_S
