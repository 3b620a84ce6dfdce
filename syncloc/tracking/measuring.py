"""A window's rows as the tracker's observations, whatever kind they are."""

import numpy as np

from node.plan import pair_key
from node.tracking.observations import blank_observations
from node.tracking.tracker import Tracker
from protocol.arrays import Floats, Records
from syncloc.inputs.recordings.blocks import Block
from syncloc.inputs.recordings.reader import Reader
from syncloc.tracking.arrivals import of_blinks, of_differences
from syncloc.tracking.exchanges import Exchanges
from syncloc.tracking.link_records import LinkRecords
from syncloc.tracking.overheard import within_bursts
from syncloc.tracking.timebase import wrapped


class Measuring:
    def __init__(self, reader: Reader, sigma_m: float, speed: float) -> None:
        """`sigma_m` is 0 where it is to be learnt."""
        self._reader, self._kind, self._notes = reader, reader.kind, reader.notes
        self._sigma_m, self._speed = sigma_m, speed
        self.wraps_unknown = False  # then clocks are not followed from one exchange to the next
        self._exchanges, self.links = Exchanges(speed), LinkRecords()
        self.count = 0  # so far; a measurement's number seeds its simulated noise

    def measure(self, rows: Block, after_s: Floats, tracker: Tracker) -> Records:
        """An observation for each row that tells something, as one of its ends sees it."""
        sigma_m = np.where(rows.sigma_m > 0, rows.sigma_m, self._sigma_m)
        if self._kind == "differences":
            measured = of_differences(rows, after_s, sigma_m)
            self.links.count(measured["link"])
        elif self._kind == "ranges":
            measured = self._unfrozen(self._plain(rows, after_s, sigma_m), tracker)
        else:
            measured = self._of_stamps(rows, after_s, self._plain(rows, after_s, sigma_m), tracker)
        measured["serial"] = (self.count + np.arange(len(measured))) % 2**29
        self.count += len(measured)
        return measured

    def _plain(self, rows: Block, after_s: Floats, sigma_m: Floats) -> Records:
        measured = blank_observations(len(rows))
        measured["node"], measured["peer"] = rows.receiver, rows.sender
        measured["link"] = pair_key(rows.sender, rows.receiver)
        measured["range_m"], measured["variance_m2"] = rows.range_m, sigma_m**2
        measured["after_s"] = measured["peer_after_s"] = after_s
        self.links.count(measured["link"])
        return measured

    def _unfrozen(self, measured: Records, tracker: Tracker) -> Records:
        ends, beliefs = np.array([measured["node"], measured["peer"]]), tracker.beliefs
        apart_m = np.subtract(*beliefs.mean[:, tracker.layout.position].take(ends, 0))
        distance_m = np.sqrt(np.einsum("ei,ei->e", apart_m, apart_m))
        distance_m[(beliefs.modes[ends] == 0).any(axis=0)] = np.nan
        noise_m2 = np.maximum(measured["variance_m2"], tracker.noise.variance_m2[ends, 1].min(0))
        frozen = self.links.find_frozen(measured, distance_m, np.sqrt(noise_m2))
        self._notes.count("frozen ranges", int(frozen.sum()))
        return measured.compress(~frozen) if frozen.any() else measured

    def _of_stamps(self, rows: Block, after_s: Floats, plain: Records, tracker: Tracker) -> Records:
        blink, others = rows.blink > 0, []
        sent = ~blink
        if blink.any():
            others.append(of_blinks(rows[blink], after_s[blink], tracker, self._speed))
        if self.wraps_unknown:
            lone = sent & (rows.packets == 1)
            longest_ps, sent = (self._reader.wrap_ps or 0) // 2, sent & (rows.packets > 2)
            others.append(within_bursts(rows[lone], after_s[lone], longest_ps, self._speed))
        for it in others:
            it["variance_m2"] = self._sigma_m**2
        measured = plain.compress(sent)
        if len(measured):
            unplaced = (tracker.beliefs.modes[[measured["node"], measured["peer"]]] == 0).any(0)
            stamps_ps, packets = wrapped(rows.stamps_ps[sent]), rows.packets[sent]
            measured = self._exchanges.measure(
                measured, stamps_ps, packets, unplaced, tracker.now_s
            )
            measured["sign"] *= not self.wraps_unknown
        measured = np.concatenate([measured, *others])
        self.links.note_ranges(measured.compress(measured["group"] == 0))
        return measured
