"""Run a network on an engine, and score it."""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import cast, get_args

from coordinator.engines.continuous import simulate_continuous
from coordinator.engines.outcome import ContinuousRunner, Outcome, Snapshot, Watcher
from coordinator.engines.simulation import simulate
from coordinator.network import Network
from coordinator.referee.rounds import Referee
from coordinator.result import Engine, ProgressHook, Result
from node.estimates import Status
from protocol.errors import InputError

Runner = Callable[[Network, Watcher], Outcome]


def check_engine(name: str) -> Engine:
    if name not in get_args(Engine):
        raise InputError(f"unknown engine {name!r}; choose processes or simulation")
    return cast(Engine, name)


def execute(network: Network, engine: str, on_progress: ProgressHook | None = None) -> Result:
    checked = check_engine(engine)
    return play(network, finite_runner(checked), checked, on_progress)


def finite_runner(engine: Engine) -> Runner:
    if engine == "processes":
        from coordinator.engines.processes.launcher import run_locally

        return run_locally
    return simulate


def continuous_runner(engine: Engine) -> ContinuousRunner:
    if engine == "processes":
        from coordinator.engines.processes.launcher import run_locally

        return run_locally
    return simulate_continuous


def play(
    network: Network,
    runner: Runner,
    engine: Engine,
    on_progress: ProgressHook | None,
    on_round: Watcher | None = None,
) -> Result:
    referee = Referee(network, on_progress)

    def watch(snapshot: Snapshot) -> None:
        referee.watch(snapshot)
        if on_round:
            on_round(snapshot)

    outcome = runner(network, watch)
    if network.plan.algorithm == "central" and not outcome.partial:
        from coordinator.central.solver import solve_centrally

        estimates = solve_centrally(network.plan, outcome.measurements)
        estimates["status"][referee.estimates["status"] == Status.LOST] = Status.LOST
        referee.amend(estimates)
    with _garbage_collection_paused():
        return referee.result(engine, outcome)


@contextmanager
def _garbage_collection_paused() -> Iterator[None]:
    """A large result has no cycles, and searching it for them takes as long as building it."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()
