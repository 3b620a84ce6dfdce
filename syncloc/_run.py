"""`syncloc.run`."""

from collections.abc import Callable, Mapping
from pathlib import Path

from coordinator.execute import execute
from coordinator.network import Network
from coordinator.result import ProgressHook, Result
from coordinator.scenarios.files import ScenarioSource, dump_scenario, load_scenario
from coordinator.scenarios.keys import Scenario
from coordinator.scenarios.world import build_network
from syncloc.outputs.storage.run_folder import check_target, store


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
) -> Result:
    """Start the network of a built-in scenario, a TOML file or a dict of its keys, and score it.

    `overrides` maps keys such as "channel.loss" to values. `out` is a new folder to store the run
    in. Ctrl-C ends the run early, with a result marked `partial`.
    """
    resolved = resolve(scenario, algorithm, rounds, seed, overrides)
    return run_scenario(resolved, out, lambda network: execute(network, engine, on_progress))


def run_scenario(
    scenario: Scenario, out: str | Path | None, start: Callable[[Network], Result]
) -> Result:
    network = build_network(scenario)
    if out is not None:
        check_target(Path(out))
    result = start(network)
    if out is not None:
        store(Path(out), result, {"scenario.toml": dump_scenario(scenario)})
    return result


def resolve(
    scenario: ScenarioSource,
    algorithm: str | Path | None,
    rounds: int | None,
    seed: int | None,
    overrides: Mapping[str, object] | None,
) -> Scenario:
    flags = {"run.algorithm": algorithm, "run.rounds": rounds, "run.seed": seed}
    given = {key: value for key, value in flags.items() if value is not None}
    return load_scenario(scenario, {**(overrides or {}), **given})
