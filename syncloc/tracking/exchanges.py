"""Rows of stamps as measurements: a packet, with the range that the two around it reveal."""

import numpy as np

from node.model.link_errors import SIGMA_PER_RANGE
from node.tracking.link_table import LinkTable
from protocol.arrays import Bools, Floats, Ints, Records
from protocol.instants import PS_PER_S

MAX_SKEW = 0.01  # two packets that imply more lie on either side of a clock's step
MAX_JITTER_PS = 10**9
MAX_ROUND_PS = 5 * PS_PER_S  # lone packets further apart than this are not one round trip
COARSE_M = 30.0  # a flight that jitters by more is made of software and queues
JITTER_MEMORY = 20  # flights
_JITTER_PER_CHANGE = 1.335  # a Gaussian's sigma, over the geometric mean of its changes

PACKET = np.dtype(
    [("time_s", "<f8"), ("tx_ps", "<i8"), ("rx_ps", "<i8"), ("sent", "?")], align=True
)
_LINK = np.dtype(
    [
        ("last", PACKET, (2,)),  # to the higher node, and from it
        ("flights", "<i8"),
        ("flight_m", "<f8"),
        ("least_m", "<f8"),
        ("log_change", "<f8"),  # the mean, from one flight to the next
    ]
)


def double_sided_ps(first: Records, middle: Records, last: Records) -> Floats:
    """The time of flight, from three `PACKET`s in alternate directions."""
    reply_ps, next_reply_ps = middle["tx_ps"] - first["rx_ps"], last["tx_ps"] - middle["rx_ps"]
    # Each round trip less the reply within it, which is exact in integers
    trip_ps = (middle["rx_ps"] - first["tx_ps"] - reply_ps).astype(float)
    next_trip_ps = (last["rx_ps"] - middle["tx_ps"] - next_reply_ps).astype(float)
    # (round₁ × round₂ − reply₁ × reply₂) / (round₁ + round₂ + reply₁ + reply₂)
    product = trip_ps * next_reply_ps + next_trip_ps * reply_ps + trip_ps * next_trip_ps
    total_ps = 2.0 * reply_ps + 2.0 * next_reply_ps + trip_ps + next_trip_ps
    return np.asarray(product / np.maximum(total_ps, 1))


class Exchanges:
    def __init__(self, speed: float) -> None:
        self._m_per_ps = speed / PS_PER_S
        self._links = LinkTable(_LINK, np.inf)

    def measure(
        self, rows: Records, stamps_ps: Ints, packets: Ints, unplaced: Bools, now_s: float
    ) -> Records:
        """Fill in the observations `rows`, each as the end that got its row's first packet sees it.

        Returns those that tell something: it takes two packets to know a skew.
        """
        at = self._links.find(rows["link"], now_s)
        first, middle, last = self._triples(rows, at, stamps_ps, packets, now_s)
        sent_ps, received_ps = last["tx_ps"] - first["tx_ps"], last["rx_ps"] - first["rx_ps"]
        gained_ps = received_ps - sent_ps
        limit_ps = np.minimum(MAX_SKEW * sent_ps + MAX_JITTER_PS, sent_ps / 2)
        sound = first["sent"] & (abs(gained_ps.astype(float)) < limit_ps)
        between = (middle["tx_ps"] - first["rx_ps"] > 0) & (last["tx_ps"] - middle["rx_ps"] > 0)
        ranged = (packets > 1) | (middle["sent"] & between & (sent_ps < MAX_ROUND_PS))
        rows["range_m"] = np.where(
            ranged, double_sided_ps(first, middle, last) * self._m_per_ps, np.nan
        )
        # The last packet of two goes back to the row's sender, and the middle one the other way.
        got_last, packet = packets != 2, np.where(ranged, middle, last)
        got = got_last != ranged
        rows["sign"] = np.where(got, 1, -1)
        rows["own_ps"] = np.where(got, packet["rx_ps"], packet["tx_ps"])
        rows["peer_ps"] = np.where(got, packet["tx_ps"], packet["rx_ps"])
        rows["after_s"] = rows["peer_after_s"] = packet["time_s"] - now_s
        peers_ps = np.where(got_last, sent_ps, -received_ps)
        rows["skew"] = gained_ps / np.where(sound, peers_ps, np.inf)
        rows["span_s"] = sent_ps / PS_PER_S
        timed = sound & ranged & unplaced
        if timed.any():
            jitter_m2 = self._jitter_m2(at[timed], rows["range_m"][timed])
            rows["variance_m2"][timed] = np.maximum(rows["variance_m2"][timed], jitter_m2)
        return rows.compress(sound)

    def _triples(
        self, rows: Records, at: Ints, stamps_ps: Ints, counts: Ints, now_s: float
    ) -> tuple[Records, Records, Records]:
        """Each row's last packet, and before it the latest in its direction and in the other."""
        row, turn = np.nonzero(np.arange(stamps_ps.shape[1] // 2) < counts[:, None])
        new = np.zeros(len(row), PACKET)
        new["time_s"], new["sent"] = now_s + rows["after_s"][row], True
        new["tx_ps"], new["rx_ps"] = stamps_ps[row, 2 * turn], stamps_ps[row, 2 * turn + 1]
        way = 2 * at[row] + ((rows["node"] < rows["peer"])[row] != turn % 2)
        links, stored = np.unique(at), self._links.rows["last"]
        packets = np.concatenate([stored[links].ravel(), new])
        way = np.concatenate([(2 * links[:, None] + np.arange(2)).ravel(), way])
        # In this order, the packets of each link and direction follow the one that was stored.
        order = np.argsort(way, kind="stable")
        ranks = way[order] * len(way) + order

        def latest(ways: Ints, before: Ints | int) -> Records:
            return np.asarray(packets.take(order[ranks.searchsorted(ways * len(way) + before) - 1]))

        last = 2 * len(links) + np.cumsum(counts) - 1
        stored[links] = latest(way[: 2 * len(links)], len(way)).reshape(-1, 2)
        return latest(way[last], last), latest(way[last] ^ 1, last), packets.take(last)

    def _jitter_m2(self, at: Ints, flight_m: Floats) -> Floats:
        """The variance of each packet on a coarse link, as over a computer network; else 0.

        As in NTP, what a flight exceeds the least one by may all have been spent in one direction.
        """
        links = self._links.rows
        new = links["flights"][at] == 0
        change_m = np.where(new, SIGMA_PER_RANGE * flight_m, flight_m - links["flight_m"][at])
        links["flights"][at], links["flight_m"][at] = links["flights"][at] + 1, flight_m
        log_change = np.log(np.maximum(abs(change_m), 1.0))
        memory = np.minimum(links["flights"][at], JITTER_MEMORY)
        links["log_change"][at] += (log_change - links["log_change"][at]) / memory
        jitter_m = _JITTER_PER_CHANGE * np.exp(links["log_change"][at])
        # The least rises slowly, so that it follows a new route.
        least_m = np.minimum(links["least_m"][at] + jitter_m / JITTER_MEMORY, flight_m)
        links["least_m"][at] = least_m = np.where(new, flight_m, least_m)
        # While there are few flights, even the least may have waited.
        unseen_m2 = (flight_m / memory**2) ** 2
        variance_m2 = (jitter_m**2 + (flight_m - least_m) ** 2 + unseen_m2) / 2
        return np.where(jitter_m > COARSE_M, variance_m2, 0.0)
