"""A recording followed from its first row to its closing account."""

import math
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

from coordinator.result import TrackResult, TrackRow, Traffic
from protocol.instants import PS_PER_S
from syncloc.inputs.recordings.options import Options
from syncloc.inputs.recordings.places import read_nodes, read_truth
from syncloc.inputs.recordings.reader import open_recording
from syncloc.inputs.tables.source import Source
from syncloc.tracking.account import link_results, node_results, warn_of_nodes
from syncloc.tracking.fleet import Fleet
from syncloc.tracking.rows import rows_of
from syncloc.tracking.scores import PathScore, StampScore
from syncloc.tracking.sketch import Sketch
from syncloc.tracking.tracker import Tracker
from syncloc.tracking.windows import windows


class Session:
    """Opening waits for the first measurement, since a device's report tells the dimensions."""

    def __init__(
        self, measurements: Source, nodes: Source | None, truth: Source | None, options: Options
    ) -> None:
        self._reader = reader = open_recording(measurements, options, streaming=True)
        self._notes = notes = reader.notes
        survey = None if nodes is None else read_nodes(nodes, notes, options.columns)
        if survey and survey.sigma_m.any():
            notes.warn(f"{survey.name}: track does not use sigma, and takes these places as exact")
        paths = None if truth is None else read_truth(truth, notes, options.columns)
        rows = reader.rows()
        if (first := next(rows, None)) is None:
            raise reader.nothing_usable()
        self._rows = chain([first], rows)
        self.fleet = Fleet(survey, reader.anchors, reader.kind != "ranges", options, notes)
        self._tracker = Tracker(self.fleet, options, notes)
        self._path_score = None if paths is None else PathScore(paths, first.time_ps, notes)
        self._stamp_score = StampScore(self._tracker.clocks.speed)
        self._latest: dict[str, TrackRow] = {}
        self._sketch = Sketch()
        self._start_ps = self._now_ps = first.time_ps
        self._steps, self._seed = 0, options.seed

    def __iter__(self) -> Iterator[list[TrackRow]]:
        """The rows of each window, as soon as it has closed."""
        heard, middle_m = 0, self.fleet.settings().prior_mean_m
        for now_ps, window in windows(self._rows, self._notes):
            self._now_ps = now_ps
            for measured in window if self.fleet.stamped else ():
                self._stamp_score.add(measured, self._latest)
            rows = rows_of(self._tracker, self._tracker.step(now_ps, window), now_ps)
            if heard < len(self.fleet.nodes):
                heard, middle_m = len(self.fleet.nodes), self.fleet.settings().prior_mean_m
            step, self._steps = self._steps, self._steps + 1
            for row in rows:
                self._latest[row.id] = row
                if self._path_score:
                    self._path_score.add(row, middle_m)
                if self._sketch.wants(row, step):
                    self._sketch.add(row, step, self._true_at(row))
            yield rows

    def result(self, partial: bool, rows: list[TrackRow]) -> TrackResult:
        fleet, notes, score = self.fleet, self._notes, None
        # Ctrl-C may have come between the steps of adding a node.
        del fleet.nodes[len(fleet.belief.mean) :]
        unprinted = [at for at, node in enumerate(fleet.nodes) if node.id not in self._latest]
        self._latest |= {row.id: row for row in rows_of(self._tracker, unprinted, self._now_ps)}
        noise_m = math.sqrt(self._tracker.scatter.variance_m2)
        nodes, links = node_results(fleet, self._latest), link_results(fleet, noise_m, notes)
        warn_of_nodes(fleet, notes)
        if self._path_score:
            until_ps = self._now_ps if partial else math.inf
            score = self._path_score.finish(until_ps, fleet.settings().prior_mean_m, nodes)
        judged = any(link.judged for link in fleet.links.values())
        return TrackResult(
            name=Path(self._reader.name).stem,
            algorithm="track",
            engine="simulation",
            seed=self._seed,
            rounds=0,
            timing_rounds=0,
            steps=self._steps,
            partial=partial,
            nodes=nodes,
            traffic=Traffic(),
            score=score,
            set_aside=dict(notes.set_aside),
            warnings=notes.warnings,
            history=self._sketch.history(),
            links=links,
            tracks=self._sketch.points,
            duration_s=max(self._now_ps - self._start_ps, 0) / PS_PER_S,
            noise_m=noise_m if judged else None,
            stamp_miss_s=self._stamp_score.median_s(),
            rows=rows,
        )

    def _true_at(self, row: TrackRow) -> list[float] | None:
        true_m = self._path_score.true_at(row) if self._path_score else None
        return true_m and true_m[: self.fleet.dimensions]
