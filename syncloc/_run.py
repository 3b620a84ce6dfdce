"""`syncloc.run`."""

from collections.abc import Callable, Mapping
from contextlib import closing
from pathlib import Path

from coordinator.engines.outcome import ContinuousRunner
from coordinator.execute import check_engine, continuous_runner, execute
from coordinator.network import Network
from coordinator.referee.periods import PeriodReferee
from coordinator.result import ContinuousResult, Engine, ProgressHook, Result
from coordinator.scenarios.continuous import build_continuous
from coordinator.scenarios.files import ScenarioSource, dump_scenario, load_scenario
from coordinator.scenarios.keys import Scenario
from coordinator.scenarios.world import build_network
from syncloc.outputs.storage.journal import Journal
from syncloc.outputs.storage.run_folder import SCENARIO_FILE, check_target, store


def run(
    scenario: ScenarioSource,
    *,
    algorithm: str | Path | None = None,
    engine: str = "processes",
    rounds: int | None = None,
    seed: int | None = None,
    overrides: Mapping[str, object] | None = None,
    out: str | Path | None = None,
    on_progress: ProgressHook | None = None,
    duration: float | None = None,
) -> Result:
    """Start the network of a built-in scenario, a TOML file or a dict of its keys, and score it.

    `overrides` maps keys such as "channel.loss" to values. `out` is a new folder to store the run
    in. Ctrl-C ends the run early, with a result marked `partial`. With a `duration` in seconds
    the run is continuous; Ctrl-C is the normal end of one that lasts `math.inf`.
    """
    resolved = resolve(scenario, algorithm, rounds, seed, overrides, duration)
    if resolved.continuous:
        checked = check_engine(engine)
        return run_continuous(resolved, out, continuous_runner(checked), checked, on_progress)
    return run_scenario(resolved, out, lambda network: execute(network, engine, on_progress))


def run_scenario(
    scenario: Scenario, out: str | Path | None, start: Callable[[Network], Result]
) -> Result:
    network = build_network(scenario)
    if out is not None:
        check_target(Path(out))
    result = start(network)
    if out is not None:
        store(Path(out), result, {SCENARIO_FILE: dump_scenario(scenario)})
    return result


def run_continuous(
    scenario: Scenario,
    out: str | Path | None,
    runner: ContinuousRunner,
    engine: Engine,
    on_progress: ProgressHook | None,
    resume: bool = False,
) -> ContinuousResult:
    """With `resume`, `out` may hold an unfinished run of this scenario, which then goes on."""
    network = build_continuous(scenario)
    if out is None:
        referee = PeriodReferee(network, engine, on_progress)
        return referee.result(runner(network, referee))
    journal = Journal(network, engine, on_progress, Path(out), dump_scenario(scenario))
    with closing(journal):
        journal.claim(resume)
        return journal.finish(runner(network, journal))


def resolve(
    scenario: ScenarioSource,
    algorithm: str | Path | None,
    rounds: int | None,
    seed: int | None,
    overrides: Mapping[str, object] | None,
    duration: float | None = None,
) -> Scenario:
    flags = {
        "run.algorithm": algorithm,
        "run.rounds": rounds,
        "run.seed": seed,
        "run.duration_s": duration,
    }
    given = {key: value for key, value in flags.items() if value is not None}
    return load_scenario(scenario, {**(overrides or {}), **given})
