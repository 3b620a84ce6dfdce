"""Run trials on a Dask cluster, whose scheduler gives a dead worker's trials to the others."""

import itertools
import logging
import queue
import secrets
import threading
import time
from collections.abc import Generator, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from protocol.errors import InputError, RunError
from syncloc.studies.sweeps.pool import Worker
from syncloc.studies.sweeps.store import RESUME_HINT
from syncloc.studies.sweeps.trial import Record, Trial

CONNECT_TIMEOUT_S = 10.0
POLL_S = 1.0
NO_WORKERS_S = 300.0
MAX_IN_FLIGHT = 2000  # trials at the scheduler
_thread = threading.local()  # of a Dask worker


def run_on_cluster(
    trials: Sequence[Trial], address: str
) -> Generator[tuple[Trial, Record], None, None]:
    """Each trial with its record, as they finish."""
    sweep_id, abandoned = secrets.token_hex(8), []
    with _connect(address) as client:
        for trial, record in _submit(client, address, sweep_id, trials, MAX_IN_FLIGHT):
            if record:
                yield trial, record
            else:
                abandoned.append(trial)
        # Dask blames every task that a dead worker was given, so these get a turn alone.
        for trial, record in _submit(client, address, sweep_id, abandoned, 1):
            yield trial, record or Record.failure("its Dask worker died again and again")


def _run_in_subprocess(trial: Trial, sweep_id: str) -> Record:
    """On a Dask worker, in a process that is new for each sweep.

    A Dask worker outlives sweeps, with any code that it has imported. And it survives this way
    when a trial crashes.
    """
    if getattr(_thread, "sweep_id", None) != sweep_id:
        if hasattr(_thread, "worker"):
            _thread.worker.reap()
        _thread.sweep_id, _thread.worker = sweep_id, Worker()
    record: Record = _thread.worker.run(trial)
    return record


def _submit(
    client: Any, address: str, sweep_id: str, trials: Sequence[Trial], at_once: int
) -> Iterator[tuple[Trial, Record | None]]:
    """A trial has no record if Dask gave it up, after the deaths of several workers."""
    running: dict[Any, Trial] = {}  # by future
    finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
    waiting, had_workers_s = iter(trials), time.monotonic()
    while True:
        with _as_run_error(address):
            for trial in itertools.islice(waiting, at_once - len(running)):
                future = client.submit(
                    _run_in_subprocess, trial, sweep_id, pure=False, priority=-trial.seed
                )
                running[future] = trial
                future.add_done_callback(finished.put)
            if not running:
                return
            arrived = _next_record(finished)
            if arrived or client.nthreads():
                had_workers_s = time.monotonic()
        if arrived:
            future, record = arrived
            yield running.pop(future), record
        elif time.monotonic() > had_workers_s + NO_WORKERS_S:
            raise RunError(f"{address} has had no workers for {NO_WORKERS_S:.0f} s; {RESUME_HINT}")


def _connect(address: str) -> Any:
    try:
        from distributed import Client
        from distributed.comm import get_address_host_port
    except ImportError:
        raise InputError("--scheduler needs Dask: pip install 'syncloc[dask]'") from None
    for name in ("distributed", "distributed.client"):  # they log tracebacks
        logging.getLogger(name).setLevel(logging.CRITICAL)
    try:  # first, because a client that was given a bad address hangs as it closes
        valid = 0 < get_address_host_port(address)[1] < 2**16
    except (ValueError, NotImplementedError):
        valid = False
    if not valid:
        raise InputError(f"--scheduler {address!r}: expected an address, such as tcp://HOST:8786")
    try:
        return Client(address, timeout=CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, RuntimeError, TypeError) as error:
        raise RunError(f"no Dask scheduler answers at {address}: {error}") from error


def _next_record(finished: "queue.SimpleQueue[Any]") -> tuple[Any, Record | None] | None:
    from distributed import KilledWorker

    try:
        future = finished.get(timeout=POLL_S)
        return future, future.result(CONNECT_TIMEOUT_S)
    except queue.Empty:
        return None
    except TimeoutError:  # the record died with its worker just now, and is being computed again
        future.add_done_callback(finished.put)
        return None
    except KilledWorker:
        return future, None


@contextmanager
def _as_run_error(address: str) -> Iterator[None]:
    """A trial's own errors are in its record. Dask has no one type for those of the cluster."""
    try:
        yield
    except Exception as error:
        cause = f"{type(error).__name__}: {error}".splitlines()[0]
        raise RunError(
            f"the cluster at {address} went away, or lacks this version of syncloc "
            f"({cause:.200}); {RESUME_HINT}"
        ) from error
