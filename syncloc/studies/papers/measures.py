"""Numbers pooled over a case's networks, with bootstrap intervals over the networks."""

from collections import defaultdict
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr, stdtrit

from protocol.arrays import Floats, Records
from syncloc.studies.papers.study import Quantity
from syncloc.studies.sweeps.grid import Case
from syncloc.studies.sweeps.store import TRIALS, Store
from syncloc.studies.sweeps.trial import DETAILS, FIGURES

RESAMPLES = 1000
_TEXT = ("id", "status")
_POOLS: dict[str, Callable[..., Any]] = {"mean": np.mean, "median": np.median, "max": np.max}


@dataclass(frozen=True)
class Estimate:
    value: float
    interval: tuple[float, float] | None  # 95%; none from a single network
    networks: int


class Tables:
    """The numbers that a store holds of some trials. An empty cell is NaN."""

    def __init__(self, store: Store, ids: Collection[str]) -> None:
        self._tables: dict[str, dict[str, Records]] = {}
        for table, columns in {TRIALS: FIGURES, **DETAILS}.items():
            names = [name for name in columns if name not in _TEXT]
            rows = defaultdict(list)
            for row in store.rows(table):
                if row["trial"] in ids:
                    rows[row["trial"]].append(tuple(float(row[name] or "nan") for name in names))
            dtype = [(name, float) for name in names]
            self._tables[table] = {id_: np.array(own, dtype) for id_, own in rows.items()}

    def column(self, case: Case, name: str) -> Floats:
        return np.array([self._tables[TRIALS][trial.id][name][0] for trial in case.trials])

    def curves(self, case: Case, name: str) -> Floats:
        """(networks, rounds + 1), from round 0. A run that has ended keeps its last value."""
        histories = [self._tables["history"][trial.id] for trial in case.trials]
        rounds = np.arange(max(history["round"][-1] for history in histories) + 1)
        return np.array(
            [rows[name][np.searchsorted(rows["round"], rounds, "right") - 1] for rows in histories]
        )

    def agents(self, case: Case, step: int) -> Records:
        """(networks, agents)"""
        tables = [self._tables["agents"][trial.id] for trial in case.trials]
        return np.array([rows[rows["step"] == step] for rows in tables])

    def samples(self, case: Case, quantity: Quantity) -> Floats:
        """A row for each network: its value, or its whole curve if that is to settle."""
        name = quantity.measure
        if quantity.settled or quantity.round is not None:
            curves = self.curves(case, name)
            last = curves.shape[1] - 1
            return curves if quantity.round is None else curves[:, min(quantity.round, last)]
        if name == "outage":
            values = np.mean(self.agents(case, quantity.step)["error_m"] > quantity.beyond_m, 1)
        elif name == "neighbours":
            low, high = quantity.between
            counts = self.agents(case, quantity.step)[name]
            values = np.sum((low <= counts) & (counts <= high), axis=1)
        else:
            values = self.column(case, name)
        samples: Floats = values / (self.column(case, quantity.per) if quantity.per else 1.0)
        return samples


def pool(samples: Floats, measure: str, how: str = "mean") -> Floats:
    """Over the first axis. Errors and their bounds are pooled as squares."""
    power = 2 if "_rmse_" in measure or "_bound_" in measure else 1
    pooled: Floats = _POOLS[how](samples**power, axis=0) ** (1 / power)
    return pooled


def settling_round(curve: Floats, within: float) -> int:
    unsettled = np.flatnonzero(abs(curve - curve[-1]) > within * curve[-1])
    return int(unsettled[-1]) + 1 if len(unsettled) else 0


def estimate(*parts: tuple[Quantity, Floats]) -> Estimate:
    """One quantity from its samples, or the ratio of two on the networks that they share."""
    networks = min(len(samples) for _, samples in parts)

    def value(rows: Any) -> float:
        figures = []
        for quantity, samples in parts:
            pooled = pool(samples[rows], quantity.measure, quantity.pool)
            figure = settling_round(pooled, quantity.within) if quantity.settled else pooled
            figures.append(np.float64(figure))
        with np.errstate(divide="ignore", invalid="ignore"):
            return float(figures[0] / figures[1] if len(figures) > 1 else figures[0])

    whole = value(np.arange(networks))
    if networks < 2:
        return Estimate(whole, None, networks)
    draws = np.random.default_rng(0).integers(networks, size=(RESAMPLES, networks))
    # Plain percentiles are too narrow for few networks: widen them as Student's t would.
    # tail = Φ(−√(n / (n − 1)) · t(n − 1, 0.975))
    tail = ndtr(-np.sqrt(networks / (networks - 1)) * stdtrit(networks - 1, 0.975))
    ends = np.quantile([value(rows) for rows in draws], [tail, 1 - tail], method="nearest")
    finite = np.isfinite(ends).all()
    return Estimate(whole, (float(ends[0]), float(ends[1])) if finite else None, networks)
