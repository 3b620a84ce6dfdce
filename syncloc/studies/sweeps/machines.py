"""Where trials run: on the cores of this machine, or on a cluster."""

from collections.abc import Generator, Sequence
from dataclasses import dataclass

from protocol.errors import InputError
from syncloc.studies.sweeps.cluster import run_on_cluster
from syncloc.studies.sweeps.pool import count_workers, run_on_cores
from syncloc.studies.sweeps.trial import Record, Trial


@dataclass(frozen=True)
class Machines:
    workers: int | None = None
    scheduler: str | None = None

    def __post_init__(self) -> None:
        if self.workers is not None and self.scheduler is not None:
            raise InputError("--workers is for this machine, so it cannot go with --scheduler")
        if self.scheduler is not None and not self.scheduler.strip():
            raise InputError("--scheduler: expected an address, such as tcp://HOST:8786")
        count_workers(self.workers)

    def run(self, trials: Sequence[Trial]) -> Generator[tuple[Trial, Record], None, None]:
        if self.scheduler:
            if trials:
                yield from run_on_cluster(trials, self.scheduler)
            return
        simulated = [trial for trial in trials if trial.engine == "simulation"]
        yield from run_on_cores(simulated, count_workers(self.workers))
        # One network of node processes already fills the cores.
        networked = [trial for trial in trials if trial.engine != "simulation"]
        yield from run_on_cores(networked, self.workers or 1)
