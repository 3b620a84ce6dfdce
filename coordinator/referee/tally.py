"""The running sums of a continuous run: all that its score and its warnings need."""

from typing import Self

import numpy as np
from pydantic import BaseModel, ConfigDict

from coordinator.network import ContinuousNetwork
from coordinator.phrases import WALL_WARNING, named, seconds
from coordinator.referee.scoring import OUTAGE_M, Errors
from coordinator.result import SETTLING_S, PeriodProgress, Score
from node.estimates import Status
from protocol.arrays import Bools, Floats, Records
from protocol.instants import PPM

MAX_GAPS = 1000  # listed; later ones are only counted
LEAST_JUDGED, LEAST_COVERAGE = 200, 0.6  # estimates, and the share of them inside their ellipses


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

    def add(
        self,
        network: ContinuousNetwork,
        progress: PeriodProgress,
        estimates: Records,
        errors: Errors,
        inside: Floats,
    ) -> None:
        period, status = progress.round, estimates["status"]
        if period > self.period + 1:
            self.missing += period - self.period - 1
            self.gaps = [*self.gaps, (self.period + 1, period - 1)][:MAX_GAPS]
        self.period = period
        self.ever_located = ((status == Status.LOCATED) | self.ever_located).tolist()
        if progress.time_s < SETTLING_S:
            return
        if (lost := status == Status.LOST).any():
            down = network.medium.down(network.nodes.number, period)
            self.down = ((lost & down) + np.array(self.down)).tolist()
            self.silent = ((lost & ~down) + np.array(self.silent)).tolist()
        self.holdover += not estimates["neighbours"][network.nodes.master].any()
        distance_m = errors.distance_m
        terms = {
            "position_rmse_m": distance_m**2,
            "horizontal_rmse_m": (errors.position_m[:, :2] ** 2).sum(axis=1),
            "outage_1m": np.where(np.isnan(distance_m), np.nan, distance_m > OUTAGE_M),
            "coverage_95": inside,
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

    def warnings(
        self, network: ContinuousNetwork, progress: PeriodProgress, estimates: Records
    ) -> list[str]:
        """`progress` and `estimates` are the latest."""

        def ids(chosen: Bools) -> str:
            return named(network.ids[number] for number in np.flatnonzero(chosen))

        def counted(periods: list[int]) -> str:
            return named(
                f"{id_} ({it:,})" for id_, it in zip(network.ids, periods, strict=True) if it
            )

        found = []
        if not self.sums:
            found.append(f"no score: it counts from {SETTLING_S:g} s in, and the run ended before")
        if self.missing:
            spans = named(f"{first:,} to {last:,}" for first, last in self.gaps)
            found.append(f"{self.missing:,} periods are missing, and are not scored: {spans}")
        if any(self.down):
            found.append(f"periods switched off by a fault are not scored: {counted(self.down)}")
        if any(self.silent):
            found.append(f"periods without a report are not scored: {counted(self.silent)}")
        if network.settings.queued:
            found.append(WALL_WARNING)
        elif self.period and (never := ids(~np.array(self.ever_located) & ~network.nodes.anchor)):
            found.append(f"never located: {never}")
        inside, located = self.sums.get("coverage_95", (0.0, 0))
        if located >= LEAST_JUDGED and inside < LEAST_COVERAGE * located:
            found.append(
                f"the 95% ellipses held only {inside / located:.0%} of located agents, so links "
                "have errors that the nodes do not allow for; for a delay, set prior.calibrate"
            )
        if network.medium.ranging:
            return found
        if untimed := ids(np.isnan(estimates["offset_s"]) & (estimates["status"] != Status.LOST)):
            found.append(f"without reference time at the end: {untimed}")
        if self.holdover and not network.nodes.master.all():
            spread = "" if untimed else seconds(progress.clock_spread_s)
            agreement = f"; at the end they agree with each other to {spread}" if spread else ""
            found.append(
                f"no master was heard for {self.holdover * network.medium.period_s:,.1f} s, "
                f"so clocks were in holdover{agreement}"
            )
        return found
