"""All the nodes of a recording as one batch of the nodes' own tracker, a window at a time."""

from itertools import islice

import numpy as np

from coordinator.result import Clock
from node.plan import pair_key
from node.tracking.beliefs import NO_CLOCK
from node.tracking.equations import Equations
from node.tracking.filter import Update
from node.tracking.observations import mirrored
from node.tracking.tracker import LONGEST_STEP_S, Tracker
from protocol.arrays import Bools, Floats, Ints, Records
from protocol.instants import LIGHT_M_PER_S, PPM, PS_PER_S
from syncloc.inputs.recordings.blocks import Block
from syncloc.inputs.recordings.options import Options
from syncloc.inputs.recordings.reader import Reader
from syncloc.tracking.calibration import Calibration
from syncloc.tracking.link_offsets import LinkOffsets
from syncloc.tracking.measuring import Measuring
from syncloc.tracking.members import Members
from syncloc.tracking.rows import AMBIGUOUS, LOST, Rows, row_dtype
from syncloc.tracking.scores import StampScore
from syncloc.tracking.sensitivity import COMMON, DELAY, Sensitivity
from syncloc.tracking.timebase import Timebase
from syncloc.tracking.windows import LOST_S, Window

MAX_TRACKED_NODES = 2_000
BEYOND_LIMITS = "beyond the limit on nodes or links"


class RecordedBatch:
    def __init__(self, reader: Reader, members: Members, options: Options) -> None:
        self.members, self._reader, self._ids, self._notes = (
            members,
            reader,
            reader.ids,
            reader.notes,
        )
        self._options, self._speed = options, options.speed or LIGHT_M_PER_S
        self.stamped = reader.kind in ("packets", "exchanges")
        self.tracker = Tracker(members.nodes, members.settings(), self.stamped, self._speed)
        self._timebase = Timebase(self._speed)
        self._measuring = Measuring(reader, options.sigma or 0.0, self._speed)
        self.links, self.calibration = self._measuring.links, Calibration()
        self.stamp_score = StampScore(self._speed)
        self._sensitivity = Sensitivity(self.tracker.layout)
        self._offsets = LinkOffsets(options.link_sigma)
        self._dtype = row_dtype(members.dimensions)
        self._heard_s, self._lost = np.zeros(0), np.zeros(0, bool)
        self._now_ps: int | None = None
        self.covariances = np.zeros(0)  # all the filters', before the last update and after it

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
        if self.stamped:
            self.stamp_score.add(self.tracker, rows, self.calibration.value)
        self._predict(now_ps, rows, after_s)
        measured = self._measuring.measure(rows, after_s, self.tracker)
        if self._options.calibrate:
            if not self.calibration.started:
                self.calibration.start(self.tracker, measured)
                self._sensitivity.columns[:] = 0  # the agents' own delays have absorbed it all
            self.calibration.correct(measured, self._speed)
        if self.stamped:
            self._timebase.watch_masters(self.tracker, measured.compress(measured["sign"] != 0))
        observations, counted = self._share_out(measured)
        tracker = self.tracker
        self.covariances = np.array([tracker.beliefs.covariance] * 2)
        if fitted := tracker.update(observations, tracker.shared(tracker.beliefs)):
            self.covariances[1, fitted[1].rows] = fitted[1].covariance
            self._learn(observations, counted, *fitted)
        return self.rows(now_ps, self._news(rows))

    def rows(self, time_ps: int, numbers: Ints) -> Rows:
        tracker, layout, origin_m = self.tracker, self.tracker.layout, self.members.origin_m
        beliefs, position = tracker.shared(tracker.beliefs), layout.position
        mean, covariance = beliefs.mean[numbers], tracker.reported_covariance(numbers)
        modes, anchor = beliefs.modes[numbers], tracker.nodes.anchor[numbers]
        records = np.zeros(len(numbers), self._dtype)
        records["node"], records["anchor"] = numbers, anchor
        records["status"] = np.where(self._lost[numbers], LOST, modes)
        guessed = anchor | (covariance[:, 0, 0] > 0)
        records["position"] = np.where(guessed[:, None], mean[:, position] + origin_m, np.nan)
        records["velocity"] = np.where(modes[:, None] > 0, mean[:, layout.velocity], np.nan)
        other_m = beliefs.alternative_m[numbers] + origin_m
        records["other"] = np.where(modes[:, None] == AMBIGUOUS, other_m, np.nan)
        lasting_m2 = self._offsets.covariance_m2(self._sensitivity.columns[numbers, :, position])
        records["covariance"] = covariance[:, position, position] + lasting_m2
        records["delay_m"] = np.nan
        if layout.calibrate:
            records["delay_m"] = mean[:, layout.delay] + self.calibration.value[DELAY] / 2
        return Rows(time_ps, records, self._clocks(numbers, mean, covariance))

    def without_clock(self) -> Bools:
        """The nodes whose stamps should have set their clocks, and have not."""
        stamping = self._timebase.stamping & (not self._measuring.wraps_unknown)
        return np.asarray(stamping & (self.tracker.beliefs.hops[: len(stamping)] == NO_CLOCK))

    def _admit(self, rows: Block) -> Block:
        """The rows within the limits. New nodes join the batch."""
        members, highest = self.members, np.max([rows.sender, rows.receiver, rows.base], axis=0)
        known, count = len(members.ids), min(int(highest.max()) + 1, MAX_TRACKED_NODES)
        if count > known:
            sound = members.add(list(islice(self._ids, known, count)))
            self.tracker = self.tracker.grown(members.nodes, members.settings(), sound)
            self.calibration.join(self.tracker, np.arange(known * sound, count))
            self._sensitivity.grow(count)
            self._heard_s = np.append(self._heard_s, [self.tracker.now_s] * (count - known))
            self._lost = np.append(self._lost, [False] * (count - known))
        kept = highest < MAX_TRACKED_NODES
        kept[kept] = self.links.admitted(pair_key(rows.sender[kept], rows.receiver[kept]))
        self._notes.count(BEYOND_LIMITS, int((~kept).sum()))
        return rows if kept.all() else rows[kept]

    def _predict(self, now_ps: int, rows: Block, after_s: Floats) -> None:
        tracker, local_ps = self.tracker, self.tracker.beliefs.at_ps
        elapsed_ps = 0 if self._now_ps is None else max(now_ps - self._now_ps, 0)
        elapsed_s, self._now_ps = min(elapsed_ps / PS_PER_S, LONGEST_STEP_S), now_ps
        if self.stamped:
            local_ps = self._timebase.advance(len(local_ps), elapsed_ps, rows, after_s)
            self._keep_reference()
        self._sensitivity.predict(tracker.beliefs, elapsed_s)
        tracker.predict(elapsed_s, local_ps)

    def _keep_reference(self) -> None:
        tracker, master = self.tracker, self.tracker.clocks.master
        self._measuring.wraps_unknown |= self._reader.wraps_unknown
        if self._measuring.wraps_unknown:
            if (tracker.beliefs.hops < NO_CLOCK).any():
                tracker.restart(np.arange(len(master)))
                self.calibration.join(tracker, np.arange(len(master)))
                tracker.beliefs.hops[:], tracker.clocks.steps[:], master[:] = NO_CLOCK, 0, False
        elif not master.any() and (at := self.members.choose_reference(tracker.now_s)) is not None:
            master[at], tracker.beliefs.hops[at] = True, 0

    def _share_out(self, measured: Records) -> tuple[Records, Bools]:
        """Each measurement for the ends that learn from it, and which of the two counts it."""
        anchor, anchors_learn = self.tracker.nodes.anchor, self.stamped or self._options.calibrate
        both = np.concatenate([measured.view(np.int64), mirrored(measured).view(np.int64)])
        both = both.view(measured.dtype)
        own, peers, arrival = anchor[both["node"]], anchor[both["peer"]], both["group"] > 0
        counted = np.where(own == peers, both["node"] < both["peer"], peers) | arrival
        # An anchor has nothing to learn from an agent but its clock or its delay, and a lone packet
        # tells neither.
        used = ~own | peers | (anchors_learn & ~np.isnan(both["range_m"]))
        used[len(measured) :] &= ~arrival[len(measured) :]
        at = np.flatnonzero(used)
        at = at[np.argsort(both["node"][at], kind="stable")]
        return both.take(at), counted[at]

    def _learn(
        self, observations: Records, counted: Bools, equations: Equations, update: Update
    ) -> None:
        tracker, source, outlying = self.tracker, equations.source, update.outlying
        self._sensitivity.restart(tracker.tracks.starts)
        causes = self._sensitivity.update(observations, equations, update)
        judged = counted[source] & equations.spatial
        links = observations["link"][source]
        noise_m2 = tracker.noise.of_observations(observations)[source]
        # A residual against a track that is still vague says little of its link.
        weight = (noise_m2 / update.innovation_variance_m2)[judged]
        self.links.judge(links[judged], update.innovation_m[judged], weight, outlying[judged])
        limit_m = 3 * np.sqrt(noise_m2)
        residual_m = update.innovation_m - causes.before[:, COMMON] @ self.calibration.pending
        residual_m = residual_m.clip(-limit_m, limit_m)
        self._offsets.learn(self.links.pair_up(links[judged], residual_m[judged]))
        self._notes.count("outlying ranges", int((outlying & judged & ~equations.clocked).sum()))
        self._notes.count("outlying packets", int((outlying & equations.clocked).sum()))
        if self.calibration.started:
            change = self.calibration.learn(
                equations, update, causes, judged & ~equations.clocked, self._offsets.sigma_m
            )
            tracker.noise.shared_m2 = self.calibration.variance_m2
            tracker.beliefs.mean -= change @ self._sensitivity.columns[:, COMMON]

    def _news(self, rows: Block) -> Ints:
        """The agents that were heard or have just been lost, and with stamps the anchors too."""
        tracker, agent = self.tracker, ~self.tracker.nodes.anchor
        heard = np.zeros(len(agent), bool)
        heard[rows.sender] = heard[rows.receiver] = True
        self._heard_s[heard] = tracker.now_s
        lost = agent & (self._heard_s < tracker.now_s - LOST_S)
        news = (heard & (agent | self.stamped)) | (lost & ~self._lost)
        tracker.beliefs.modes[lost], self._lost = 0, lost
        return np.flatnonzero(news)

    def _clocks(self, numbers: Ints, mean: Floats, covariance: Floats) -> list[Clock | None]:
        if not self.stamped:
            return [None] * len(numbers)
        tracker, offset, rate = self.tracker, self.tracker.layout.offset, self.tracker.layout.rate
        at_ps = self._timebase.reference_ps(tracker, numbers)
        columns = (
            tracker.beliefs.hops[numbers] < NO_CLOCK,
            at_ps,
            self._timebase.local_ps[numbers] - at_ps,
            np.sqrt(abs(covariance[:, offset, offset])) * (PS_PER_S / self._speed),
            mean[:, rate] / (self._speed - mean[:, rate]) / PPM,
            np.sqrt(abs(covariance[:, rate, rate])) / self._speed / PPM,
        )
        return [
            Clock(
                at_ps=at,
                offset_ps=offset_ps,
                offset_sigma_ps=round(sigma_ps),
                skew_ppm=round(skew_ppm, 6),
                skew_sigma_ppm=round(sigma_ppm, 6),
            )
            if runs
            else None
            for runs, at, offset_ps, sigma_ps, skew_ppm, sigma_ppm in zip(
                *(column.tolist() for column in columns), strict=True
            )
        ]
