from typing import ClassVar

import numpy as np
import pytest

import syncloc
from node.estimators.base import Estimator
from node.estimators.pair import pair_of
from node.estimators.registry import load
from protocol.errors import InputError

# A localiser that reports the mean and the number of its ranges as its position.
PROBE = """
import numpy as np
from syncloc.estimator import Estimator

class Probe(Estimator):
    default_rounds = 3
    options = {"bias_m": 0.0}

    @classmethod
    def layouts(cls, settings):
        return {}

    def reset(self):
        assert not self.links.stamped and list(self.settings.options) == ["bias_m"]

    def send(self):
        return {}

    def update(self, inbox):
        assert self.round >= 1

    def estimates(self):
        links, estimates = self.links, self.blank()
        rows = np.r_[links.heard, links.told]
        node = links.node[rows["link"]]
        count = np.bincount(node, minlength=links.nodes)
        mean_m = np.bincount(node, rows["range_m"], links.nodes) / np.maximum(count, 1)
        estimates["position_m"] = np.c_[mean_m + self.settings.options["bias_m"], count]
        return estimates
"""
TWO_NODES = {
    "network.agents": 0,
    "network.random_anchors": 0,
    "nodes": [
        {"id": "a", "position_m": [0, 0], "anchor": True},
        {"id": "b", "position_m": [30, 0]},
    ],
    "channel.sigma_m": 1e-3,
    "channel.delay_s": 0,
    "exchange.count": 4,
}


def run(scenario, algorithm, overrides, **more):
    return syncloc.run(
        scenario, algorithm=algorithm, engine="simulation", overrides=overrides, **more
    )


@pytest.fixture(scope="module")
def probe(tmp_path_factory):
    path = tmp_path_factory.mktemp("pair") / "probe.py"
    path.write_text(PROBE)
    return path


@pytest.mark.parametrize("first", ["coop-sync", "bp-sync", "mf-sync", "lp-sync", "loop-ls"])
@pytest.mark.parametrize(("one_direction", "rows"), [(False, 8), (True, 4)])
def test_both_ends_get_ranges_free_of_offset_and_skew(probe, first, one_direction, rows):
    keys = {**TWO_NODES, "options.one_direction": one_direction, "options.bias_m": 5}
    result = run("clocks10", f"{first}+{probe}", keys, rounds=4)
    for node in result.nodes:
        np.testing.assert_allclose(node.position, [35, rows], atol=0.01)
    assert result.score.clock_rmse_s < 3e-11
    assert result.traffic.air_bytes_by_kind["final clock"] == 2 * 16


def test_a_node_that_restarts_in_the_second_stage_recovers_its_clock(probe):
    keys = {**TWO_NODES, "faults": [{"kind": "crash", "nodes": ["b"], "at": 27, "until": 29}]}
    result = run("clocks10", f"coop-sync+{probe}", keys, rounds=20)
    assert result.nodes[1].position[0] == pytest.approx(30, abs=0.1)
    assert result.score.clock_rmse_s < 1e-9


def test_rounds_limit_each_stage_and_the_first_runs_as_it_would_alone():
    paired, alone = (run("small", name, {}, rounds=5) for name in ("coop-sync+clbp", "coop-sync"))
    assert paired.rounds == 10
    assert [node.clock for node in paired.nodes] == [node.clock for node in alone.nodes]
    assert paired.history[5].located == 0 < paired.history[-1].located


def test_lp_sync_and_clbp_follow_moving_nodes_with_skew():
    keys = {
        "clocks.offset_s": 10,
        "clocks.skew_range_ppm": [20, 40],
        "channel.sigma_m": 0.05,
        "network.range_m": 100,
        "exchange.count": 5,
        "mobility.steps": 3,
        "mobility.step_sigma_m": 2,
    }
    result = run("small", "lp-sync+clbp", keys, rounds=40)
    assert result.steps == 3
    assert max(np.hypot(p.x - p.true_x, p.y - p.true_y) for p in result.tracks) < 0.3
    assert result.score.clock_rmse_s < 1e-9


def test_pairs_that_cannot_work_say_why():
    class Stamped(Estimator):
        needs_stamps = True

    class Clashing(Estimator):
        options: ClassVar = {"memory": 1}

    with pytest.raises(InputError, match="never learn their clocks"):
        load("central+clbp")
    with pytest.raises(InputError, match="must work from ranges"):
        pair_of(load("ats"), Stamped)
    with pytest.raises(InputError, match="memory would mean two things"):
        pair_of(load("ats"), Clashing)
    with pytest.raises(InputError, match="needs time stamps"):
        run("small", "coop-sync+clbp", {"exchange.kind": "range"})
    with pytest.raises(InputError, match=r"options\.memory"):
        run("small", "ats+clbp", {"options.memory": 2})
