"""An algorithm's error against its cost, round by round and pooled over networks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Self

import numpy as np
from matplotlib.figure import Figure

import syncloc
from coordinator.result import Result
from protocol.arrays import Floats, Ints
from syncloc.outputs.report.style import COLOURS, MUTED, plain_log_ticks, styled


@dataclass(frozen=True)
class Curve:
    """A row for each round, from the end of the timing exchange. Costs are sums for one node."""

    rounds: Ints  # with those of the timing exchange
    rmse_m: Floats
    median_m: Floats  # of the networks' own RMSEs, which one failed network cannot move
    air_bytes: Floats
    airtime_ms: Floats
    bound_m: float

    @classmethod
    def of(cls, results: Sequence[Result]) -> Self:
        """Squares are pooled. A network that has fallen silent keeps its last error and cost."""
        length = max(len(result.history) for result in results)
        rows = np.array([[_row(result, place) for place in range(length)] for result in results])
        square_m2, air_bytes, airtime_s = rows.mean(axis=0).T
        median_m = np.median(np.sqrt(rows[..., 0]), axis=0)
        bounds_m = np.array([it.score and it.score.position_bound_m for it in results], float)
        rounds = results[0].timing_rounds + np.arange(length)
        bound_m = float(np.sqrt(np.mean(bounds_m**2)))
        return cls(rounds, np.sqrt(square_m2), median_m, air_bytes, 1e3 * airtime_s, bound_m)

    def reaches(self, level: float) -> int | None:
        """The first row within `level` times the bound."""
        within = np.flatnonzero(self.rmse_m <= level * self.bound_m)
        return int(within[0]) if len(within) else None


def _row(result: Result, place: int) -> tuple[float, float, float]:
    row, nodes = result.history[min(place, len(result.history) - 1)], len(result.nodes)
    assert row.position_rmse_m is not None and row.airtime_s is not None
    return row.position_rmse_m**2, row.air_bytes / nodes, row.airtime_s / nodes


def pooled(scenario: str, algorithm: str, keys: Mapping[str, object], seeds: range) -> Curve:
    run = partial(syncloc.run, scenario, algorithm=algorithm, engine="simulation", overrides=keys)
    return Curve.of([run(seed=seed) for seed in seeds])


def draw(cases: Mapping[str, Mapping[str, Curve]], path: Path) -> None:
    """A panel for each case. A curve that a few networks spoil has its median beside it."""
    names = list(dict.fromkeys(name for curves in cases.values() for name in curves))
    with styled():
        figure = Figure((11, 4.1), layout="constrained")
        panels = figure.subplots(1, len(cases), sharex=True, squeeze=False)[0]
        for axes, (title, curves) in zip(panels, cases.items(), strict=True):
            for name, curve in curves.items():
                place = names.index(name)
                style = {"color": COLOURS[place], "zorder": 20 - place}
                width = 1.4 if place else 2.4
                axes.loglog(curve.airtime_ms, curve.rmse_m, lw=width, label=name, **style)
                axes.plot(curve.airtime_ms[-1], curve.rmse_m[-1], "o", ms=6, mec="white", **style)
                if curve.rmse_m[-1] > 2 * curve.median_m[-1]:
                    axes.plot(curve.airtime_ms, curve.median_m, ls=":", lw=1.4, **style)
            axes.plot([], [], color=MUTED, ls=":", label="median network")
            axes.axhline(curve.bound_m, color=MUTED, ls="--", lw=1, label="Cramér-Rao bound")
            axes.set(title=title, xlabel="airtime per node on a DW1000 (ms)")
            plain_log_ticks(axes.xaxis, 1e3)
            plain_log_ticks(axes.yaxis, axes.get_ylim()[1] / axes.get_ylim()[0])
        panels[0].set_ylabel("position RMSE (m)")
        handles, labels = max(
            (it.get_legend_handles_labels() for it in panels), key=lambda it: len(it[1])
        )
        figure.legend(
            handles, labels, loc="outside lower center", ncols=len(labels), columnspacing=1.2
        )
        figure.savefig(path, dpi=150)
