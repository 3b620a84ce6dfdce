"""Rows of stamps as measurements: a packet, with the range that the two around it reveal."""

import numpy as np

from node.model.link_errors import SIGMA_PER_RANGE
from node.tracking.link_table import LinkTable
from node.tracking.observations import MAX_SKEW
from node.tracking.tracker import Tracker
from protocol.arrays import Floats, Ints, Records
from protocol.instants import PS_PER_S

MAX_JITTER_PS = 10**9  # between two packets, besides the skew
MAX_ROUND_PS = 5 * PS_PER_S  # lone packets further apart than this are not one round trip
COARSE_M = 30.0  # a flight that jitters by more is made of software and queues
JITTER_MEMORY = 20  # flights
_JITTER_PER_CHANGE = 1.335  # a Gaussian's sigma, over the geometric mean of its changes

PACKET = np.dtype(
    [("time_s", "<f8"), ("tx_ps", "<i8"), ("rx_ps", "<i8"), ("exists", "?")], align=True
)
_LINK = np.dtype(
    [
        ("last", PACKET, (2,)),  # to the higher node, and from it
        ("flights", "<i8"),  # that were timed for their jitter
        ("flight_m", "<f8"),  # the latest of those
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
    def __init__(self) -> None:
        self._links = LinkTable(_LINK)

    def measure(self, rows: Records, stamps_ps: Ints, counts: Ints, tracker: Tracker) -> Records:
        """Fill in the observations `rows`, each as the end that got its row's first packet sees it.

        `counts` are the packets of each row. Returns the rows that tell something: it takes two
        packets in one direction to know a skew.
        """
        at = self._links.find(rows["link"])
        first, middle, last = self._triples(rows, at, stamps_ps, counts, tracker.now_s)
        sent_ps, received_ps = last["tx_ps"] - first["tx_ps"], last["rx_ps"] - first["rx_ps"]
        gained_ps = received_ps - sent_ps
        limit_ps = np.minimum(MAX_SKEW * sent_ps + MAX_JITTER_PS, sent_ps / 2)
        has_skew = first["exists"] & (abs(gained_ps.astype(float)) < limit_ps)
        # The last packet of two goes back to the row's sender.
        got_last = counts != 2
        on_peers_clock_ps = np.where(got_last, sent_ps, -received_ps)
        rows["skew"] = gained_ps / np.where(has_skew, on_peers_clock_ps, np.inf)
        rows["span_s"] = sent_ps / PS_PER_S

        between = (middle["tx_ps"] - first["rx_ps"] > 0) & (last["tx_ps"] - middle["rx_ps"] > 0)
        ranged = (counts > 1) | (middle["exists"] & between & (sent_ps < MAX_ROUND_PS))
        range_m = double_sided_ps(first, middle, last) * (tracker.speed / PS_PER_S)
        rows["range_m"] = np.where(ranged, range_m, np.nan)

        # A range comes with the middle packet, which went the other way than the last.
        packet, got = np.where(ranged, middle, last), got_last != ranged
        rows["sign"] = np.where(got, 1, -1)
        rows["own_ps"] = np.where(got, packet["rx_ps"], packet["tx_ps"])
        rows["peer_ps"] = np.where(got, packet["tx_ps"], packet["rx_ps"])
        rows["after_s"] = rows["peer_after_s"] = packet["time_s"] - tracker.now_s

        # Without both places, no residual can show a link's noise, so its flights have to.
        placed = tracker.beliefs.placed
        timed = has_skew & ranged & ~(placed[rows["node"]] & placed[rows["peer"]])
        if timed.any():
            jitter_m2 = self._jitter_m2(at[timed], range_m[timed])
            rows["variance_m2"][timed] = np.maximum(rows["variance_m2"][timed], jitter_m2)
        return rows.compress(has_skew)

    def _triples(
        self, rows: Records, at: Ints, stamps_ps: Ints, counts: Ints, now_s: float
    ) -> tuple[Records, Records, Records]:
        """Each row's last packet, and before it the latest in its direction and in the other."""
        row, turn = np.nonzero(np.arange(stamps_ps.shape[1] // 2) < counts[:, None])
        new = np.zeros(len(row), PACKET)
        new["time_s"], new["exists"] = now_s + rows["after_s"][row], True
        new["tx_ps"], new["rx_ps"] = stamps_ps[row, 2 * turn], stamps_ps[row, 2 * turn + 1]
        # A way is a link and a direction. The last stored packet of each comes before the new ones.
        links, stored = np.unique(at), self._links.rows["last"]
        stored_ways = (2 * links[:, None] + np.arange(2)).ravel()
        from_higher = (rows["node"] < rows["peer"])[row] != turn % 2
        way = np.concatenate([stored_ways, 2 * at[row] + from_higher])
        packets = np.concatenate([stored[links].ravel(), new])
        order = np.argsort(way, kind="stable")
        sorted_keys = way[order] * len(packets) + order

        def latest(ways: Ints, before: Ints | int) -> Records:
            """On each of these ways, the last of `packets[:before]`."""
            place = sorted_keys.searchsorted(ways * len(packets) + before) - 1
            return np.asarray(packets.take(order[place]))

        stored[links] = latest(stored_ways, len(packets)).reshape(-1, 2)
        last = len(stored_ways) + np.cumsum(counts) - 1
        way_back = way[last] ^ 1
        return latest(way[last], last), latest(way_back, last), packets.take(last)

    def _jitter_m2(self, at: Ints, flight_m: Floats) -> Floats:
        """The variance of each packet on a coarse link, as over a computer network; else 0.

        As in NTP, what a flight exceeds the least one by may all have been spent in one direction.
        """
        links = self._links.rows
        new = links["flights"][at] == 0
        change_m = np.where(new, SIGMA_PER_RANGE * flight_m, flight_m - links["flight_m"][at])
        links["flights"][at] += 1
        links["flight_m"][at] = flight_m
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
