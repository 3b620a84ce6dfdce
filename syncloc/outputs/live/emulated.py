"""Runs of a scenario as sources of the live map: a continuous one, and a finite one."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.spatial import KDTree

from coordinator.engines.outcome import Outcome, Snapshot
from coordinator.formatting import WALL_WARNING
from coordinator.network import ContinuousNetwork, Network
from coordinator.referee.nodes import node_results, period_nodes
from coordinator.referee.periods import PeriodReferee
from coordinator.referee.scoring import Errors, ScoredPeriod, errors_of
from coordinator.referee.traffic import TrafficMeter, period_traffic
from coordinator.result import Change, Engine, Result, Score
from coordinator.scenarios.keys import Scenario
from node.radio.faults import down
from protocol.arrays import Bools, Ints
from protocol.errors import InputError
from protocol.instants import PS_PER_S
from syncloc.outputs.live.live_map import LiveMap
from syncloc.outputs.live.pace import Pace
from syncloc.outputs.live.state import Detail, Sample, Scene, View, links_of

MAX_NODES = 10_000
RECENT_CHANGES = 20


class _Source:
    """What the two kinds of run share. A view is made only if somebody looks at it."""

    def __init__(self, live: LiveMap, scenario: Scenario, count: int, engine: Engine) -> None:
        if count > MAX_NODES:
            raise InputError(f"live: {count:,} nodes are over the map's limit of {MAX_NODES:,}")
        self._live, self._scenario = live, scenario
        self._pace = Pace() if engine == "simulation" else None
        self._view: Callable[[], View] = View
        how = "node processes" if engine == "processes" else "simulated nodes"
        area_m = (0.0, 0.0, *scenario.network.size_m[:2])
        self._scene = Scene(scenario.name, f"{count:,} {how}", area_m, scenario.channel.walls_m)

    def _show(self, view: Callable[[], View], sample: Sample, paced_s: float) -> None:
        if self._pace:
            self._pace.wait(paced_s)
        self._view = view
        self._live.feed.show(view, sample)

    def end(self, result: Result) -> None:
        latest = self._view

        def final() -> View:
            shown = latest()
            return replace(
                shown,
                nodes=result.nodes if shown.nodes else (),
                traffic=result.traffic,
                score=result.score,
                warnings=result.warnings,
            )

        self._live.feed.end(final)
        # Ctrl-C is the only end of an endless run, and then the map need not stay.
        self._live.stays = not result.partial and self._scenario.run.duration_s != np.inf


class ContinuousSource(_Source):
    def __init__(
        self, live: LiveMap, scenario: Scenario, referee: PeriodReferee, engine: Engine
    ) -> None:
        super().__init__(live, scenario, len(referee.network.ids), engine)
        self._referee = referee
        referee.on_period = self._watch
        live.feed.begin(self._scene, referee.changes.request)

    def _watch(self, scored: ScoredPeriod) -> None:
        referee, progress = self._referee, scored.progress
        view = partial(
            self._view_of, referee.network, scored, referee.tally.score(), referee.changes.made
        )
        sample = Sample(
            progress.time_s,
            position_rmse_m=progress.position_rmse_m,
            clock_rmse_s=progress.clock_rmse_s,
            air_bytes=progress.air_bytes,
            channel_load=progress.channel_load,
        )
        self._show(view, sample, progress.time_s)

    def _view_of(
        self,
        network: ContinuousNetwork,
        scored: ScoredPeriod,
        score: Score,
        changes: tuple[Change, ...],
    ) -> View:
        snapshot, medium = scored.snapshot, network.medium
        changes = tuple(it for it in changes if it.period <= snapshot.period)
        moves = {it.node: it.kind == "move" for it in changes if it.kind in ("move", "return")}
        losses = [it.probability for it in changes if it.kind == "loss"]
        sent = snapshot.node_air_bytes
        columns = (
            network.nodes.master.tolist(),
            medium.down(medium.numbers, snapshot.period).tolist(),
            [moves.get(id_, False) for id_ in network.ids],
            scored.estimates["neighbours"].tolist(),
            [None] * len(network.ids) if sent is None else sent.tolist(),
        )
        return View(
            time_s=scored.progress.time_s,
            nodes=period_nodes(network, scored),
            details=[Detail(*row) for row in zip(*columns, strict=True)],
            links=links_of(network.ids, _pairs_in_range(network, scored).tolist()),
            traffic=period_traffic(network, snapshot, Outcome()),
            score=score,
            loss=losses[-1] if losses else self._scenario.channel.loss,
            changes=changes[-RECENT_CHANGES:],
            warnings=[WALL_WARNING] if network.settings.queued else [],
        )


def _pairs_in_range(network: ContinuousNetwork, scored: ScoredPeriod) -> Ints:
    """(E, 2): the running nodes between which frames can pass, in one direction at least."""
    medium, period, true_m = network.medium, scored.snapshot.period, scored.errors.true_m
    running = np.flatnonzero(scored.snapshot.reported)
    near = KDTree(true_m[running]).query_pairs(medium.range_m, output_type="ndarray")
    pairs: Ints = running[near]
    first, second = pairs.T
    linked = medium.in_range(true_m[first], true_m[second]) & medium.hub[pairs].any(axis=1)
    for fault in medium.faults:
        if fault.kind == "partition" and fault.covers(period):
            linked &= ~fault.touches(first, second)
    return pairs[linked]


class FiniteSource(_Source):
    def __init__(self, live: LiveMap, scenario: Scenario, network: Network, engine: Engine) -> None:
        super().__init__(live, scenario, len(network.ids), engine)
        self._network = network
        self._meter = TrafficMeter(network)
        self._rounds = 0
        self._time_s = 0.0
        self._node_air_bytes = np.zeros(len(network.ids), np.int64)
        live.feed.begin(
            replace(self._scene, source=f"{self._scene.source}, {scenario.run.algorithm}")
        )

    def watch(self, snapshot: Snapshot) -> None:
        schedule, spacing_s = self._network.plan.schedule, self._scenario.exchange.spacing_s
        step, round_ = schedule.locate(snapshot.sequence)
        self._rounds += 1
        self._meter.add(snapshot)
        self._node_air_bytes = self._node_air_bytes + snapshot.node_air_bytes
        errors = errors_of(self._network, snapshot.estimates, step)
        score = Score(**errors.summary())
        time_s = step * schedule.step_ps / PS_PER_S + round_ * spacing_s
        time_s = self._time_s = max(time_s, self._time_s)  # a step's rounds may outlast it
        traffic = self._meter.traffic(Outcome())
        so_far = View(time_s, traffic=traffic, score=score)
        view = partial(self._view_of, so_far, snapshot, errors, self._node_air_bytes)
        sample = Sample(
            time_s,
            self._rounds,
            position_rmse_m=score.position_rmse_m,
            clock_rmse_s=score.clock_rmse_s,
            air_bytes=traffic.air_bytes,
            channel_load=self._meter.progress().get("channel_load"),
        )
        self._show(view, sample, max(time_s, self._rounds * self._network.round_s))

    def _view_of(self, so_far: View, snapshot: Snapshot, errors: Errors, sent: Ints) -> View:
        network, plan = self._network, self._network.plan
        step, _ = plan.schedule.locate(snapshot.sequence)
        faults = network.medium.faults if network.medium else ()
        off = down(faults, plan.nodes.number, snapshot.sequence)
        linked: Bools = (plan.to_hear[step] + plan.to_be_told[step] > 0) & (plan.node < plan.peer)
        linked &= ~off[plan.node] & ~off[plan.peer]
        columns = plan.nodes.master.tolist(), off.tolist(), sent.tolist()
        return replace(
            so_far,
            nodes=node_results(network, snapshot.estimates, step, errors, {}, None),
            details=[
                Detail(master, is_off, air_bytes=air_bytes)
                for master, is_off, air_bytes in zip(*columns, strict=True)
            ],
            links=links_of(network.ids, zip(plan.node[linked], plan.peer[linked], strict=True)),
        )
