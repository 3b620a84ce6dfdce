"""Follow a finite run round by round, and turn what the engine collected into a result."""

from collections import Counter
from typing import Any

import numpy as np

from coordinator.engines.outcome import Outcome, Snapshot
from coordinator.network import Network
from coordinator.referee.alignment import by_gauge
from coordinator.referee.bounds import bounds
from coordinator.referee.diagnosis.diagnose import diagnose
from coordinator.referee.nodes import frame_of, node_results
from coordinator.referee.scoring import Errors, coverage_95, errors_of, rms
from coordinator.referee.tracks import track_points
from coordinator.referee.traffic import TrafficMeter, load_warnings
from coordinator.result import Engine, Progress, ProgressHook, Result, Score
from node.estimates import Status, blank_estimates
from protocol.arrays import Records


class Referee:
    def __init__(self, network: Network, on_progress: ProgressHook | None = None) -> None:
        self._network = network
        self._on_progress = on_progress
        self._meter = TrafficMeter(network)
        self._history: list[Progress] = []
        self._by_step = {0: blank_estimates(network.plan.nodes)}
        self._step = 0
        self._rounds = 0  # of messages in this step, up to the last in which a node was active

    @property
    def estimates(self) -> Records:
        return self._by_step[self._step]

    def watch(self, snapshot: Snapshot) -> None:
        schedule = self._network.plan.schedule
        self._meter.add(snapshot)
        step, round_ = schedule.locate(snapshot.sequence)
        round_ -= schedule.timing_rounds
        # Of the timing rounds, only the last of the first step is recorded, as round 0.
        if round_ > 0 or (round_, step) == (0, 0):
            self._rounds = round_ if snapshot.active else min(self._rounds, round_)
            self._record(step, round_, snapshot.estimates)

    def amend(self, estimates: Records) -> None:
        """Put a central solution in place of the nodes' own estimates in the latest round."""
        self._record(self._step, self._history[-1].round if self._history else 0, estimates)

    def _record(self, step: int, round_: int, estimates: Records) -> None:
        self._step = step
        self._by_step[step] = estimates
        located = (estimates["status"] == Status.LOCATED) & self._network.agent
        figures: dict[str, Any] = errors_of(self._network, estimates, step).summary()
        progress = Progress(
            step=step,
            round=round_,
            located=int(located.sum()),
            **self._meter.progress(),
            **figures,
        )
        if self._history and (self._history[-1].step, self._history[-1].round) == (step, round_):
            self._history.pop()
        self._history.append(progress)
        if self._on_progress:
            self._on_progress(progress)

    def result(self, engine: Engine, outcome: Outcome) -> Result:
        network, plan = self._network, self._network.plan
        errors = errors_of(network, self.estimates, self._step)
        diagnosis = diagnose(network, outcome.measurements, self.estimates)
        traffic = self._meter.traffic(outcome)
        return Result(
            name=network.name,
            algorithm=plan.algorithm,
            engine=engine,
            seed=plan.settings.seed,
            rounds=self._rounds,
            timing_rounds=plan.schedule.timing_rounds,
            steps=self._step + 1,
            partial=outcome.partial,
            nodes=node_results(
                network,
                self.estimates,
                self._step,
                errors,
                diagnosis.reasons,
                outcome.start_ps,
            ),
            frame=frame_of(network),
            traffic=traffic,
            score=self._score(errors, outcome.measurements),
            set_aside=dict(Counter(network.set_aside) + Counter(diagnosis.set_aside)),
            warnings=[
                *network.warnings,
                *outcome.warnings,
                *load_warnings(traffic),
                *diagnosis.warnings,
            ],
            history=self._history,
            links=diagnosis.links,
            tracks=track_points(network, self._by_step) if plan.schedule.steps > 1 else [],
        )

    def _score(self, errors: Errors, measurements: Records) -> Score | None:
        if self._network.truth is None:
            return None
        figures = errors.summary()
        figures["horizontal_rmse_m"] = rms(np.linalg.norm(errors.position_m[:, :2], axis=1))
        figures["coverage_95"] = self._coverage(errors)
        if self._network.gauge:  # a bound holds in the gauge's frame, and not after alignment
            return Score(**figures)
        for name, bound in bounds(self._network, measurements, self._step).items():
            if figures[name.replace("bound", "rmse")] is not None:
                figures[name] = bound
        return Score(**figures)

    def _coverage(self, errors: Errors) -> float | None:
        network, position_m = self._network, self.estimates["position_m"]
        error_m = errors.position_m
        # A relative map's covariances refer to the gauge's frame, and not to the best alignment.
        true_m = by_gauge(network.gauge, errors.true_m, position_m) if network.gauge else None
        if true_m is not None:
            error_m = np.where(np.isnan(error_m), np.nan, position_m - true_m)
        return coverage_95(network.plan.nodes, self.estimates, error_m)
