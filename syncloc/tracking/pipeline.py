"""The stages of tracking, joined up:

reader ─► windows ─► batch of filters ─► smoother, if asked ─► rows, score and summary
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain
from pathlib import Path

import numpy as np

from coordinator.result import TrackResult, TrackRow, Traffic
from protocol.errors import InputError
from protocol.instants import PS_PER_S
from syncloc.inputs.recordings.blocks import Block
from syncloc.inputs.recordings.options import Options
from syncloc.inputs.recordings.places import read_truth
from syncloc.inputs.recordings.reader import open_recording
from syncloc.inputs.streams.pipe import with_pauses_of_standard_input
from syncloc.inputs.streams.stream import Stream
from syncloc.inputs.tables.files.unpack import STANDARD_INPUT
from syncloc.inputs.tables.source import Source
from syncloc.tracking.batch import RecordedBatch
from syncloc.tracking.lasting_errors.sensitivity import SCALE
from syncloc.tracking.node_table import NodeTable
from syncloc.tracking.results.path_score import PathScore
from syncloc.tracking.results.rows import Rows
from syncloc.tracking.results.summary import link_results, node_results, warn_of_nodes
from syncloc.tracking.results.thinning import ThinnedTracks
from syncloc.tracking.smoothing import Smoother
from syncloc.tracking.windows import Window, windows


class Pipeline:
    """Opening waits for the first measurement, since a device's report tells the dimensions."""

    def __init__(
        self,
        measurements: Source | Stream,
        nodes: Source | None,
        truth: Source | None,
        options: Options,
    ) -> None:
        self._reader = reader = open_recording(measurements, nodes, options, streaming=True)
        self._notes = notes = reader.notes
        self._options = options
        self.name = reader.name if reader.stream else Path(reader.name).stem
        self.live = reader.live
        self.on_window: Callable[[Window], None] | None = None  # before the filter takes it
        if options.smooth and reader.live:
            raise InputError(
                f"smooth: needs a saved file or a whole table, but {reader.name} is live"
            )
        survey = reader.survey
        self.frame = survey.frame if survey else None
        paths = None if truth is None else read_truth(truth, notes, options.columns, survey)
        blocks = self._blocks()
        if (first := next(blocks, None)) is None:
            raise reader.nothing_usable()
        assert first.time_ps is not None
        later: Iterator[Block | None] = blocks
        if reader.stream:
            later = reader.stream.with_pauses(blocks)
        elif reader.live and isinstance(measurements, str) and measurements == STANDARD_INPUT:
            later = with_pauses_of_standard_input(blocks)
        self._windows = windows(chain([first], later), reader.reports, notes)
        self.node_table = NodeTable(survey, reader, options)
        self._batch = self._start_batch()
        self.layout = self._batch.tracker.layout
        self._start_ps = self._now_ps = int(first.time_ps[0])
        self.score: PathScore | None = None
        if paths is not None:
            self.score = PathScore(paths, self._start_ps, options.smooth, notes)
        self._latest: dict[int, Rows] = {}  # the last that each node was in
        self._thinned = ThinnedTracks()
        self._steps = 0

    def __iter__(self) -> Iterator[Rows]:
        """The rows of each window, as soon as they are final."""
        for rows in self._smoothed() if self._options.smooth else self._filtered():
            self._clip_to_area(rows)
            rows = replace(rows, frame=self.frame)
            self._record(rows)
            yield rows

    def for_output(self, rows: Rows) -> Rows:
        """Those that are printed and published."""
        return rows

    def result(self, partial: bool, rows: list[TrackRow]) -> TrackResult:
        batch, node_table, notes, score = self._batch, self.node_table, self._notes, None
        if (noise_m := self._options.sigma) is None:
            noise_m = batch.tracker.noise.usual_m()
        nodes = node_results(node_table, self._last_rows())
        links = link_results(batch, noise_m, notes)
        warn_of_nodes(batch, notes)
        if self.score:
            until_ps = self._now_ps if partial else math.inf
            score = self.score.finish(until_ps, node_table.middle_m, nodes)
        result = TrackResult(
            name=self.name,
            algorithm="track",
            engine="simulation",
            seed=self._options.seed,
            rounds=0,
            timing_rounds=0,
            steps=self._steps,
            partial=partial,
            nodes=nodes,
            traffic=Traffic(),
            score=score,
            set_aside=dict(notes.set_aside),
            warnings=notes.warnings,
            history=self._thinned.history(),
            links=links,
            tracks=self._thinned.points,
            duration_s=max(self._now_ps - self._start_ps, 0) / PS_PER_S,
            noise_m=noise_m if batch.links.table.rows["judged"].any() else None,
            stamp_miss_s=batch.stamp_score.median_s(),
            range_scale=1 + batch.calibration.value[SCALE] if self._options.calibrate else None,
            rows=rows,
        )
        return self.frame.located(result) if self.frame else result

    def _blocks(self) -> Iterator[Block]:
        return self._reader.blocks(timed=True)

    def _start_batch(self) -> RecordedBatch:
        return RecordedBatch(self._reader, self.node_table, self._options)

    def _filtered(self) -> Iterator[Rows]:
        for window in self._windows:
            if self.on_window:
                self.on_window(window)
            yield self._batch.step(window)

    def _smoothed(self) -> Iterator[Rows]:
        smoother, batch = Smoother(self.node_table.dimensions), self._batch
        for rows in self._filtered():
            smoother.add(rows, batch.tracker, batch.predicted_covariance, batch.updated_covariance)
            yield from smoother.release()
        yield from smoother.release(everything=True)

    def _clip_to_area(self, rows: Rows) -> None:
        if area := self._options.area:
            plane_m, agent = rows.records["position"][:, :2], ~rows.records["anchor"]
            plane_m[agent] = plane_m[agent].clip(area[:2], area[2:])

    def _record(self, rows: Rows) -> None:
        step, self._now_ps = self._steps, rows.time_ps
        self._steps += 1
        self._latest.update(dict.fromkeys(rows.records["node"].tolist(), rows))
        if not (self.score or self._thinned.wants(step)):
            return
        for row in rows.objects(self.node_table.ids):
            if self.score:
                self.score.add(row, self.node_table.middle_m)
            if row.role == "agent" and row.position and self._thinned.wants(step):
                true_m = self.score.true_at(row) if self.score else None
                self._thinned.add(row, step, true_m and true_m[: len(row.position)])

    def _last_rows(self) -> list[TrackRow]:
        """Of each node that was heard. Ctrl-C may have come while one was being added."""
        ids, count = self.node_table.ids, self._batch.size
        # The present state is for those that never had a row, such as anchors without stamps.
        present = self._batch.rows(self._now_ps, np.arange(count))
        last = {row.id: row for row in present.objects(ids)}
        distinct = {id(rows): rows for rows in self._latest.values()}.values()
        for rows in distinct:
            for node, row in zip(rows.records["node"].tolist(), rows.objects(ids), strict=True):
                if self._latest[node] is rows:
                    last[row.id] = row
        return list(last.values())
