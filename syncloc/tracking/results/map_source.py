"""A recording, or a live radio, as a source of the live map."""

import copy
import math
from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from coordinator.result import Score, TrackResult, TrackRow
from node.plan import link_ends, pair_key
from protocol.arrays import Ints
from protocol.instants import PS_PER_S
from syncloc.outputs.live.live_map import LiveMap
from syncloc.outputs.live.pace import Pace
from syncloc.outputs.live.state import Detail, Sample, Scene, View, links_of
from syncloc.tracking.batch import MAX_TRACKED_NODES
from syncloc.tracking.node_table import NodeTable
from syncloc.tracking.pipeline import Pipeline
from syncloc.tracking.results.rows import Rows
from syncloc.tracking.results.summary import node_results
from syncloc.tracking.windows import LOST_S, Window

LONGEST_PAUSE_S = 5.0  # a longer gap in a saved file is cut short
LINK_S = 2.0  # a link is shown for this long after a measurement


class MapSource:
    def __init__(self, live: LiveMap, pipeline: Pipeline, area_m: Sequence[float] | None) -> None:
        self._live, self._pipeline = live, pipeline
        self._pace = None if pipeline.live else Pace(LONGEST_PAUSE_S)
        self._unshown: deque[Ints] = deque()  # the links of each window that the smoother holds
        self._links: dict[int, float] = {}  # when each was last measured, by its key
        self._measurements = np.zeros(MAX_TRACKED_NODES, np.int64)  # of each node
        self._heard_s = np.zeros(MAX_TRACKED_NODES)
        self._rows: dict[str, TrackRow] = {}
        self._true_m: dict[str, list[float] | None] = {}
        self._time_s = 0.0
        self._last_ps: int | None = None
        self._view = partial(View)
        pipeline.on_window = self._note_links
        kind = "live measurements" if pipeline.live else "a recording, at its own pace"
        live.feed.begin(Scene(pipeline.name, kind, area_m))

    def show(self, rows: Rows) -> None:
        """A saved file is held here until its time has come."""
        pipeline = self._pipeline
        # The map's time runs on where a recording's was set back.
        if self._last_ps is not None:
            self._time_s += max(rows.time_ps - self._last_ps, 0) / PS_PER_S
        self._last_ps = rows.time_ps
        if self._pace:
            self._pace.wait(self._time_s)
        self._count(self._unshown.popleft())
        for row in rows.objects(pipeline.node_table.ids):
            self._rows[row.id] = row
            self._true_m[row.id] = pipeline.score.true_at(row) if pipeline.score else None
        self._view = self._deferred_view()
        self._live.feed.show(self._view, self._sample())

    def end(self, result: TrackResult) -> None:
        view = self._view
        self._live.feed.end(lambda: replace(view(), score=result.score, warnings=result.warnings))
        self._live.stays = not result.partial

    def _deferred_view(self) -> partial[View]:
        """The view is made only if someone looks, on another thread, so it gets copies."""
        table, score = copy.copy(self._pipeline.node_table), self._pipeline.score
        table.ids, table.unheard = table.ids.copy(), table.unheard.copy()
        count = len(table.ids)
        return partial(
            _view_of,
            time_s=self._time_s,
            node_table=table,
            rows=self._rows.copy(),
            true_m=self._true_m.copy(),
            links=list(self._links),
            measurements=self._measurements[:count].tolist(),
            silent=(self._heard_s[:count] < self._time_s - LOST_S).tolist(),
            score=score.so_far() if score else None,
        )

    def _note_links(self, window: Window) -> None:
        ends = window.rows.sender, window.rows.receiver
        self._unshown.append(pair_key(*ends)[np.maximum(*ends) < MAX_TRACKED_NODES])

    def _count(self, keys: Ints) -> None:
        ends = link_ends(keys).ravel()
        np.add.at(self._measurements, ends, 1)
        self._heard_s[ends] = self._time_s
        self._links |= dict.fromkeys(keys.tolist(), self._time_s)
        self._links = {key: at for key, at in self._links.items() if at > self._time_s - LINK_S}

    def _sample(self) -> Sample:
        rows = self._rows.values()
        placed = [row for row in rows if row.role == "agent" and row.status != "lost"]
        errors_m = [
            math.hypot(*(ours - true for ours, true in zip(row.position, true_m, strict=False)))
            for row in placed
            if row.position and (true_m := self._true_m[row.id])
        ]
        sigmas_m = [
            math.sqrt(abs(np.trace(row.covariance)))
            for row in placed
            if row.covariance and row.status == "located"
        ]
        sigmas_ps = [row.clock.offset_sigma_ps for row in rows if row.clock]
        return Sample(
            self._time_s,
            position_rmse_m=_rms(errors_m),
            position_sigma_m=_rms(sigmas_m),
            clock_sigma_s=_rms([sigma_ps / PS_PER_S for sigma_ps in sigmas_ps if sigma_ps]),
            measurements=int(self._measurements.sum()) // 2,
        )


def _view_of(
    time_s: float,
    node_table: NodeTable,
    rows: dict[str, TrackRow],
    true_m: dict[str, list[float] | None],
    links: list[int],
    measurements: list[int],
    silent: list[bool],
    score: Score | None,
) -> View:
    last = [rows.get(id_) or _surveyed(node_table, at) for at, id_ in enumerate(node_table.ids)]
    nodes = [
        node.model_copy(update={"true_position": true_m.get(node.id)})
        for node in node_results(node_table, last)
    ]
    details = {
        id_: Detail(silent=is_silent, measurements=count)
        for id_, is_silent, count in zip(node_table.ids, silent, measurements, strict=True)
    }
    unheard = Detail(silent=time_s > LOST_S, measurements=0)
    return View(
        time_s=time_s,
        nodes=nodes,
        details=[details.get(node.id, unheard) for node in nodes],
        links=links_of(node_table.ids, link_ends(np.array(links, np.int64)).T.tolist()),
        score=score,
    )


def _surveyed(node_table: NodeTable, at: int) -> TrackRow:
    """A node that has had no row. Without stamps, an anchor never has one."""
    if not node_table.nodes.anchor[at]:
        return TrackRow(
            0, node_table.ids[at], "agent", "unlocated", None, None, None, [], None, None
        )
    place_m = (node_table.nodes.position_m[at] + node_table.origin_m).tolist()
    return TrackRow(0, node_table.ids[at], "anchor", "located", place_m, None, None, [], None, None)


def _rms(values: list[float]) -> float | None:
    return math.hypot(*values) / math.sqrt(len(values)) if values else None
