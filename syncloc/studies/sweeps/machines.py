"""Where trials run: on the cores of this machine, or on a cluster."""

import os
from collections.abc import Generator, Sequence
from dataclasses import dataclass

from protocol.errors import InputError
from syncloc.studies.sweeps.cluster import run_on_cluster
from syncloc.studies.sweeps.pool import run_on_cores
from syncloc.studies.sweeps.trial import Record, Trial

MAX_WORKERS = 400


@dataclass(frozen=True)
class Machines:
    workers: int | None = None
    scheduler: str | None = None

    def __post_init__(self) -> None:
        if self.workers is not None and self.scheduler is not None:
            raise InputError("--workers is for this machine, so it cannot go with --scheduler")
        if self.scheduler is not None and not self.scheduler.strip():
            raise InputError("--scheduler: expected an address, such as tcp://HOST:8786")
        if self.workers is not None and not 1 <= self.workers <= MAX_WORKERS:
            raise InputError(f"--workers: must be 1 to {MAX_WORKERS}, not {self.workers}")

    def run(self, trials: Sequence[Trial]) -> Generator[tuple[Trial, Record], None, None]:
        if self.scheduler:
            if trials:
                yield from run_on_cluster(trials, self.scheduler)
            return
        simulated = [trial for trial in trials if trial.engine == "simulation"]
        yield from run_on_cores(simulated, self.workers or min(_cores(), MAX_WORKERS))
        # One network of node processes already fills the cores.
        networked = [trial for trial in trials if trial.engine != "simulation"]
        yield from run_on_cores(networked, self.workers or 1)


def _cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
