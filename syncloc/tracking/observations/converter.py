"""A window's rows as the tracker's observations, whatever kind they are."""

import numpy as np

from node.plan import pair_key
from node.tracking.algebra import dot
from node.tracking.measurement_noise import RANGES
from node.tracking.observations import blank_observations
from node.tracking.tracker import Tracker
from protocol.arrays import Floats, Records
from syncloc.inputs.recordings.blocks import Block
from syncloc.inputs.recordings.reader import Reader
from syncloc.tracking.exchanges import Exchanges
from syncloc.tracking.link_statistics import LinkStatistics
from syncloc.tracking.observations.overheard import within_bursts
from syncloc.tracking.observations.tdoa import of_blinks, of_differences
from syncloc.tracking.timebase import wrapped_to_int64

SERIALS = 2**29  # after so many, the numbers of measurements come round


class Converter:
    def __init__(self, reader: Reader, links: LinkStatistics, sigma_m: float) -> None:
        """`sigma_m` is 0 where it is to be learnt."""
        self._reader, self._links, self._sigma_m = reader, links, sigma_m
        self._exchanges = Exchanges()
        self.wraps_unknown = False  # then clocks are not followed from one exchange to the next
        self.next_serial = 0  # a measurement's number seeds its simulated noise

    def observations(self, rows: Block, after_s: Floats, tracker: Tracker) -> Records:
        """One for each row that tells something, as one of its ends sees it."""
        sigma_m = np.where(rows.sigma_m > 0, rows.sigma_m, self._sigma_m)
        if self._reader.kind == "differences":
            measured = of_differences(rows, after_s, sigma_m)
            self._links.count(measured["link"])
        else:
            measured = _one_for_each_row(rows, after_s, sigma_m)
            self._links.count(measured["link"])
            if self._reader.kind == "ranges":
                measured = self._without_frozen(measured, tracker)
            else:
                measured = self._of_stamps(rows, after_s, measured, tracker)
        measured["serial"] = (self.next_serial + np.arange(len(measured))) % SERIALS
        self.next_serial += len(measured)
        return measured

    def _without_frozen(self, measured: Records, tracker: Tracker) -> Records:
        ends, beliefs = np.array([measured["node"], measured["peer"]]), tracker.beliefs
        own_m, peer_m = beliefs.mean[:, tracker.layout.position].take(ends, 0)
        apart_m = own_m - peer_m
        placed = beliefs.placed[ends].all(axis=0)
        distance_m = np.where(placed, np.sqrt(dot(apart_m, apart_m)), np.nan)
        learnt_m2 = tracker.noise.variance_m2[ends, RANGES].min(axis=0)
        sigma_m = np.sqrt(np.maximum(measured["variance_m2"], learnt_m2))
        frozen = self._links.find_frozen(measured, distance_m, sigma_m)
        self._reader.notes.count("frozen ranges", int(frozen.sum()))
        return measured.compress(~frozen) if frozen.any() else measured

    def _of_stamps(self, rows: Block, after_s: Floats, plain: Records, tracker: Tracker) -> Records:
        """`plain` has an observation for each row, which its stamps are yet to fill in."""
        blink, others = rows.blink > 0, []
        exchange = ~blink
        if blink.any():
            others.append(of_blinks(rows[blink], after_s[blink], tracker))
        if self.wraps_unknown:
            # Only intervals within a burst of packets hold, or within a double-sided exchange.
            lone, longest_ps = exchange & (rows.packets == 1), (self._reader.wrap_ps or 0) // 2
            others.append(within_bursts(rows[lone], after_s[lone], longest_ps, tracker.speed))
            exchange &= rows.packets > 2
        for it in others:
            it["variance_m2"] = self._sigma_m**2
        measured = plain.compress(exchange)
        if len(measured):
            stamps_ps = wrapped_to_int64(rows.stamps_ps[exchange])
            measured = self._exchanges.measure(measured, stamps_ps, rows.packets[exchange], tracker)
            if self.wraps_unknown:
                measured["sign"] = 0
        measured = np.concatenate([measured, *others])
        self._links.note_ranges(measured.compress(measured["group"] == 0))
        return measured


def _one_for_each_row(rows: Block, after_s: Floats, sigma_m: Floats) -> Records:
    measured = blank_observations(len(rows))
    measured["node"], measured["peer"] = rows.receiver, rows.sender
    measured["link"] = pair_key(rows.sender, rows.receiver)
    measured["range_m"], measured["variance_m2"] = rows.range_m, sigma_m**2
    measured["after_s"] = measured["peer_after_s"] = after_s
    return measured
