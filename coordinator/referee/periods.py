"""Score a continuous run period by period, in bounded memory, and give its result at any time."""

import math
from collections import Counter, deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from coordinator.engines.outcome import Outcome, PeriodSnapshot
from coordinator.network import ContinuousNetwork
from coordinator.referee.history import History
from coordinator.referee.nodes import STATUS_NAMES, clock_of, listed_nodes
from coordinator.referee.scoring import Errors, inside_95
from coordinator.referee.tally import Tally
from coordinator.referee.traffic import load_warnings, period_figures, period_traffic
from coordinator.result import (
    ContinuousResult,
    Engine,
    NodeResult,
    PeriodPoint,
    PeriodProgress,
    ProgressHook,
)
from coordinator.scenarios.changes import ChangeLog
from node.continuous.batch import track_dtype
from node.estimates import Status, blank_estimates
from node.settings import prior_positions_m
from protocol.arrays import Bools, Floats, Records
from protocol.instants import PS_PER_S

ALGORITHM = "continuous"  # as results name it
MAX_TRACK_POINTS = 20_000  # of the latest periods, in a result
LARGEST = 1e15  # metres that a diverged estimate counts as, so that sums stay finite


@dataclass(frozen=True)
class ScoredPeriod:
    """A snapshot against the truth. A node that reported nothing is lost, and has no error."""

    snapshot: PeriodSnapshot
    estimates: Records
    errors: Errors
    inside: Floats  # (N,) 1 or 0: its 95% ellipse holds the truth; NaN unless a located agent
    progress: PeriodProgress


def score_period(
    network: ContinuousNetwork, snapshot: PeriodSnapshot, before: PeriodSnapshot | None = None
) -> ScoredPeriod:
    """The channel load is that since the snapshot `before`, or else since the start."""
    estimates = snapshot.estimates.copy()
    present = snapshot.reported & (estimates["status"] != Status.LOST)
    if not present.all():
        estimates[~present] = _lost(network)[~present]
    errors = _errors(network, snapshot, estimates, present)
    inside = inside_95(network.nodes, estimates, errors.position_m)
    located = (estimates["status"] == Status.LOCATED) & ~network.nodes.anchor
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
        coverage_95=None if np.isnan(inside).all() else float(np.nanmean(inside)),
        clock_spread_s=float(clock_errors_s.std()) if len(clock_errors_s) > 1 else None,
    )
    # An engine may use its arrays again.
    snapshot = replace(
        snapshot,
        estimates=estimates,
        at_ps=snapshot.at_ps.copy(),
        reported=present,
        air_bytes=snapshot.air_bytes.copy(),
    )
    return ScoredPeriod(snapshot, estimates, errors, inside, progress)


def _lost(network: ContinuousNetwork) -> Records:
    lost = np.zeros(len(network.ids), track_dtype(network.settings.dimensions))
    blank = blank_estimates(network.nodes)
    for name in blank.dtype.names or ():
        lost[name] = blank[name]
    lost["status"], lost["velocity_m_per_s"] = Status.LOST, np.nan
    return lost


def _errors(
    network: ContinuousNetwork, snapshot: PeriodSnapshot, estimates: Records, present: Bools
) -> Errors:
    """A node without a position counts at the prior's mean, and one without time at its own."""
    nodes, medium = network.nodes, network.medium
    when = nodes.number, snapshot.period, snapshot.at_ps
    true_m, guess_m = medium.position_m(*when), estimates["position_m"]
    guess_m = np.where(np.isfinite(guess_m), guess_m, prior_positions_m(nodes, network.settings))
    placed = present & ~nodes.anchor & (not network.settings.queued)
    position_m = np.where(placed[:, None], guess_m - true_m, np.nan)
    timed = present & ~nodes.master & (not medium.ranging)
    reference_ps = estimates["reference_ps"]
    if (untimed := timed & np.isnan(estimates["offset_s"])).any():
        reference_ps = np.where(untimed, medium.stamp(*when), reference_ps)
    # An offset that is too large makes the reference time too early.
    offset_s = np.where(timed, (snapshot.at_ps - reference_ps) / PS_PER_S, np.nan)
    skew = np.where(timed, np.nan_to_num(estimates["skew"]) - medium.skew(*when), np.nan)
    return Errors(position_m.clip(-LARGEST, LARGEST), offset_s, skew.clip(-1, 1), true_m)


def point_fields(network: ContinuousNetwork) -> list[str]:
    axes = "xyz"[: network.settings.dimensions]
    vectors = [prefix + axis for prefix in ("", "true_", "v", "sigma_") for axis in axes]
    return ["step", "time_s", "id", "status", *vectors, "inside_95", "clock_error_s"]


def point_rows(network: ContinuousNetwork, scored: ScoredPeriod) -> Iterator[tuple[object, ...]]:
    """The `point_fields` of each agent, to 0.1 mm and 1 ps."""
    snapshot, agents = scored.snapshot, np.flatnonzero(~network.nodes.anchor)
    estimates = scored.estimates[agents]
    vectors = [
        estimates["position_m"] + network.origin_m,
        scored.errors.true_m[agents] + network.origin_m,
        estimates["velocity_m_per_s"],
        np.sqrt(abs(np.einsum("nii->ni", estimates["covariance_m2"]))),
    ]
    return zip(
        [snapshot.period] * len(agents),
        _cells(network.medium.time_s(snapshot.period, snapshot.at_ps[agents]), 6),
        [network.ids[agent] for agent in agents],
        [STATUS_NAMES[status] for status in estimates["status"].tolist()],
        *(_cells(column, 4) for column in np.concatenate(vectors, axis=1).T),
        [None if it is None else bool(it) for it in _cells(scored.inside[agents], 0)],
        _cells(scored.errors.offset_s[agents], 12),
        strict=True,
    )


def _cells(values: Floats, decimals: int) -> list[object]:
    return [value if math.isfinite(value) else None for value in values.round(decimals).tolist()]


class PeriodReferee:
    """The `Follower` of a run that is not stored."""

    def __init__(
        self, network: ContinuousNetwork, engine: Engine, on_progress: ProgressHook | None = None
    ) -> None:
        self.changes = ChangeLog(network)
        self.on_period: Callable[[ScoredPeriod], None] | None = None
        self.tally = Tally.empty(len(network.ids))
        self.kept: dict[str, Any] = {}
        self._engine, self._on_progress = engine, on_progress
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
        last = self._recent[-1] if self._recent else score_period(network, self._silence())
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
                *tally.warnings(network, last.progress, last.estimates),
            ],
            duration_s=tally.period * medium.period_ps / PS_PER_S,
            period_s=medium.period_s,
            missing_periods=tally.gaps,
            walls_m=walls_m.tolist(),
            changes=[it for it in self.changes.made if it.period <= tally.period],
            history=self._history.rows if tables else [],
            links=[],
            tracks=self._tracks() if tables else [],
        )

    def _record(self, scored: ScoredPeriod) -> None:
        self.tally.add(
            self.network, scored.progress, scored.estimates, scored.errors, scored.inside
        )
        self._history.add(scored.progress)
        self._recent.append(scored)

    def _silence(self) -> PeriodSnapshot:
        count = len(self.network.ids)
        at_ps, reported = np.zeros(count, np.int64), np.zeros(count, bool)
        return PeriodSnapshot(1, _lost(self.network), at_ps, reported, Counter(), 0)

    def _tracks(self) -> list[PeriodPoint]:
        fields = point_fields(self.network)
        return [
            PeriodPoint.model_validate(dict(zip(fields, row, strict=True)))
            for scored in self._recent
            for row in point_rows(self.network, scored)
        ]


def period_nodes(network: ContinuousNetwork, last: ScoredPeriod) -> list[NodeResult]:
    medium, snapshot = network.medium, last.snapshot
    start_ps = network.origin_ps + (snapshot.period - 1) * medium.period_ps
    after_ps = (snapshot.at_ps - medium.start_ps(snapshot.period)).tolist()
    clocks = [
        None if medium.ranging else clock_of(row, start_ps + row_ps, 0)
        for row, row_ps in zip(last.estimates, after_ps, strict=True)
    ]
    down = medium.down(network.nodes.number, snapshot.period)
    reasons = {
        number: _reason(row, down[number])
        for number, row in enumerate(last.estimates)
        if row["status"] == Status.LOST
        or (row["status"] == Status.UNLOCATED and not network.settings.queued)
    }
    agent = ~network.nodes.anchor
    return listed_nodes(
        network.ids, agent, network.origin_m, last.estimates, last.errors, clocks, reasons
    )


def _reason(estimate: Any, down: bool) -> str:
    if estimate["status"] == Status.LOST:
        return "a fault has switched it off" if down else "it has stopped reporting"
    if not estimate["neighbours"]:
        return "it hears no neighbour"
    return f"the neighbours that it hears ({estimate['neighbours']}) do not fix its place"
