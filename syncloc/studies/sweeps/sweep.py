"""Run the trials that a store lacks, and sum up what it holds."""

from collections.abc import Callable, Iterable
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from coordinator.referee.scoring import rms
from coordinator.result import RADIO_FIGURES
from protocol.errors import RunError
from syncloc.studies.sweeps.grid import Case, Grid
from syncloc.studies.sweeps.machines import Machines
from syncloc.studies.sweeps.store import TRIALS, Cells, Store, open_store
from syncloc.studies.sweeps.trial import Trial

TrialProgress = Callable[[int, int], None]  # called with the trials that are done, and the total


@dataclass(frozen=True)
class Summary:
    """Of one case. Squared errors are pooled over the trials that gave a result."""

    case: Case
    errors: list[str]  # of the trials that failed
    position_rmse_m: float | None
    clock_rmse_s: float | None
    air_bytes_per_node: float | None
    # Means, with a radio profile
    airtime_s_per_node: float | None
    channel_load: float | None
    collisions_per_node: float | None

    def as_dict(self) -> dict[str, object]:
        return {
            "algorithm": self.case.algorithm,
            "keys": self.case.point,
            "trials": len(self.case.trials),
            "failed": len(self.errors),
            "position_rmse_m": self.position_rmse_m,
            "clock_rmse_s": self.clock_rmse_s,
            "air_bytes_per_node": self.air_bytes_per_node,
            "airtime_s_per_node": self.airtime_s_per_node,
            "channel_load": self.channel_load,
            "collisions_per_node": self.collisions_per_node,
        }


def sweep(
    grid: Grid, folder: Path, machines: Machines, on_progress: TrialProgress
) -> list[Summary]:
    cases = grid.cases()
    trials = [trial for case in cases for trial in case.trials]
    with open_store(folder, list(grid.vary), grid.details, {t.id for t in trials}) as store:
        complete(store, trials, machines, on_progress)
        store.arrange(trial.id for trial in trials)
        wanted = ("error", "position_rmse_m", "clock_rmse_s", "air_bytes", "nodes", *RADIO_FIGURES)
        rows = {row["trial"]: {key: row[key] for key in wanted} for row in store.rows(TRIALS)}
    return [_summarise(case, [rows[trial.id] for trial in case.trials]) for case in cases]


def complete(
    store: Store, trials: Iterable[Trial], machines: Machines, on_progress: TrialProgress
) -> None:
    distinct = {trial.id: trial for trial in trials}
    # Seed by seed, so that an unfinished sweep has a sample of every case.
    missing = sorted(
        (trial for id_, trial in distinct.items() if id_ not in store.errors),
        key=lambda trial: trial.seed,
    )
    done = len(distinct) - len(missing)
    try:
        on_progress(done, len(distinct))
        with closing(machines.run(missing)) as finished:
            for trial, record in finished:
                store.add(trial, record)
                done += 1
                on_progress(done, len(distinct))
    except KeyboardInterrupt:
        raise RunError(
            f"interrupted with {done:,} of {len(distinct):,} trials kept in {store.folder}; "
            "the same command resumes"
        ) from None


def _summarise(case: Case, rows: list[Cells]) -> Summary:
    good = [row for row in rows if not row["error"]]

    def column(name: str) -> np.ndarray:
        return np.array([float(row[name] or "nan") for row in good])

    return Summary(
        case,
        [row["error"] for row in rows if row["error"]],
        rms(column("position_rmse_m")),
        rms(column("clock_rmse_s")),
        _mean(column("air_bytes") / column("nodes")),
        _mean(column("airtime_s") / column("nodes")),
        _mean(column("channel_load")),
        _mean(column("collisions") / column("nodes")),
    )


def _mean(values: np.ndarray) -> float | None:
    return None if np.isnan(values).all() else float(np.nanmean(values))
