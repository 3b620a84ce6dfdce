"""`syncloc.run`, and its steps, which `syncloc coordinator` and `compose` also use."""

from collections.abc import Mapping
from contextlib import ExitStack, closing
from pathlib import Path

from coordinator.engines.outcome import ContinuousRunner
from coordinator.execute import Runner, check_engine, continuous_runner, finite_runner, play
from coordinator.referee.periods import PeriodReferee
from coordinator.result import ContinuousResult, Engine, ProgressHook, Result
from coordinator.scenarios.continuous import build_continuous
from coordinator.scenarios.files import ScenarioSource, dump_scenario, load_scenario
from coordinator.scenarios.finite import build_network
from coordinator.scenarios.keys import Scenario
from node.estimators.registry import read_sources, use_sources
from syncloc.outputs.live.emulated import ContinuousSource, FiniteSource
from syncloc.outputs.live.live_map import LiveMap, serving
from syncloc.outputs.storage.journal import Journal
from syncloc.outputs.storage.run_folder import SCENARIO_FILE, store
from syncloc.outputs.storage.writing import check_target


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
    live: str | LiveMap | None = None,
) -> Result:
    """Start the network of a built-in scenario, a TOML file or a dict of its keys, and score it.

    `overrides` maps keys such as "channel.loss" to values. `out` is a new folder to store the run
    in. Ctrl-C ends the run early, with a result marked `partial`. With a `duration` in seconds
    the run is continuous; Ctrl-C is the normal end of one that lasts `math.inf`.

    `live` is an address, "HOST:PORT", at which to serve the live map. A run that ends by itself
    then stays on show, and returns after Ctrl-C.
    """
    resolved = resolve(scenario, algorithm, rounds, seed, overrides, duration)
    engine = check_engine(engine)
    with serving(live) as live_map:
        if resolved.continuous:
            runner = continuous_runner(engine)
            return run_continuous(resolved, out, runner, engine, on_progress, live=live_map)
        return run_finite(resolved, out, finite_runner(engine), engine, on_progress, live_map)


def run_finite(
    scenario: Scenario,
    out: str | Path | None,
    runner: Runner,
    engine: Engine,
    on_progress: ProgressHook | None,
    live: LiveMap | None = None,
) -> Result:
    network = build_network(scenario)
    if out is not None:
        check_target(Path(out))
    source = FiniteSource(live, scenario, network, engine) if live else None
    result = play(network, runner, engine, on_progress, source.watch if source else None)
    if source:
        source.end(result)
    if out is not None:
        result = store(Path(out), result, {SCENARIO_FILE: dump_scenario(scenario)})
    return result


def run_continuous(
    scenario: Scenario,
    out: str | Path | None,
    runner: ContinuousRunner,
    engine: Engine,
    on_progress: ProgressHook | None,
    resume: bool = False,
    live: LiveMap | None = None,
) -> ContinuousResult:
    """With `resume`, `out` may hold an unfinished run of this scenario, which then goes on."""
    network = build_continuous(scenario)
    with ExitStack() as stack:
        if out is None:
            referee = PeriodReferee(network, engine, on_progress)
        else:
            referee = Journal(network, engine, on_progress, Path(out), dump_scenario(scenario))
            stack.enter_context(closing(referee)).claim(resume)
        source = ContinuousSource(live, scenario, referee, engine) if live else None
        result = referee.finish(runner(network, referee))
    if source:
        source.end(result)
    return result


def resolve(
    scenario: ScenarioSource,
    algorithm: str | Path | None,
    rounds: int | None,
    seed: int | None,
    overrides: Mapping[str, object] | None,
    duration: float | None,
) -> Scenario:
    """The scenario with the flags applied. An estimator's files are read now, once for the run."""
    flags = {
        "run.algorithm": algorithm,
        "run.rounds": rounds,
        "run.seed": seed,
        "run.duration_s": duration,
    }
    given = {key: value for key, value in flags.items() if value is not None}
    resolved = load_scenario(scenario, {**(overrides or {}), **given})
    use_sources(read_sources(resolved.run.algorithm))
    return resolved
