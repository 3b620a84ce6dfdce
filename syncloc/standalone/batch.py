"""`track`'s batch as one node has it. Peers are not estimated here: they send their beliefs."""

from collections.abc import Callable

import numpy as np

from node.continuous.belief_codec import BeliefCodec
from node.model.state import Layout
from node.tracking.beliefs import NO_CLOCK
from node.tracking.tuning import TUNING
from protocol.arrays import Bools, Floats, Records
from protocol.errors import PeerError
from protocol.instants import PS_PER_S
from protocol.peer_frames import Belief, digest
from syncloc.inputs.recordings.options import Options
from syncloc.inputs.recordings.reader import Reader
from syncloc.standalone.input_timer import InputTimer
from syncloc.standalone.peer_beliefs import PeerBelief, set_clock, set_position
from syncloc.standalone.peers import OLDEST_S, Heard, Peers
from syncloc.standalone.survey_check import SurveyCheck
from syncloc.tracking.batch import RecordedBatch
from syncloc.tracking.node_table import NodeTable
from syncloc.tracking.observations.converter import SERIALS
from syncloc.tracking.results.rows import Rows
from syncloc.tracking.windows import Window

HINT_S = 5.0  # of measurements, in which this node or a peer's belief should have turned up
SHORTEST_WRAP_PS = 2 * OLDEST_S * PS_PER_S  # for a belief's age to tell its number of wraps


class NodeBatch(RecordedBatch):
    """Nodes that never send a belief, such as plain anchors, are estimated here as `track` does."""

    def __init__(
        self,
        reader: Reader,
        node_table: NodeTable,
        options: Options,
        id_: str,
        peers: Peers | None,
        timer: InputTimer,
        hint: Callable[[str], None],
    ) -> None:
        super().__init__(reader, node_table, options)
        self._id, self._peers, self._timer, self._hint = id_, peers, timer, hint
        self._surveys = SurveyCheck(node_table, hint)
        self._codecs = {
            (clocked, calibrate): BeliefCodec(Layout(node_table.dimensions, clocked, calibrate))
            for clocked in (False, True)
            for calibrate in (False, True)
        }
        self._senders: set[int] = set()  # the rows that a frame has ever come from
        self._awaited_since_s: dict[int, float] = {}  # each other agent's frame
        self._at_s = 0.0  # the last window's time, by this host's timer
        # Every node's own measurements have simulated errors of their own.
        self._random = np.random.default_rng(list(digest(id_)))
        self._converter.next_serial = int(self._random.integers(SERIALS))
        # Draws whose sample covariance is exactly the identity
        draws = self._random.standard_normal((TUNING.samples, node_table.dimensions))
        self._lasting_draws = np.linalg.qr(draws)[0] * TUNING.samples**0.5

    def step(self, window: Window) -> Rows:
        self._at_s = self._timer.at_s(window.now_ps)
        rows, own = super().step(window), self._reader.ids.get(self._id, -1)
        if own < 0 and self.tracker.now_s > HINT_S:
            self._hint(f"no measurement names {self._id}; --id must be this radio's name in them")
        at = np.flatnonzero(rows.records["node"] == own)
        if self._peers and len(at):
            self._peers.share(self._own_belief(own, rows.records["covariance"][at[0]]), self._at_s)
        return rows

    def _for_both_ends(self, measured: Records) -> tuple[Records, Bools]:
        """A peer that estimates itself gets no observations here."""
        remote = np.zeros(self.size, bool)
        if self._peers:
            for row in np.union1d(measured["node"], measured["peer"]).tolist():
                if self.node_table.ids[row] != self._id:
                    remote[row] = self._take_frame(self._peers, row)
        observations, counted = super()._for_both_ends(measured)
        local = ~remote[observations["node"]]
        return observations[local], (counted | remote[observations["peer"]])[local]

    def _take_frame(self, peers: Peers, row: int) -> bool:
        """Set a node's row from its latest frame. False if the node has to be estimated here."""
        tracker, now_s, id_ = self.tracker, self.tracker.now_s, self.node_table.ids[row]
        anchor, master = tracker.nodes.anchor[row], tracker.clocks.master[row]
        if heard := peers.latest(id_):
            self._senders.add(row)
        elif not anchor and now_s > self._awaited_since_s.setdefault(row, now_s) + HINT_S:
            self._hint(f"{id_} is measured, but is no anchor and sends no beliefs under that --id")
        if row not in self._senders:
            return False
        self._awaited_since_s[row] = now_s
        if not anchor:
            tracker.beliefs.modes[row] = 0  # unless its belief turns out to be of use
        try:
            took_clock = heard is not None and self._adopt(row, heard)
        except PeerError as error:
            took_clock = False
            peers.reject(error.reason)
        if not (took_clock or anchor or master):
            tracker.beliefs.hops[row] = NO_CLOCK
        return took_clock or not anchor

    def _adopt(self, row: int, heard: Heard) -> bool:
        """Returns whether the peer's clock was taken too."""
        tracker, id_, belief = self.tracker, self.node_table.ids[row], heard.belief
        age_s = self._at_s - heard.belief_s
        if not belief or abs(age_s) > OLDEST_S:
            return False
        if not self._surveys.allows(id_, heard.session, belief):
            return False
        codec = self._codecs[bool(belief.reference), belief.calibrated]
        codec.check(belief.record)
        peer = PeerBelief(
            beliefs=codec.decode(np.frombuffer(belief.record, codec.dtype)),
            layout=codec.layout,
            shift_m=belief.origin_m - self.node_table.origin_m,
            speed_sigma_m_per_s=belief.speed_sigma_m_per_s,
            age_s=age_s,
        )
        if not tracker.nodes.anchor[row]:
            set_position(tracker, row, peer, self._random)
        if not self._stamped or tracker.clocks.master[row] or not peer.beliefs.has_clock[0]:
            return False
        if belief.reference != self._reference():
            if tracker.now_s > HINT_S:
                self._hint(f"{id_} follows another clock; mark one master in every nodes file")
            return False
        if (wrap_ps := self._reader.wrap_ps) and wrap_ps < SHORTEST_WRAP_PS:
            return False
        set_clock(tracker, row, peer, wrap_ps)
        return True

    def _own_belief(self, row: int, reported_m2: Floats) -> Belief:
        tracker, layout, position = self.tracker, self.tracker.layout, self.tracker.layout.position
        own = tracker.for_neighbours(tracker.beliefs).copy_of(row)
        covariance = own.error_covariance()[0]
        # What the row reports beyond the filter's errors, such as links' offsets, goes along.
        lasting_m = _symmetric_root(reported_m2 - covariance[position, position])
        own.errors[0, :, position] += self._lasting_draws @ lasting_m
        if layout.clocked:
            tracker.clocks.normalise(own)
        return Belief(
            age_s=0.0,
            speed_sigma_m_per_s=float(np.sqrt(abs(np.diagonal(covariance)[layout.velocity]).max())),
            origin_m=self.node_table.origin_m.tolist(),
            anchors=self._surveys.sample(),
            reference=self._reference() if layout.clocked else b"",
            calibrated=layout.calibrate,
            record=self._codecs[layout.clocked, layout.calibrate].encode(own).tobytes(),
        )

    def _reference(self) -> bytes:
        """Names the clocks that the nodes file marks, or else the one that was chosen here."""
        ids, master, survey = (
            self.node_table.ids,
            self.tracker.clocks.master,
            self.node_table.survey,
        )
        if survey and survey.master.any():
            ids, master = survey.ids, survey.master
        return digest("\n".join(sorted(ids[at] for at in np.flatnonzero(master))))


def _symmetric_root(covariance: Floats) -> Floats:
    """Unlike other roots, it changes smoothly with the covariance."""
    variances, axes = np.linalg.eigh(covariance)
    return np.asarray(axes * np.sqrt(variances.clip(0)) @ axes.T)
