"""The command line as a user meets it, and the README's commands."""

import json
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from typer.testing import CliRunner

import syncloc
from coordinator.scenarios.files import built_in
from node.estimators.registry import BUILT_IN
from syncloc.cli import app
from tests.helpers import simulated

ROOT = Path(__file__).parents[3]
README = (ROOT / "README.md").read_text("utf-8")
TOUR = README.split("## A short tour")[1].split("\n## ")[0]
COMMANDS = [shlex.split(it, comments=True) for it in re.findall(r"^syncloc (.*)", TOUR, re.M)]


def call(*arguments, cwd=None, python=()):
    command = [sys.executable, *python, "-m", "syncloc", *arguments]
    return subprocess.run(command, capture_output=True, text=True, cwd=cwd, timeout=300)


def printed(*arguments):
    """In this process, which saves the imports."""
    done = CliRunner().invoke(app, arguments, catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.stdout


def test_help_is_light():
    done = call("--help", python=["-X", "importtime"])
    assert all(name in done.stdout for name in ("run", "solve", "track", "sweep", "keygen"))
    assert not re.search(r"\| +(scipy|matplotlib)$", done.stderr, re.MULTILINE)
    assert re.search(r"\| +typer$", done.stderr, re.MULTILINE)


def test_the_version_is_the_one_in_results():
    assert call("--version").stdout == f"syncloc {syncloc.__version__}\n"
    assert simulated("small", rounds=1).version == syncloc.__version__


def test_a_sweep_prints_its_cases_as_json(tmp_path):
    flags = ["--vary=channel.sigma_m=0.1,1", "--seeds=1", "--workers=1", "--json", "--out=sweep"]
    fine, coarse = json.loads(call("sweep", "small", *flags, cwd=tmp_path).stdout)["cases"]
    assert (fine["keys"], fine["trials"], fine["failed"]) == ({"channel.sigma_m": 0.1}, 1, 0)
    assert fine["position_rmse_m"] < coarse["position_rmse_m"]


def test_the_example_estimator_keeps_known_heights():
    room = {"network.size_m": [20, 20, 3], "network.anchor_spacing_m": 20}
    room |= {"network.anchors_m": [], "network.known_heights": True}
    result = simulated("small", room, algorithm=str(ROOT / "examples" / "spring.py"))
    assert all(node.position[2] == pytest.approx(node.true_position[2]) for node in result.nodes)
    assert result.score.position_rmse_m < 0.5


@pytest.mark.parametrize(
    ("command", "target"),
    [
        ("solve ranges.csv", "syncloc._solve.solve"),
        ("track ranges.csv", "syncloc._track.track"),
        ("node --id=a --source=-", "syncloc.standalone.run.run_node"),
    ],
)
def test_every_shared_option_is_passed_on(command, target, monkeypatch):
    expected = {"nodes": "nodes.csv", "truth": "truth.csv", "sigma": 0.1, "link_sigma": 0.2}
    expected |= {"offset_sigma": 0.3, "skew_sigma": 0.4, "interval": 0.5, "speed": 343.0}
    expected |= {"tick": "dw1000", "wrap": 32}
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in expected.items()]
    flags += ["--calibrate", "--area=0,1,2,3", "--columns=range=Distance"]
    expected |= {"calibrate": True, "area": [0, 1, 2, 3], "columns": {"range": "Distance"}}
    passed = {}

    def record(*arguments, **keywords):
        passed.update(keywords)
        raise SystemExit

    monkeypatch.setattr(target, record)
    printed(*command.split(), *flags)
    assert {name: passed[name] for name in expected} == expected


def test_the_catalogues_are_whole():
    assert set(re.findall(r"^\S+", printed("algorithms"), re.MULTILINE)) == set(BUILT_IN)
    assert printed("scenarios", "grid50") == built_in()["grid50"]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        pytest.param("run nowhere", "no such file or built-in scenario", marks=pytest.mark.slow),
        ("run small --set channel.los=1", "channel.los: unknown key; did you mean loss?"),
        pytest.param("run small --engine fast", "unknown engine", marks=pytest.mark.slow),
    ],
)
def test_bad_input_exits_2_with_one_line(arguments, cause):
    done = call(*arguments.split())
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (2, "", 1)
    assert cause in done.stderr


@pytest.mark.parametrize(
    "algorithm",
    ["multimode", pytest.param(str(ROOT / "examples" / "spring.py"), marks=pytest.mark.slow)],
)
def test_processes_and_simulation_agree(algorithm):
    changes = {"channel.loss": 0.1, "network.agents": 4}
    flags = [f"--set={key}={value}" for key, value in changes.items()]
    done = call("run", "small", "--json", "--rounds=15", f"--algorithm={algorithm}", *flags)
    real = json.loads(done.stdout)
    model = simulated("small", changes, rounds=15, algorithm=algorithm)
    assert "round   1" in done.stderr
    assert (real["engine"], real["rounds"]) == ("processes", model.rounds)
    for key in ("air_bytes", "air_packets", "air_bytes_by_kind"):
        assert real["traffic"][key] == getattr(model.traffic, key)
    assert real["traffic"]["socket_bytes"] > real["traffic"]["emulation_bytes"] > 0
    for node, same in zip(real["nodes"], model.nodes, strict=True):
        assert node["position"] == pytest.approx(same.position, abs=1e-3)


@pytest.mark.slow
def test_the_readmes_tour_runs_as_written(tmp_path):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    for command in COMMANDS:
        done = call(*command, cwd=tmp_path)
        assert done.returncode == 0, done.stderr
    assert (tmp_path / "comparison.html").stat().st_size > 10_000
    exec(re.search(r"```python\n(.*?)```", TOUR, re.DOTALL)[1], {})


def test_the_readmes_tour_runs_without_further_processes(tmp_path, monkeypatch):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.chdir(tmp_path)
    for name, *arguments in COMMANDS:
        if name != "sweep":
            printed(name, *arguments, *["--engine=simulation"] * (name == "run"))
    assert (tmp_path / "comparison.html").stat().st_size > 10_000


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))], ids=os.path.basename
)
def test_links_and_paths_in_the_docs_lead_somewhere(page):
    for name, section in re.findall(r"\]\(([^)#:]*)(?:#(.*?))?\)", page.read_text("utf-8")):
        target = page.parent / (name or page.name)
        assert target.exists()
        if section:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert section in [
                re.sub(r"[^\w -]", "", it.lower()).replace(" ", "-") for it in headings
            ]
    folders = "protocol|node|coordinator|syncloc|tests|benchmarks|examples"
    for path in re.findall(rf"`((?:{folders})/[\w/.]*)`", page.read_text("utf-8")):
        assert (ROOT / path).exists()


def test_the_api_pages_example_runs():
    page = (ROOT / "docs" / "api.md").read_text("utf-8")
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], names := {})
    assert [*names["tag"].position, *names["row"].position] == pytest.approx([4, 3] * 2, abs=0.01)
