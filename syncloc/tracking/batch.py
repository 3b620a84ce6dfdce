"""All the nodes of a recording as one batch of the nodes' own tracker, a window at a time."""

from itertools import islice

import numpy as np

from coordinator.result import Clock
from node.plan import pair_key
from node.tracking.beliefs import NO_CLOCK
from node.tracking.equations import Equations
from node.tracking.estimates import estimates_of
from node.tracking.kalman import Update
from node.tracking.measurement_noise import RANGES
from node.tracking.observations import has_range, mirrored
from node.tracking.tracker import LONGEST_STEP_S, Tracker
from protocol.arrays import Bools, Floats, Ints, Records
from protocol.instants import LIGHT_M_PER_S, PS_PER_S
from syncloc.inputs.recordings.blocks import Block
from syncloc.inputs.recordings.options import Options
from syncloc.inputs.recordings.reader import Reader
from syncloc.tracking.lasting_errors.calibration import Calibration
from syncloc.tracking.lasting_errors.link_offsets import LinkOffsets
from syncloc.tracking.lasting_errors.sensitivity import COMMON, DELAY, Sensitivity
from syncloc.tracking.link_statistics import LinkStatistics
from syncloc.tracking.master_steps import MasterSteps
from syncloc.tracking.node_table import NodeTable
from syncloc.tracking.observations.converter import Converter
from syncloc.tracking.results.rows import LOST, Rows, row_dtype
from syncloc.tracking.results.stamp_score import StampScore
from syncloc.tracking.timebase import Timebase
from syncloc.tracking.windows import LOST_S, Window

MAX_TRACKED_NODES = 2_000
BEYOND_LIMITS = "beyond the limit on nodes or links"


class RecordedBatch:
    def __init__(self, reader: Reader, node_table: NodeTable, options: Options) -> None:
        self.node_table, self._reader, self._notes = node_table, reader, reader.notes
        self._stamped, self._calibrate = reader.kind in ("packets", "exchanges"), options.calibrate
        speed = options.speed or LIGHT_M_PER_S
        self.tracker = Tracker(node_table.nodes, node_table.settings(), self._stamped, speed)
        self.links = LinkStatistics()
        self._converter = Converter(reader, self.links, options.sigma or 0.0)
        self._timebase, self._master_steps = Timebase(), MasterSteps()
        self.stamp_score = StampScore()
        self._sensitivity = Sensitivity(self.tracker.layout)
        self.calibration, self._offsets = Calibration(), LinkOffsets(options.link_sigma)
        self._dtype = row_dtype(node_table.dimensions)
        self._heard_s, self._lost = np.zeros(0), np.zeros(0, bool)  # of each node
        self._now_ps: int | None = None
        # Of all nodes, for the smoother: before the last window's measurements, and right after
        self.predicted_covariance = self.updated_covariance = np.zeros(0)

    @property
    def size(self) -> int:
        return len(self._lost)

    def step(self, window: Window) -> Rows:
        """Returns the nodes that there is news of."""
        if not len(window.rows):  # a live input has fallen silent
            self._heard_s[:] = -np.inf
            return self.rows(window.now_ps, self._news(window.rows))
        now_ps, rows = window.now_ps, self._admit(window.rows)
        assert rows.time_ps is not None
        after_s = (rows.time_ps - now_ps).astype(float) / PS_PER_S
        if self._stamped:
            self.stamp_score.add(self.tracker, rows, self.calibration.value)
        self._predict(now_ps, rows, after_s)
        measured = self._converter.observations(rows, after_s, self.tracker)
        if self._calibrate:
            self._apply_calibration(measured)
        if self._stamped:
            self._master_steps.check(self.tracker, measured.compress(measured["sign"] != 0))
        self._update(*self._for_both_ends(measured))
        return self.rows(now_ps, self._news(rows))

    def rows(self, time_ps: int, numbers: Ints) -> Rows:
        found, position = estimates_of(self.tracker, numbers), self.tracker.layout.position
        lasting_m2 = self._offsets.covariance_m2(self._sensitivity.columns[numbers, :, position])
        records = np.zeros(len(numbers), self._dtype)
        records["node"], records["anchor"] = numbers, self.tracker.nodes.anchor[numbers]
        records["status"] = np.where(self._lost[numbers], LOST, found.modes)
        records["position"] = found.position_m + self.node_table.origin_m
        records["velocity"] = found.velocity_m_per_s
        records["alternative"] = found.alternative_m + self.node_table.origin_m
        records["covariance"] = found.covariance[:, position, position] + lasting_m2
        records["delay_m"] = found.delay_m + self.calibration.value[DELAY] / 2
        clocks: list[Clock | None] = [None] * len(numbers)
        if self._stamped:
            clocks = self._timebase.clocks(self.tracker, numbers, found)
        return Rows(time_ps, records, clocks)

    def without_clock(self) -> Bools:
        """The nodes whose stamps should have set their clocks, and have not."""
        stamping = self._timebase.stamping & (not self._converter.wraps_unknown)
        return np.asarray(stamping & ~self.tracker.beliefs.has_clock[: len(stamping)])

    def _admit(self, rows: Block) -> Block:
        """The rows within the limits. New nodes join the batch."""
        highest = np.max([rows.sender, rows.receiver, rows.base], axis=0)
        count = min(int(highest.max()) + 1, MAX_TRACKED_NODES)
        if count > self.size:
            self._grow(count)
        kept = highest < MAX_TRACKED_NODES
        kept[kept] = self.links.admitted(pair_key(rows.sender[kept], rows.receiver[kept]))
        self._notes.count(BEYOND_LIMITS, int((~kept).sum()))
        return rows if kept.all() else rows[kept]

    def _grow(self, count: int) -> None:
        table, known = self.node_table, self.size
        remember = table.add(list(islice(self._reader.ids, known, count)))
        self.tracker = self.tracker.grown(table.nodes, table.settings(), remember)
        self.calibration.join(self.tracker, np.arange(known if remember else 0, count))
        self._sensitivity.grow(count)
        self._heard_s = np.append(self._heard_s, [self.tracker.now_s] * (count - known))
        self._lost = np.append(self._lost, [False] * (count - known))

    def _predict(self, now_ps: int, rows: Block, after_s: Floats) -> None:
        tracker, local_ps = self.tracker, self.tracker.beliefs.at_ps
        elapsed_ps = 0 if self._now_ps is None else max(now_ps - self._now_ps, 0)
        self._now_ps = now_ps
        elapsed_s = min(elapsed_ps / PS_PER_S, LONGEST_STEP_S)
        if self._stamped:
            local_ps = self._timebase.advance(self.size, elapsed_ps, rows, after_s)
            self._converter.wraps_unknown |= self._reader.wraps_unknown
            if self._converter.wraps_unknown:
                self._give_up_clocks()
            else:
                self._choose_master()
        self._sensitivity.predict(tracker.beliefs, elapsed_s)
        tracker.predict(elapsed_s, local_ps)

    def _give_up_clocks(self) -> None:
        """Whatever was estimated with their help is dropped too."""
        tracker = self.tracker
        if tracker.beliefs.has_clock.any():
            tracker.restart(np.arange(self.size))
            self.calibration.join(tracker, np.arange(self.size))
            tracker.beliefs.hops[:] = NO_CLOCK
            tracker.clocks.steps[:], tracker.clocks.master[:] = 0, False

    def _choose_master(self) -> None:
        tracker, master = self.tracker, self.tracker.clocks.master
        if not master.any() and (at := self.node_table.choose_reference(tracker.now_s)) is not None:
            master[at], tracker.beliefs.hops[at] = True, 0

    def _apply_calibration(self, measured: Records) -> None:
        if not self.calibration.started:
            self.calibration.start(self.tracker, measured)
            self._sensitivity.columns[:] = 0  # the agents' own delays have absorbed it all
        self.calibration.correct(measured, self.tracker.speed)

    def _for_both_ends(self, measured: Records) -> tuple[Records, Bools]:
        """Each measurement for the ends that learn from it, sorted by node.

        With them comes which of a measurement's copies counts in its link's statistics.
        """
        # Integers are joined far faster than records.
        both = np.concatenate([measured.view(np.int64), mirrored(measured).view(np.int64)])
        both = both.view(measured.dtype)
        node, peer, arrival = both["node"], both["peer"], both["group"] > 0
        at_anchor, of_anchor = self.tracker.nodes.anchor[node], self.tracker.nodes.anchor[peer]
        counted = np.where(at_anchor == of_anchor, node < peer, of_anchor) | arrival
        # An anchor has nothing to learn from an agent but its clock or its delay, and a lone packet
        # tells neither.
        used = ~at_anchor | of_anchor | ((self._stamped or self._calibrate) & has_range(both))
        used[len(measured) :] &= ~arrival[len(measured) :]  # an arrival tells only of its tag
        at = np.flatnonzero(used)
        at = at[np.argsort(node[at], kind="stable")]
        return both.take(at), counted[at]

    def _update(self, observations: Records, counted: Bools) -> None:
        tracker = self.tracker
        self.predicted_covariance = tracker.beliefs.covariance.copy()
        self.updated_covariance = tracker.beliefs.covariance.copy()
        if fitted := tracker.update(observations, tracker.for_neighbours(tracker.beliefs)):
            equations, update = fitted
            self.updated_covariance[update.rows] = update.covariance
            self._learn(observations, counted, equations, update)

    def _learn(
        self, observations: Records, counted: Bools, equations: Equations, update: Update
    ) -> None:
        """What the innovations show beyond the filters' states: bad links, and lasting errors."""
        tracker, source, outlying = self.tracker, equations.source, update.outlying
        judged = counted[source] & equations.spatial
        ranges = judged & ~equations.clocked
        links = observations["link"][source][judged]
        noise_m2 = tracker.noise.of_observations(observations, RANGES)[source]
        # A residual against a track that is still vague says little of its link.
        weight = noise_m2 / update.innovation_variance_m2
        self.links.judge(links, update.innovation_m[judged], weight[judged], outlying[judged])
        self._notes.count("outlying ranges", int((outlying & ranges).sum()))
        self._notes.count("outlying packets", int((outlying & equations.clocked).sum()))

        self._sensitivity.restart(tracker.tracks.starts)
        effects = self._sensitivity.update(observations, equations, update)
        residual_m = update.innovation_m - effects.before[:, COMMON] @ self.calibration.pending
        limit_m = 3 * np.sqrt(noise_m2)
        residual_m = residual_m.clip(-limit_m, limit_m)
        self._offsets.learn(self.links.times_previous(links, residual_m[judged]))
        if self.calibration.started:
            link_sigma_m = self._offsets.sigma_m
            change = self.calibration.learn(equations, update, effects, ranges, link_sigma_m)
            tracker.noise.calibration_m2 = self.calibration.variance_m2
            tracker.beliefs.mean -= change @ self._sensitivity.columns[:, COMMON]

    def _news(self, rows: Block) -> Ints:
        """The agents that were heard or have just been lost, and with stamps the anchors too."""
        tracker, agent = self.tracker, ~self.tracker.nodes.anchor
        heard = np.zeros(len(agent), bool)
        heard[rows.sender] = heard[rows.receiver] = True
        self._heard_s[heard] = tracker.now_s
        lost = agent & (self._heard_s < tracker.now_s - LOST_S)
        news = (heard & (agent | self._stamped)) | (lost & ~self._lost)
        tracker.beliefs.modes[lost], self._lost = 0, lost
        return np.flatnonzero(news)
