"""Run trials in loky's worker processes on this machine, and leave none of them behind."""

import itertools
import multiprocessing
import re
from collections.abc import Generator, Iterable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import closing

from loky import BrokenProcessPool, ProcessPoolExecutor

from coordinator.engines.processes.children import allow_open_files, node_environment
from syncloc.studies.sweeps.trial import Record, Trial, run_trial
from syncloc.studies.sweeps.worker_setup import set_up_worker

MAX_ATTEMPTS = 3  # of a trial whose worker dies
FILES_PER_WORKER = 16  # loky's pipes, and its semaphores, which macOS counts too


def run_on_cores(
    trials: Sequence[Trial], workers: int
) -> Generator[tuple[Trial, Record], None, None]:
    """Each trial with its record, as they finish."""
    workers = min(workers, len(trials))
    allow_open_files(FILES_PER_WORKER * workers, f"{workers} workers", "give fewer --workers")
    with closing(Pool(workers)) as pool:
        yield from pool.run(trials)


class Pool:
    """When a process dies, loky fails every task of its executor. So each executor has only one."""

    def __init__(self, workers: int) -> None:
        self._workers = workers
        self._idle: list[ProcessPoolExecutor] = []
        self._running: dict[Future[Record], tuple[ProcessPoolExecutor, Trial, int]] = {}
        # Nothing is sent. Workers see the pipe close when this process ends, even if it is killed.
        self._parent_sentinel, self._held_open = multiprocessing.Pipe(duplex=False)

    def run(self, trials: Iterable[Trial]) -> Generator[tuple[Trial, Record], None, None]:
        waiting = iter(trials)
        for trial in itertools.islice(waiting, self._workers):
            self._submit(trial, attempt=1)
        while self._running:
            future = wait(self._running, return_when=FIRST_COMPLETED).done.pop()
            executor, trial, attempt = self._running.pop(future)
            try:
                record = future.result()
            except BrokenProcessPool as error:
                executor.shutdown()
                if attempt < MAX_ATTEMPTS:
                    self._submit(trial, attempt + 1)
                    continue
                record = _record_of_deaths(error)
            else:
                self._idle.append(executor)
            if following := next(waiting, None):
                self._submit(following, attempt=1)
            yield trial, record

    def close(self) -> None:
        busy = [executor for executor, _, _ in self._running.values()]
        for executor in self._idle + busy:
            executor.shutdown(kill_workers=True)
        self._parent_sentinel.close()
        self._held_open.close()

    def _submit(self, trial: Trial, attempt: int) -> None:
        executor = self._idle.pop() if self._idle else self._new_executor()
        try:
            future = executor.submit(run_trial, trial)
        except BrokenProcessPool:  # it died while idle, which a new executor cannot have done
            executor.shutdown()
            self._submit(trial, attempt)
        else:
            self._running[future] = executor, trial, attempt

    def _new_executor(self) -> ProcessPoolExecutor:
        # With a safe path, a user's `random.py` in the working folder cannot stop a worker's start.
        environment = node_environment() | {"PYTHONSAFEPATH": "1"}
        return ProcessPoolExecutor(
            1, initializer=set_up_worker, initargs=(self._parent_sentinel,), env=environment
        )


def _record_of_deaths(error: BrokenProcessPool) -> Record:
    """loky gives the exit status only in its message, as in {EXIT(7)}, and not on Windows."""
    status = re.search(r"\((-?\d+)\)}", str(error))
    last = f", last with status {status[1]}" if status else ""
    return Record.failure(f"its worker died {MAX_ATTEMPTS} times{last}")
