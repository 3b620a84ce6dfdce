"""Scenarios that cannot run are refused at once, by name."""

import math
import tomllib

import pytest

from coordinator.scenarios.continuous import build_continuous
from coordinator.scenarios.files import dump_scenario, load_scenario, parse_assignment
from protocol.errors import InputError
from syncloc.studies.sweeps.grid import Grid
from tests.helpers import network_of, simulated

MOVE = {"kind": "move", "nodes": ["a1"], "by_m": [1, 0]}


@pytest.mark.parametrize(
    ("name", "overrides", "message"),
    [
        ("swarm50", {"run.algorithm": "spawn"}, "run.algorithm: .*need fixed links"),
        ("swarm50", {"run.rounds": 5}, "run.rounds: cannot be set in a continuous run"),
        ("swarm50", {"mobility.steps": 5}, "mobility.steps: .*mobility.speed_m_per_s"),
        ("swarm50", {"timing": "wall", "exchange.kind": "range"}, "wall timing cannot range"),
        ("swarm50", {"exchange.spacing_s": 1e-5}, "spacing_s: must be at least"),
        ("swarm50", {"run.duration_s": math.nan}, "duration_s: must be greater than 0"),
        ("swarm50", {"run.duration_s": -math.inf}, "duration_s: must be greater than 0"),
        ("swarm50", {"run.duration_s": 1e300}, "duration_s: must be at most .* or inf"),
        ("swarm50", {"faults": [MOVE | {"by_m": [1, 0, 0]}]}, r"faults\[1\].by_m: needs 2"),
        ("swarm50", {"links": [{"between": ["a1", "a1"]}]}, "have no link"),
        ("small", {"mobility.speed_m_per_s": 1}, "speed_m_per_s: needs a continuous run"),
        ("small", {"faults": [MOVE]}, "a move fault needs a continuous run"),
        ("small", {"faults": [{"kind": "loss", "at": 10_001}]}, "at: must be at most 10000"),
        ("small", {"network.agents": 300, "exchange.count": 1000}, "the limit is 20,000,000"),
        ("small", {"network.agents": 60_000, "mobility.steps": 1000}, "limit of 2,000,000"),
    ],
)
def test_keys_that_cannot_run(name, overrides, message):
    with pytest.raises(InputError, match=message):
        network_of(name, **overrides)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("a." * 30_000 + "a = 1", "more than 64 parts"),
        ('"a" . ' * 10_000 + "a = 1", "more than 64 parts"),
        ("run.seed = " + "9" * 5000, "more than 1,000 digits"),
        ("run.seed = 0x" + "f" * 5000, "more than 1,000 digits"),
    ],
    ids=["key", "quoted key", "decimal", "hexadecimal"],
)
def test_toml_beyond_the_parsers_means(tmp_path, line, message):
    path = tmp_path / "big.toml"
    path.write_text(f"\n{line}\n")
    with pytest.raises(InputError, match=f"big.toml: line 2: .*{message}"):
        load_scenario(path)
    with pytest.raises(InputError, match=message):
        load_scenario("small", dict([parse_assignment(line)]))


@pytest.mark.parametrize("duration_s", [None, 1.0])
def test_a_simulation_refuses_wall_timing(duration_s):
    with pytest.raises(InputError, match="wall timing needs real sockets"):
        simulated("small", {"timing": "wall"}, duration=duration_s)


def test_an_endless_duration_can_be_set_and_stored_but_not_swept():
    scenario = load_scenario("swarm50", dict([parse_assignment("run.duration_s=inf")]))
    assert load_scenario(tomllib.loads(dump_scenario(scenario))) == scenario
    assert build_continuous(scenario).periods is None
    with pytest.raises(InputError, match="a trial must end"):
        Grid("warehouse").cases()


@pytest.mark.parametrize("rounds", [10, 1000])
def test_the_motion_prior_is_one_step_whatever_the_rounds(rounds):
    keys = {"mobility.steps": 3, "mobility.step_sigma_m": 0.5, "run.rounds": rounds}
    plan = network_of("small", **keys).plan
    assert plan.settings.speed_m_per_s * plan.schedule.step_ps / 1e12 == pytest.approx(0.5)
