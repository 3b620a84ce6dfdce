"""`track`'s batch as one node has it: its peers do not learn here, but tell what they believe."""

from collections.abc import Callable

import numpy as np

from node.tracking.beliefs import NO_CLOCK
from protocol.arrays import Bools, Floats, Records
from protocol.errors import PeerError
from protocol.instants import PS_PER_S
from protocol.peer_frames import Belief, digest
from syncloc.inputs.recordings.options import Options
from syncloc.inputs.recordings.reader import Reader
from syncloc.standalone.beliefs import RecordFormat, one_of, root_of, set_clock, set_position
from syncloc.standalone.exchange import OLDEST_S, Exchange, Heard
from syncloc.standalone.surveys import SurveyCheck
from syncloc.standalone.timer import InputTimer
from syncloc.tracking.batch import RecordedBatch
from syncloc.tracking.members import Members
from syncloc.tracking.rows import Rows
from syncloc.tracking.windows import Window

HINT_S = 5.0  # of measurements, in which this node or a peer's belief should have turned up
SHORTEST_WRAP_PS = 2 * OLDEST_S * PS_PER_S  # for a belief's age to tell its number of wraps


class NodeBatch(RecordedBatch):
    """Nodes that never send a belief, such as plain anchors, are estimated here as `track` does."""

    def __init__(
        self,
        reader: Reader,
        members: Members,
        options: Options,
        id_: str,
        exchange: Exchange | None,
        timer: InputTimer,
        say: Callable[[str], None],
    ) -> None:
        super().__init__(reader, members, options)
        self._id, self._exchange, self._timer, self._say = id_, exchange, timer, say
        self._surveys = SurveyCheck(members, say)
        self._formats = {
            (clocked, calibrate): RecordFormat(members.settings(), clocked, calibrate)
            for clocked in (False, True)
            for calibrate in (False, True)
        }
        self._peers: set[int] = set()  # that have ever sent a belief
        self._first_s: dict[int, float] = {}  # when each other node was first measured
        self._at_s = 0.0
        # Every node's own measurements have simulated errors of their own.
        self._random = np.random.default_rng(list(digest(id_)))
        self._measuring.count = int(self._random.integers(2**29))
        shape = self.tracker.beliefs.samples, members.dimensions
        self._lasting_draws = np.linalg.qr(self._random.standard_normal(shape))[0] * shape[0] ** 0.5

    def step(self, window: Window) -> Rows:
        self._at_s = self._timer.at_s(window.now_ps)
        rows, own = super().step(window), self._ids.get(self._id, -1)
        if own < 0 and self.tracker.now_s > HINT_S:
            self._say(f"no measurement names {self._id}; --id must be this radio's name in them")
        chosen = np.flatnonzero(rows.records["node"] == own)
        if self._exchange and len(chosen):
            self._share(self._exchange, own, rows.records["covariance"][chosen[0]])
        return rows

    def _share_out(self, measured: Records) -> tuple[Records, Bools]:
        told = np.zeros(self.size, bool)
        if self._exchange:
            for row in np.union1d(measured["node"], measured["peer"]).tolist():
                told[row] = self.members.ids[row] != self._id and self._hear(self._exchange, row)
        observations, counted = super()._share_out(measured)
        learns = ~told[observations["node"]]
        return observations[learns], (counted | told[observations["peer"]])[learns]

    def _hear(self, exchange: Exchange, row: int) -> bool:
        """Set a node's row from its latest frame. False if it has to learn here."""
        tracker, id_ = self.tracker, self.members.ids[row]
        anchor, master = tracker.nodes.anchor[row], tracker.clocks.master[row]
        timed = False
        if heard := exchange.latest(id_):
            self._peers.add(row)
        elif not anchor and tracker.now_s > self._first_s.setdefault(row, tracker.now_s) + HINT_S:
            self._say(f"{id_} is measured, but is no anchor and sends no beliefs under that --id")
        if row not in self._peers:
            return False
        self._first_s[row] = tracker.now_s
        if not anchor:
            tracker.beliefs.modes[row] = 0
        try:
            timed = self._adopt(row, heard)
        except PeerError as error:
            exchange.reject(error.reason)
        if not (timed or anchor or master):
            tracker.beliefs.hops[row] = NO_CLOCK
        return timed or not anchor

    def _adopt(self, row: int, heard: Heard | None) -> bool:
        """Returns whether the peer's clock was taken too."""
        if not (heard and (belief := heard.belief)):
            return False
        tracker, id_ = self.tracker, self.members.ids[row]
        age_s = self._at_s - heard.belief_s
        if abs(age_s) > OLDEST_S or not self._surveys.allows(id_, heard.session, belief):
            return False
        form = self._formats[bool(belief.reference), belief.calibrated]
        told = form.decode(belief.record)
        if not tracker.nodes.anchor[row]:
            shift_m = belief.origin_m - self.members.origin_m
            set_position(tracker, row, told, form.layout, belief, shift_m, age_s, self._random)
        if not self.stamped or tracker.clocks.master[row] or told.hops[0] == NO_CLOCK:
            return False
        if belief.reference != self._reference():
            if tracker.now_s > HINT_S:
                self._say(f"{id_} follows another clock; mark one master in every nodes file")
            return False
        if (wrap_ps := self._reader.wrap_ps) and wrap_ps < SHORTEST_WRAP_PS:
            return False
        set_clock(tracker, row, told, form.layout, age_s, wrap_ps)
        return True

    def _share(self, exchange: Exchange, own: int, reported_m2: Floats) -> None:
        tracker, layout = self.tracker, self.tracker.layout
        one, position = one_of(tracker.shared(tracker.beliefs), own), layout.position
        covariance = one.error_covariance()[0]
        # What the row reports beyond the filter's errors, such as links' offsets, goes along.
        lasting_m = root_of(reported_m2 - covariance[position, position])
        one.errors[0, :, position] += self._lasting_draws @ lasting_m
        if layout.clocked:
            tracker.clocks.normalise(one)
        belief = Belief(
            0.0,
            float(np.sqrt(abs(np.diagonal(covariance)[layout.velocity]).max())),
            self.members.origin_m.tolist(),
            self._surveys.sample(),
            self._reference() if layout.clocked else b"",
            layout.calibrate,
            self._formats[layout.clocked, layout.calibrate].encode(one),
        )
        exchange.share(belief, self._at_s)

    def _reference(self) -> bytes:
        """Names the clocks that the nodes file marks, or else the one that was chosen here."""
        ids, master, survey = self.members.ids, self.tracker.clocks.master, self.members.survey
        if survey and survey.master.any():
            ids, master = survey.ids, survey.master
        return digest("\n".join(sorted(ids[at] for at in np.flatnonzero(master))))
