import re
import time
import tomllib
from pathlib import Path

import pytest
import yaml
from hypothesis import example, given
from hypothesis import strategies as st
from typer.testing import CliRunner

from coordinator.engines.processes.compose_file import compose_file
from coordinator.scenarios.files import load_scenario
from coordinator.scenarios.finite import build_network
from coordinator.scenarios.keys import Scenario
from protocol.errors import InputError
from syncloc._container import new_folder
from syncloc.cli import app

ROOT = Path(__file__).parents[4]
AWKWARD = "aA1-_ $\"'\\#:{}[],&*%é北😀\x85\u2028\ufeff"
IDS = st.text(AWKWARD, min_size=1, max_size=64)


def compose(*arguments):
    return CliRunner().invoke(app, ["compose", *arguments], catch_exceptions=False).stdout


def interpolated(text):
    """As Compose would, if the text names no variable."""
    assert "$" not in text.replace("$$", "")
    return text.replace("$$", "$")


def scenario_in(services):
    text = services["coordinator"]["environment"]["SYNCLOC_SCENARIO"]
    return Scenario.model_validate(tomllib.loads(interpolated(text)))


def test_the_committed_file_is_the_output_for_small():
    assert (ROOT / "docker-compose.yml").read_text() == compose("small")


def test_options_reach_one_coordinator_and_each_node_has_a_container():
    text = compose("grid50", "--algorithm=clbp", "--rounds=7", "--seed=3", "--set=channel.loss=0.1")
    services = yaml.safe_load(text)["services"]
    keys = {"run.algorithm": "clbp", "run.rounds": 7, "run.seed": 3, "channel.loss": 0.1}
    assert scenario_in(services) == load_scenario("grid50", keys)
    assert len(services) == 60 and len({service["image"] for service in services.values()}) == 1
    assert [name for name, service in services.items() if "build" in service] == ["coordinator"]
    assert "gc_thresh3" in text


@pytest.mark.parametrize(
    ("options", "restart"),
    [([], "unless-stopped"), (["--duration=60"], "on-failure:5")],
    ids=["endless", "timed"],
)
def test_only_the_containers_of_a_continuous_run_are_restarted(options, restart):
    services = yaml.safe_load(compose("warehouse", *options))["services"]
    assert len(services) == 17 and {it["restart"] for it in services.values()} == {restart}
    assert scenario_in(services).run.duration_s == (60 if options else float("inf"))
    assert "stop_grace_period" in services["coordinator"] and "restart" not in compose("small")


@given(st.lists(IDS, min_size=2, max_size=5, unique=True), st.text(AWKWARD + "\n\r\t\0"))
@example(["a", "A", "no-1", "--help", "$HOME ${x} $$", "\"'\\n #: {}", "é北😀\u2028"], "a\n\tb $c")
def test_ids_and_scenario_text_stay_text(ids, description):
    nodes = [{"id": id_, "position_m": [k, 0]} for k, id_ in enumerate(ids)]
    keys = {"description": description, "nodes": nodes, "run": {"algorithm": "clbp"}}
    scenario = Scenario.model_validate(keys)
    text = compose_file(scenario, build_network(scenario))
    services = yaml.safe_load(text.encode("ascii"))["services"]
    assert scenario_in(services) == scenario
    del services["coordinator"]
    commands = [list(map(interpolated, service["command"])) for service in services.values()]
    assert commands == [[id_] for id_ in ids]
    assert all(re.fullmatch("[a-z0-9-]{1,63}", name) for name in services)


@pytest.mark.parametrize(
    "option",
    ["--set=network.agents=1000", f"--set=network.anchors_m={[[0.1**9, 1 / 3]] * 990}"],
    ids=["containers", "bytes"],
)
def test_limits(option, monkeypatch):
    monkeypatch.setattr("coordinator.engines.processes.compose_file.MAX_SCENARIO_BYTES", 10_000)
    with pytest.raises(InputError, match="limit"):
        compose(
            "small",
            "--algorithm=clbp",
            "--set=network.range_m=0.1",
            "--set=network.agents=1",
            option,
        )


def test_each_run_gets_a_new_folder_inside_runs(tmp_path, monkeypatch):
    epoch = time.gmtime(0)
    monkeypatch.setattr(time, "gmtime", lambda: epoch)
    for _ in range(2):
        new_folder(tmp_path, 'name = "../my $run"').mkdir()
    names = sorted(path.name for path in tmp_path.iterdir())
    assert names == ["my-run-19700101-000000", "my-run-19700101-000000-2"]


def test_the_live_map_is_published_only_on_the_hosts_loopback():
    assert (ROOT / "compose.live.yml").read_text() == compose("warehouse", "--live=7448")
    services = yaml.safe_load(compose("small", "--live=0.0.0.0:81"))["services"]
    coordinator = services.pop("coordinator")
    assert coordinator["ports"] == ["127.0.0.1:81:81"]
    assert coordinator["entrypoint"][-1] == "--live=0.0.0.0:81"
    assert not any("networks" in node or "ports" in node for node in services.values())
    with pytest.raises(InputError, match="fixed port"):
        compose("small", "--live=0")
