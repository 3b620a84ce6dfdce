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
from syncloc.tracking.members import Members
from syncloc.tracking.rows import Rows
from syncloc.tracking.session import Session
from syncloc.tracking.summary import node_results
from syncloc.tracking.windows import LOST_S, Window

LONGEST_PAUSE_S = 5.0  # a longer gap in a saved file is cut short
LINK_S = 2.0  # a link is shown for this long after a measurement


class TrackSource:
    def __init__(self, live: LiveMap, session: Session, area_m: Sequence[float] | None) -> None:
        self._live, self._session = live, session
        self._pace = None if session.live else Pace(LONGEST_PAUSE_S)
        self._ahead: deque[Ints] = deque()  # each window's links, until the smoother lets it go
        self._links: dict[int, float] = {}  # when each was last measured, by its key
        self._measurements = np.zeros(MAX_TRACKED_NODES, np.int64)  # of each node
        self._heard_s = np.zeros(MAX_TRACKED_NODES)
        self._rows: dict[str, TrackRow] = {}
        self._true_m: dict[str, list[float] | None] = {}
        self._time_s = 0.0
        self._last_ps: int | None = None
        self._view = partial(View)
        session.on_window = self._note
        kind = "live measurements" if session.live else "a recording, at its own pace"
        live.feed.begin(Scene(session.name, kind, area_m))

    def show(self, rows: Rows) -> None:
        """A saved file is held here until its time has come."""
        session = self._session
        # The map's time runs on where a recording's was set back.
        if self._last_ps is not None:
            self._time_s += max(rows.time_ps - self._last_ps, 0) / PS_PER_S
        self._last_ps = rows.time_ps
        if self._pace:
            self._pace.wait(self._time_s)
        self._count(self._ahead.popleft())
        for row in rows.objects(session.members.ids):
            self._rows[row.id] = row
            self._true_m[row.id] = session.score.true_at(row) if session.score else None
        members = copy.copy(session.members)  # the view is made later, on another thread
        members.ids, members.unheard = members.ids.copy(), members.unheard.copy()
        count = len(members.ids)
        self._view = partial(
            _view_of,
            self._time_s,
            members,
            self._rows.copy(),
            self._true_m.copy(),
            list(self._links),
            self._measurements[:count].tolist(),
            (self._heard_s[:count] < self._time_s - LOST_S).tolist(),
            session.score.so_far() if session.score else None,
        )
        self._live.feed.show(self._view, self._sample())

    def end(self, result: TrackResult) -> None:
        view = self._view
        self._live.feed.end(lambda: replace(view(), score=result.score, warnings=result.warnings))
        self._live.stays = not result.partial

    def _note(self, window: Window) -> None:
        ends = window.rows.sender, window.rows.receiver
        self._ahead.append(pair_key(*ends)[np.maximum(*ends) < MAX_TRACKED_NODES])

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
    members: Members,
    rows: dict[str, TrackRow],
    true_m: dict[str, list[float] | None],
    links: list[int],
    measurements: list[int],
    silent: list[bool],
    score: Score | None,
) -> View:
    last = [rows.get(id_) or _surveyed(members, at) for at, id_ in enumerate(members.ids)]
    nodes = [
        node.model_copy(update={"true_position": true_m.get(node.id)})
        for node in node_results(members, last)
    ]
    details = {
        id_: Detail(silent=is_silent, measurements=count)
        for id_, is_silent, count in zip(members.ids, silent, measurements, strict=True)
    }
    unheard = Detail(silent=time_s > LOST_S, measurements=0)
    return View(
        time_s=time_s,
        nodes=nodes,
        details=[details.get(node.id, unheard) for node in nodes],
        links=links_of(members.ids, link_ends(np.array(links, np.int64)).T.tolist()),
        score=score,
    )


def _surveyed(members: Members, at: int) -> TrackRow:
    """A node that has had no row. Without stamps, an anchor never has one."""
    if not members.nodes.anchor[at]:
        return TrackRow(0, members.ids[at], "agent", "unlocated", None, None, None, [], None, None)
    place_m = (members.nodes.position_m[at] + members.origin_m).tolist()
    return TrackRow(0, members.ids[at], "anchor", "located", place_m, None, None, [], None, None)


def _rms(values: list[float]) -> float | None:
    return math.hypot(*values) / math.sqrt(len(values)) if values else None
