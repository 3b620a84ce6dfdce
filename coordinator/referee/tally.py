"""The running sums of a continuous run: all that its score and its warnings need."""

from collections.abc import Iterator
from itertools import compress
from typing import Self

import numpy as np
from pydantic import BaseModel, ConfigDict

from coordinator.formatting import WALL_WARNING, named, seconds
from coordinator.network import ContinuousNetwork
from coordinator.referee.scoring import ScoredPeriod
from coordinator.result import SETTLING_S, Score
from node.estimates import Status
from protocol.instants import PPM

MAX_GAPS = 1000  # listed; later ones are only counted
# Of at least this many estimates, this share must be inside their 95% ellipses.
LEAST_JUDGED, LEAST_COVERAGE = 200, 0.6


class Tally(BaseModel):
    """Plain data, so that a checkpoint can hold it. Lists have an item for each node."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    period: int = 0  # the latest
    sums: dict[str, tuple[float, int]] = {}  # for each figure of the score: a sum, and its terms
    gaps: list[tuple[int, int]] = []  # the first and last of periods that nobody reported
    missing: int = 0  # periods in all gaps
    holdover: int = 0  # periods in which no master was in touch with anyone
    ever_located: list[bool]
    down: list[int]  # periods switched off by a fault
    silent: list[int]  # other periods without a report

    @classmethod
    def empty(cls, nodes: int) -> Self:
        return cls(ever_located=[False] * nodes, down=[0] * nodes, silent=[0] * nodes)

    def add(self, network: ContinuousNetwork, scored: ScoredPeriod) -> None:
        period, status = scored.progress.round, scored.estimates["status"]
        if period > self.period + 1:
            self.missing += period - self.period - 1
            self.gaps = [*self.gaps, (self.period + 1, period - 1)][:MAX_GAPS]
        self.period = period
        self.ever_located = ((status == Status.LOCATED) | self.ever_located).tolist()
        if scored.progress.time_s < SETTLING_S:
            return
        lost = status == Status.LOST
        if lost.any():
            down = network.medium.down(network.nodes.number, period)
            self.down = ((lost & down) + np.array(self.down)).tolist()
            self.silent = ((lost & ~down) + np.array(self.silent)).tolist()
        if not scored.estimates["neighbours"][network.nodes.master].any():
            self.holdover += 1
        self._add_to_sums(scored)

    def _add_to_sums(self, scored: ScoredPeriod) -> None:
        errors = scored.errors
        terms = {
            "position_rmse_m": errors.distance_m**2,
            "horizontal_rmse_m": (errors.position_m[:, :2] ** 2).sum(axis=1),
            "outage_1m": errors.outage,
            "coverage_95": scored.inside,
            "clock_rmse_s": errors.offset_s**2,
            "skew_rmse_ppm": (errors.skew / PPM) ** 2,
        }
        for name, values in terms.items():
            total, count = self.sums.get(name, (0.0, 0))
            values = values[~np.isnan(values)]
            self.sums[name] = total + float(values.sum()), count + len(values)

    def score(self) -> Score:
        means = {name: total / count for name, (total, count) in self.sums.items() if count}
        return Score(**{name: it**0.5 if "rmse" in name else it for name, it in means.items()})

    def warnings(self, network: ContinuousNetwork, latest: ScoredPeriod) -> list[str]:
        warnings = [*self._unscored_warnings(network), *self._position_warnings(network)]
        if not network.medium.ranging:
            warnings += self._clock_warnings(network, latest)
        return warnings

    def _unscored_warnings(self, network: ContinuousNetwork) -> Iterator[str]:
        if not self.sums:
            yield f"no score: it counts from {SETTLING_S:g} s in, and the run ended before"
        if self.missing:
            spans = named(f"{first:,} to {last:,}" for first, last in self.gaps)
            yield f"{self.missing:,} periods are missing, and are not scored: {spans}"
        causes = {"switched off by a fault": self.down, "without a report": self.silent}
        for cause, periods in causes.items():
            if any(periods):
                counts = zip(network.ids, periods, strict=True)
                listed = named(f"{id_} ({count:,})" for id_, count in counts if count)
                yield f"periods {cause} are not scored: {listed}"

    def _position_warnings(self, network: ContinuousNetwork) -> Iterator[str]:
        never_located = ~np.array(self.ever_located) & ~network.nodes.anchor
        if network.settings.queued:
            yield WALL_WARNING
        elif self.period and never_located.any():
            yield f"never located: {named(compress(network.ids, never_located))}"
        inside, located = self.sums.get("coverage_95", (0.0, 0))
        if located >= LEAST_JUDGED and inside < LEAST_COVERAGE * located:
            yield (
                f"the 95% ellipses held only {inside / located:.0%} of located agents, so links "
                "have errors that the nodes do not allow for; for a delay, set prior.calibrate"
            )

    def _clock_warnings(self, network: ContinuousNetwork, latest: ScoredPeriod) -> Iterator[str]:
        estimates = latest.estimates
        untimed = np.isnan(estimates["offset_s"]) & (estimates["status"] != Status.LOST)
        if untimed.any():
            yield f"without reference time at the end: {named(compress(network.ids, untimed))}"
        if self.holdover and not network.nodes.master.all():
            spread = "" if untimed.any() else seconds(latest.progress.clock_spread_s)
            agreement = f"; at the end they agree with each other to {spread}" if spread else ""
            yield (
                f"no master was heard for {self.holdover * network.medium.period_s:,.1f} s, "
                f"so clocks were in holdover{agreement}"
            )
