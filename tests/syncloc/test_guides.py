"""The guides' commands, as they are written there. A made-up board stands for a real one."""

import csv
import json
import math
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import urllib.request
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest
from typer.testing import CliRunner

import syncloc
from examples.radios import board
from syncloc.cli import app
from tests.live import HOST, free_port, until

ROOT = Path(__file__).parents[2]
GUIDE = (ROOT / "docs" / "guides" / "own-radios.md").read_text("utf-8")
PORT = "/dev/ttyACM0"


def commands(page, start):
    return re.findall(rf"^{start}.*", page, re.MULTILINE)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(ROOT / "examples" / "radios", tmp_path / "radios"))
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    return tmp_path / "radios"


def printed(line):
    done = CliRunner().invoke(app, shlex.split(line)[1:], catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.stdout


@contextmanager
def running(line, name="rows"):
    """In a shell, until Ctrl-C. Gives a function that returns its `located` rows so far."""

    def located():
        lines = Path(f"{name}.out").read_text().split("\n")[:-1]
        return [row for row in csv.DictReader(lines) if row["status"] == "located"]

    with open(f"{name}.out", "w") as out:
        process = subprocess.Popen(["bash", "-c", line], stdout=out, start_new_session=True)
    try:
        yield located
    finally:
        os.killpg(process.pid, signal.SIGINT)
        process.wait()


def shown(port):
    with urllib.request.urlopen(f"http://{HOST}:{port}/api/state") as answer:
        return {node["id"]: node["status"] for node in json.load(answer)["nodes"]}


def test_the_survey_finds_the_anchors(folder):
    assert (folder / "heights.csv").read_text() in GUIDE
    printed(*commands(GUIDE, "syncloc solve survey"))
    *anchors, tag = csv.DictReader((folder / "site/nodes.csv").read_text().splitlines())
    assert [row["id"] for row in anchors] == list(board.ANCHORS) and tag["z"] == "1.0"
    for row in anchors:
        assert math.dist([float(row[axis]) for axis in "xyz"], board.ANCHORS[row["id"]]) < 0.1


def test_the_saved_logs_are_as_accurate_as_their_noise_allows(folder):
    first, second = commands(GUIDE, "syncloc .*--truth")
    for line in (first, second):
        assert json.loads(printed(f"{line} --json"))["score"]["horizontal_rmse_m"] < 0.15


@pytest.mark.slow
def test_a_board_is_tracked_shown_and_published(folder, broker):
    printed(*commands(GUIDE, "syncloc solve survey"))
    path, port, heard = str(folder / "board"), free_port(), broker.listen("site/tag")
    page = GUIDE.replace(PORT, path).replace("/tmp/board", path)
    page = page.replace("--live 8000", f"--live {port}").replace("mqtt://localhost", broker.url)
    plain, watched, published = commands(page, f"syncloc track {path}")
    with running(*commands(page, "python board.py"), "board"):
        until(Path(path).exists)
        with running(plain) as located:
            until(lambda: len(located()) > 20)
        for row in located()[10:]:  # on the tag's ellipse
            assert (
                abs(math.hypot((float(row["x"]) - 6) / 4, (float(row["y"]) - 4) / 2.5) - 1) < 0.15
            )
        with running(watched) as located:
            until(lambda: located() and shown(port).get("tag") == "located")
        assert syncloc.open_run("walk").nodes[-1].status == "located"
        with running(published):
            until(lambda: heard and heard[-1][1]["status"] == "located")
        program = "import syncloc; " + commands(page, r"syncloc\.track")[0]
        with running(f"python -u -c {shlex.quote(program)}"):
            until(lambda: "tag [" in Path("rows.out").read_text())


@pytest.mark.slow
def test_three_stand_alone_nodes_run_on_one_computer(folder):
    port, page = free_port(), (ROOT / "docs" / "guides" / "standalone.md").read_text("utf-8")
    cart, *others = commands(page.replace("--live 8000", f"--live {port}"), "python fleet.py")
    with ExitStack() as stack:
        located = stack.enter_context(running(cart, "cart"))
        for at, line in enumerate(others):
            stack.enter_context(running(line, f"peer{at}"))
        until(lambda: len(located()) > 10)
        assert [shown(port)[it] for it in ("cart", "robot", "forklift")] == ["located"] * 3


def test_the_testbed_guide_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = (ROOT / "docs" / "guides" / "testbed.md").read_text("utf-8")
    Path("lab.toml").write_text(re.search(r"```toml\n(.*?)```", page, re.DOTALL)[1])
    runs = commands(page, "syncloc run (?:small|lab)")
    assert len(runs) == 5
    for line in runs:
        result = json.loads(printed(f"{line} --engine simulation --json"))
        assert result["score"]["position_rmse_m"] < 0.2
    assert "agent-a12" in printed(commands(page, "syncloc compose")[0].split(">")[0])
