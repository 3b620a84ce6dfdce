"""Processes of the first release, from this repository's history, beside those of today."""

import io
import json
import math
import os
import subprocess
import sys
import tarfile
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import pytest

from tests.helpers import by_id, network_of

COMMIT = "57d027a"
PACKAGES = ("protocol", "node", "coordinator", "syncloc")
PAIR = {"network__anchors_m": [[0, 0]], "network__anchor_spacing_m": None, "network__agents": 1}
PAIR |= {"network__range_m": 40, "run__deadline_s": 20}
# Today it has one more part than in the first release. Its x counts the parts that it has heard.
GROWN = """
import numpy as np
from syncloc.estimator import Estimator, Layout

NAMES = ["extra", "word"] if hasattr(Estimator, "newer_parts") else ["word"]

class Grown(Estimator):
    newer_parts = ("extra",)

    @classmethod
    def layouts(cls, settings):
        return {name: Layout([("value", "u1")]) for name in NAMES}

    def reset(self):
        self.heard = 0

    def send(self):
        return {name: self.mail(name, np.ones(1, bool), value=self.round) for name in NAMES}

    def update(self, inbox):
        self.heard = sum(int(mail.count.sum()) for mail in inbox.values())

    def estimates(self):
        estimates = self.blank()
        estimates["position_m"] = self.heard
        return estimates
"""


@pytest.fixture(scope="module")
def first_release(tmp_path_factory):
    """The environment in which Python finds that release."""
    folder, root = tmp_path_factory.mktemp("first"), Path(__file__).parents[4]
    try:
        command = ["git", "-C", root, "archive", COMMIT, *PACKAGES]
        archive = subprocess.run(command, capture_output=True, check=True, timeout=60).stdout
    except (OSError, subprocess.CalledProcessError):
        pytest.skip(f"needs git, and commit {COMMIT} in the repository's history")
    with tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        for member in filter(tarfile.TarInfo.isfile, tar):
            (folder / member.name).parent.mkdir(parents=True, exist_ok=True)
            (folder / member.name).write_bytes(tar.extractfile(member).read())
    environment = os.environ | {"PYTHONPATH": str(folder)}
    # The installed package must not win over that folder.
    command = [sys.executable, "-P", "-c", "import node; print(node.__file__)"]
    assert subprocess.check_output(command, env=environment, text=True).startswith(str(folder))
    return environment


@pytest.fixture
def grown(tmp_path):
    (tmp_path / "grown.py").write_text(GROWN)
    return str(tmp_path / "grown.py")


def node(rig, id_, environment=None, trusted=()):
    """`syncloc node`, less the time that its command line takes to load."""
    options = [id_, rig.address, str(rig.keys), None, None, False, 60, list(trusted)]
    module = "node.process.standalone" if environment else "node.process.command"
    return rig.python("-P", "-m", module, json.dumps(options), environment=environment)


@pytest.mark.parametrize(
    "keys",
    [
        {"network__agents": 2, "network__range_m": 30},
        pytest.param({}, marks=pytest.mark.slow),
    ],
    ids=["six nodes", "all of small"],
)
def test_an_old_node_joins_and_is_located(rig, first_release, keys):
    network = network_of("small", run__deadline_s=20, **keys)
    nodes = [node(rig, id_, first_release if id_ == "a1" else None) for id_ in network.ids]
    result = rig.play(network)
    assert [process.wait(60) for process in nodes] == [0] * len(nodes)
    old = by_id(result)["a1"]
    assert old.status == "located" and math.dist(old.position, old.true_position) < 0.3
    assert {it.status for it in result.nodes} == {"located"} and not result.traffic.rejected
    assert "earlier release of syncloc took part: a1; the run uses only" in result.warnings[0]
    assert result.traffic.air_bytes_by_kind["echoes"] == 18 * network.plan.to_hear.sum()


@pytest.mark.parametrize("old", [pytest.param(False, marks=pytest.mark.slow), True])
def test_newer_parts_are_sent_only_where_all_know_them(rig, first_release, grown, old):
    network = network_of("small", run__algorithm=grown, run__rounds=3, **PAIR)
    node(rig, "A1", None, [grown]), node(rig, "a1", first_release if old else None, [grown])
    result = rig.play(network)
    assert ("extra" in result.traffic.air_bytes_by_kind) == (not old)
    assert [it.position[0] for it in result.nodes] == [2 - old] * 2
    assert not result.traffic.rejected
    assert any("first release" in warning for warning in result.warnings) == old


@pytest.mark.slow
def test_an_old_node_that_comes_in_mid_run_ends_the_newer_parts(rig, first_release, grown):
    keys = PAIR | {"run__round_s": 0.1, "run__deadline_s": 1}
    network = network_of("small", run__algorithm=grown, run__rounds=100, **keys)
    nodes = [node(rig, id_, None, [grown]) for id_ in network.ids]

    def swap(progress):
        if progress.round == 2:
            nodes[1].kill()
            node(rig, "a1", first_release, [grown])

    result = rig.play(network, swap)
    assert result.traffic.air_bytes_by_kind["extra"] > 0
    assert [it.position[0] for it in result.nodes] == [1, 1]


def refuses_old_node(rig, first_release, network, reason):
    """Returns the result, once a new node has taken the old one's place."""
    old = node(rig, "a1", first_release)
    node(rig, "A1")
    with ThreadPoolExecutor(1) as pool:
        run = pool.submit(rig.play, network)
        assert reason in old.communicate(timeout=60)[1]
        node(rig, "a1")
    assert old.returncode == 1
    return run.result()


@pytest.mark.slow
def test_an_old_node_is_refused_where_the_orders_need_more(rig, first_release):
    network = network_of("small", run__algorithm="clbp", run__rounds=2, **PAIR)
    settings = replace(network.plan.settings, link_sigma_m=0.1)
    network = replace(network, plan=replace(network.plan, settings=settings))
    result = refuses_old_node(rig, first_release, network, "this run sets link_sigma_m")
    assert result.warnings[0].startswith("refused a1: ")


@pytest.mark.slow
def test_an_old_node_is_refused_where_radios_have_a_profile(rig, first_release):
    network = network_of("small", run__rounds=2, radio__profile="dw1000", **PAIR)
    result = refuses_old_node(rig, first_release, network, "this run sets radio.profile")
    assert result.traffic.airtime_s > 0


@pytest.mark.slow
def test_an_old_node_is_refused_from_a_continuous_run(moving, first_release):
    old = node(moving, "a1", first_release)
    node(moving, "A1")
    with ThreadPoolExecutor(1) as pool:
        run = pool.submit(moving.coordinate, {"network.anchors_m": [[0, 0]], "run.duration_s": 1})
        assert "this run is continuous" in old.communicate(timeout=60)[1]
        node(moving, "a1")
    assert old.returncode == 1 and "refused a1: this run is" in " ".join(run.result().warnings)


@pytest.mark.slow
def test_new_nodes_work_under_an_old_coordinator(rig, first_release):
    flags = f"--bind={rig.address}", f"--keys={rig.keys}", "--algorithm=multimode", "--json"
    command = "-P", "-m", "syncloc", "coordinator", rig.scenario, *flags
    coordinator = rig.python(*command, environment=first_release)
    for id_ in ("A1", "A2", "A3", "A4", "a1", "a2"):
        node(rig, id_, first_release if id_ == "a2" else None)
    result = json.loads(coordinator.communicate(timeout=120)[0])
    assert "coverage_95" not in result["score"]  # it is the old one
    assert {it["status"] for it in result["nodes"]} == {"located"}
    assert result["score"]["position_rmse_m"] < 0.2 and not result["traffic"]["rejected"]


@pytest.mark.slow
def test_wall_timing_beside_an_old_node_tells_no_departures(rig, first_release):
    keys = {"exchange__count": 30, "exchange__spacing_s": 0.02, "run__algorithm": "bp-sync"}
    network = network_of("small", timing="wall", **keys, **PAIR)
    node(rig, "A1"), node(rig, "a1", first_release)
    result = rig.play(network)
    old = by_id(result)["a1"]
    assert old.clock and abs(old.clock_error_s) < 1e-3
    assert not result.traffic.rejected
