"""Score a continuous run period by period, in bounded memory, and give its result at any time."""

from collections import Counter, deque
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from coordinator.engines.outcome import Outcome, PeriodSnapshot
from coordinator.network import ContinuousNetwork
from coordinator.referee.history import History
from coordinator.referee.nodes import period_nodes
from coordinator.referee.scoring import ScoredPeriod, inside_95, mean, period_errors
from coordinator.referee.tally import Tally
from coordinator.referee.tracks import period_points
from coordinator.referee.traffic import load_warnings, period_figures, period_traffic
from coordinator.result import ContinuousResult, Engine, PeriodProgress, ProgressHook
from coordinator.scenarios.changes import ChangeLog
from node.continuous.batch import track_dtype
from node.estimates import Status, blank_estimates
from protocol.arrays import Records
from protocol.instants import PS_PER_S

ALGORITHM = "continuous"  # as results name it
MAX_TRACK_POINTS = 20_000  # of the latest periods, in a result


def score_period(
    network: ContinuousNetwork, snapshot: PeriodSnapshot, before: PeriodSnapshot | None = None
) -> ScoredPeriod:
    """The channel load is that since the snapshot `before`, or else since the start."""
    snapshot = _own_copy(network, snapshot)
    errors = period_errors(network, snapshot)
    inside = inside_95(network.nodes, snapshot.estimates, errors.position_m)
    located = (snapshot.estimates["status"] == Status.LOCATED) & ~network.nodes.anchor
    clock_errors_s = errors.offset_s[~np.isnan(errors.offset_s)]
    figures: dict[str, Any] = period_figures(network, snapshot, before) | errors.summary()
    progress = PeriodProgress(
        step=0,
        round=snapshot.period,
        located=int(located.sum()),
        air_bytes=snapshot.air_bytes.total(),
        air_packets=snapshot.air_packets,
        **figures,
        time_s=(snapshot.period - 1) * network.medium.period_ps / PS_PER_S,
        coverage_95=mean(inside),
        clock_spread_s=float(clock_errors_s.std()) if len(clock_errors_s) > 1 else None,
    )
    return ScoredPeriod(snapshot, errors, inside, progress)


def _own_copy(network: ContinuousNetwork, snapshot: PeriodSnapshot) -> PeriodSnapshot:
    """An engine may use its arrays again. In the copy, nodes that did not report are lost."""
    estimates = snapshot.estimates.copy()
    present = snapshot.reported & (estimates["status"] != Status.LOST)
    if not present.all():
        estimates[~present] = _all_lost(network)[~present]
    return replace(
        snapshot,
        estimates=estimates,
        at_ps=snapshot.at_ps.copy(),
        reported=present,
        air_bytes=snapshot.air_bytes.copy(),
    )


def _all_lost(network: ContinuousNetwork) -> Records:
    lost = np.zeros(len(network.ids), track_dtype(network.settings.dimensions))
    blank = blank_estimates(network.nodes)
    for name in blank.dtype.names or ():
        lost[name] = blank[name]
    lost["status"], lost["velocity_m_per_s"] = Status.LOST, np.nan
    return lost


class PeriodReferee:
    """The `Follower` of a continuous run. It keeps everything in memory."""

    def __init__(
        self, network: ContinuousNetwork, engine: Engine, on_progress: ProgressHook | None = None
    ) -> None:
        self.changes = ChangeLog(network)
        self.on_period: Callable[[ScoredPeriod], None] | None = None
        self.tally = Tally.empty(len(network.ids))
        self.kept: dict[str, Any] = {}
        self._engine = engine
        self._on_progress = on_progress
        self._history = History()
        periods = MAX_TRACK_POINTS // max(len(network.ids), 10)
        self._recent: deque[ScoredPeriod] = deque(maxlen=max(periods, 1))

    @property
    def network(self) -> ContinuousNetwork:
        return self.changes.network

    @property
    def period(self) -> int:
        return self.tally.period

    @property
    def latest(self) -> PeriodSnapshot | None:
        return self._recent[-1].snapshot if self._recent else None

    def keep(self, state: dict[str, Any]) -> None:
        self.kept = state

    def watch(self, snapshot: PeriodSnapshot) -> None:
        if snapshot.period <= self.period:
            return
        scored = score_period(self.network, snapshot, self.latest)
        self._record(scored)
        if self.on_period:
            self.on_period(scored)
        if self._on_progress:
            self._on_progress(scored.progress)

    def restore(self, tally: Tally, history: History, latest: PeriodSnapshot | None) -> None:
        """Go on from where another referee was."""
        self.tally, self._history = tally, history
        if latest:
            self._recent.append(score_period(self.network, latest))

    def finish(self, outcome: Outcome) -> ContinuousResult:
        return self.result(outcome)

    def result(self, outcome: Outcome, tables: bool = True) -> ContinuousResult:
        """Without `tables` it has no history and no tracks, and is quick to make."""
        network, medium, tally = self.network, self.network.medium, self.tally
        last = self._recent[-1] if self._recent else score_period(network, self._empty_snapshot())
        traffic = period_traffic(network, last.snapshot, outcome)
        walls_m = medium.walls_m + np.tile(network.origin_m[:2], 2)
        return ContinuousResult(
            name=network.name,
            algorithm=ALGORITHM,
            engine=self._engine,
            seed=network.settings.seed,
            rounds=tally.period,
            timing_rounds=0,
            partial=outcome.partial,
            nodes=period_nodes(network, last),
            traffic=traffic,
            score=tally.score(),
            warnings=[
                *outcome.warnings,
                *load_warnings(traffic),
                *tally.warnings(network, last),
            ],
            duration_s=tally.period * medium.period_ps / PS_PER_S,
            period_s=medium.period_s,
            missing_periods=tally.gaps,
            walls_m=walls_m.tolist(),
            changes=[it for it in self.changes.made if it.period <= tally.period],
            history=self._history.rows if tables else [],
            links=[],
            tracks=period_points(network, self._recent) if tables else [],
        )

    def _record(self, scored: ScoredPeriod) -> None:
        self.tally.add(self.network, scored)
        self._history.add(scored.progress)
        self._recent.append(scored)

    def _empty_snapshot(self) -> PeriodSnapshot:
        count = len(self.network.ids)
        at_ps, reported = np.zeros(count, np.int64), np.zeros(count, bool)
        return PeriodSnapshot(1, _all_lost(self.network), at_ps, reported, Counter(), 0)
