"""The package as users get it: in a new environment, far from the checkout."""

import json
import math
import os
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

pytestmark = pytest.mark.wheel
ROOT = Path(__file__).parents[2]
ANCHORS = {"A": (0, 0), "B": (10, 0), "C": (0, 10), "D": (10, 10)}
TAG = (3, 4)
FETCH_PAGE = """
import http.client, urllib.parse
from syncloc.outputs.live.live_map import serving
with serving("0") as live:
    connection = http.client.HTTPConnection(urllib.parse.urlsplit(live.url).netloc)
    connection.request("GET", "/static/main.js")
    print(len(connection.getresponse().read()))
"""


@pytest.mark.parametrize("kind", ["wheel", "git", "floors"])
def test_an_installed_package_runs_solves_and_reports(kind, tmp_path):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}

    def call(*command):
        done = subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=900
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    call(sys.executable, "-m", "venv", "env")
    programs = tmp_path / "env" / ("Scripts" if os.name == "nt" else "bin")
    python, syncloc = programs / "python", programs / "syncloc"
    package = f"git+{ROOT.as_uri()}"
    if kind != "git":
        call(python, "-m", "pip", "wheel", "--no-deps", "--wheel-dir=dist", ROOT)
        (package,) = (tmp_path / "dist").iterdir()
    # The oldest releases that are declared, with the newest of whatever those depend on
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    floors = [it.replace(">=", "==") for it in declared if kind == "floors"]
    call(python, "-m", "pip", "install", package, *floors)
    assert all(word in call(syncloc, "track", "--help") for word in ("FILE", "--nodes"))
    refused = subprocess.run([syncloc, "run"], env=environment, capture_output=True, text=True)
    assert refused.returncode == 2 and "SCENARIO" in refused.stderr, refused.stderr

    for name in ("syncloc", "coordinator", "node", "protocol"):
        folder = Path(call(python, "-c", f"import {name}; print(*{name}.__path__)").strip())
        assert folder.is_relative_to(tmp_path) and (folder / "py.typed").is_file()

    result = json.loads(call(syncloc, "run", "small", "--json", "--out=run"))
    assert result["engine"] == "processes"
    assert [node["status"] for node in result["nodes"]] == ["located"] * 12

    swept = json.loads(call(syncloc, "sweep", "small", "--seeds=2", "--json", "--out=sweep"))
    assert [(case["trials"], case["failed"]) for case in swept["cases"]] == [(2, 0)]

    nodes = [f"{id_},{x},{y}\n" for id_, (x, y) in ANCHORS.items()]
    ranges = [f"{id_},tag,{math.dist(place, TAG):.3f}\n" for id_, place in ANCHORS.items()]
    (tmp_path / "nodes.csv").write_text("id,x,y\n" + "".join(nodes))
    (tmp_path / "ranges.csv").write_text("from,to,range\n" + "".join(ranges))
    solved = json.loads(call(syncloc, "solve", "ranges.csv", "--nodes=nodes.csv", "--json"))
    positions = {node["id"]: node["position"] for node in solved["nodes"]}
    assert positions["tag"] == pytest.approx(TAG, abs=0.05)

    page = Path("syncloc", "outputs", "live", "page")
    installed = {file.name: file.read_bytes() for file in (folder.parent / page).iterdir()}
    if kind == "wheel":  # a checkout's last commit may have other files
        assert installed == {file.name: file.read_bytes() for file in (ROOT / page).iterdir()}
    assert call(python, "-c", FETCH_PAGE).strip() == str(len(installed["main.js"]))

    report = tmp_path / "run" / "report.html"
    report.unlink(missing_ok=True)
    call(syncloc, "report", "run")
    assert "small" in report.read_text("utf-8")
