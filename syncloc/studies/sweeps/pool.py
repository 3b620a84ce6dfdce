"""Run trials in new processes on this machine, and leave none of them behind.

Each worker has pipes of its own, which close when either end dies. The pools of libraries do not
serve: loky's waits for ever if a worker is killed while it sends a large record, and
pebble's if one exits with status 0.
"""

import contextlib
import itertools
import os
import pickle
import subprocess
import threading
from collections.abc import Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait

from coordinator.engines.processes.children import allow_open_files, start_module
from protocol.errors import InputError
from syncloc.studies.sweeps.trial import Record, Trial

MAX_ATTEMPTS = 3  # of a trial whose worker dies
MAX_WORKERS = 400
WORKER = "syncloc.studies.sweeps.worker"


def count_workers(asked: int | None) -> int:
    if asked is not None and not 1 <= asked <= MAX_WORKERS:
        raise InputError(f"--workers: must be 1 to {MAX_WORKERS}, not {asked}")
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return asked or min(cores or 1, MAX_WORKERS)


def run_on_cores(
    trials: Sequence[Trial], count: int
) -> Generator[tuple[Trial, Record], None, None]:
    """Each trial with its record, as they finish. A thread waits on each worker."""
    workers, waiting = [Worker() for _ in range(min(count, len(trials)))], iter(trials)
    allow_open_files(2 * len(workers), f"{len(workers)} workers", "give fewer --workers")
    with ThreadPoolExecutor(count) as threads:
        try:
            running = {
                threads.submit(worker.run, trial): (worker, trial)
                for worker, trial in zip(workers, waiting, strict=False)
            }
            while running:
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    worker, finished = running.pop(future)
                    for trial in itertools.islice(waiting, 1):
                        running[threads.submit(worker.run, trial)] = worker, trial
                    yield finished, future.result()
        finally:
            for worker in workers:
                worker.kill()
            threads.shutdown()
            for worker in workers:
                worker.reap()


class Worker:
    """A process that runs one trial at a time, so that its death is that trial's alone."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        self._killed = False
        self._lock = threading.Lock()  # so that no process starts after `kill`

    def run(self, trial: Trial) -> Record:
        status = None
        for _ in range(MAX_ATTEMPTS):
            with self._lock:
                if self._killed:
                    break
                process = self._process = self._process or start_module(WORKER, [], subprocess.PIPE)
            assert process.stdin and process.stdout
            try:
                pickle.dump(trial, process.stdin)
                process.stdin.flush()
                record: Record = pickle.load(process.stdout)
            except (OSError, EOFError, pickle.UnpicklingError):
                status = self.reap()
            else:
                return record
        return Record.failure(f"its worker died {MAX_ATTEMPTS} times, last with status {status}")

    def kill(self) -> None:
        with self._lock:
            self._killed = True
            if self._process:
                self._process.kill()

    def reap(self) -> int | None:
        with self._lock:
            process, self._process = self._process, None
        if process is None:
            return None
        with contextlib.suppress(OSError), process:  # closes the pipes, which ends the worker
            pass
        return process.wait()
