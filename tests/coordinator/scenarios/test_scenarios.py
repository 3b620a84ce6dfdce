import copy
import tomllib

import numpy as np
import pytest

from coordinator.scenarios.files import built_in, dump_scenario, load_scenario, parse_assignment
from coordinator.scenarios.finite import build_network
from protocol.errors import InputError
from protocol.instants import M_PER_PS
from tests.helpers import by_id, network_of, simulated, snapshots_of

LISTED = """
[network]
size_m = [10, 10, 4]
range_m = 30
anchors_m = [[0, 0, 0], [10, 0, 4], [0, 10, 4], [10, 10, 0]]
[channel]
sigma_m = 0.01
[[nodes]]
id = "=tag é"
position_m = [3, 4, 1]
"""


@pytest.mark.parametrize("name", built_in())
def test_a_built_in_scenario_survives_being_stored(name, tmp_path):
    scenario = load_scenario(name)
    (tmp_path / "stored.toml").write_text(dump_scenario(scenario), "utf-8")
    assert load_scenario(tmp_path / "stored.toml") == scenario


@pytest.mark.parametrize(
    ("name", "anchors", "agents"),
    [("small", 4, 8), ("grid50", 9, 50), ("clocks10", 1, 9), ("floor100-mobile", 13, 100)],
)
def test_the_built_in_sizes(name, anchors, agents):
    anchor = network_of(name).plan.nodes.anchor
    assert (anchor.sum(), (~anchor).sum()) == (anchors, agents)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_listed_nodes_are_solved_in_three_dimensions(tmp_path, encoding):
    (tmp_path / "mine.toml").write_text(LISTED, encoding, newline="\r\n")
    tag = by_id(simulated(tmp_path / "mine.toml"))["=tag é"]
    assert (tag.status, tag.position) == ("located", pytest.approx([3, 4, 1], abs=0.05))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[network\n", "line 1"),
        ("[network]\nagnts = 3", "network.agnts: unknown key; did you mean agents"),
        ("[network]\nagents = -1", "network.agents: must be greater than or equal to 0, not -1"),
        ("[network]\nagents = true", "network.agents: must be a valid integer"),
        ("[channel]\nloss = nan", "channel.loss: must be a finite number"),
        ("network = 3", "network: must be a section"),
        ("format = 2", "later version"),
        ("[run]\nalgorithm = 'evil.py'", "may not run a Python file"),
        ("[network]\nagents = 1", "has 1 nodes"),
        ("[network]\nagents = 60000\nrange_m = 50", "network.range_m: gives"),
        (LISTED + "[[nodes]]\nid = 'A1'\nposition_m = [1, 1, 1]", "'A1' is used twice"),
        (LISTED + "[[nodes]]\nid = 'b'\nposition_m = [1, 1]", r"nodes\[2\]: has 2 coordinates"),
        (LISTED + "[[faults]]\nkind = 'crash'\nnodes = ['x']", r"faults\[1\].nodes: .*'x'"),
        (LISTED + "[[faults]]\nkind = 'crash'", "needs `nodes`"),
        (LISTED + "[[faults]]\nkind = 'duplicate'\nrounds = 3", "takes no `rounds`"),
        (LISTED + "[options]\nparticles = 9", "options.particles: unknown key"),
        (LISTED + "[run]\nalgorithm = 'jnce'\n[exchange]\nkind = 'range'", "needs time stamps"),
    ],
)
def test_a_mistake_is_named(tmp_path, text, message):
    (tmp_path / "bad.toml").write_text(text, "utf-8")
    with pytest.raises(InputError, match=message):
        build_network(load_scenario(tmp_path / "bad.toml"))


def test_assignments_are_toml_or_text():
    texts = ["a.b=1", "a.b=[1, 2.5]", "a.b=one-way", "a=x=y"]
    assert [parse_assignment(text)[1] for text in texts] == [1, [1, 2.5], "one-way", "x=y"]


def test_the_seed_alone_places_the_nodes():
    base = network_of("grid50").truth.position_m
    assert (
        network_of("grid50", channel__loss=0.5, clocks__offset_s=1).truth.position_m == base
    ).all()
    assert (network_of("grid50", run__seed=2).truth.position_m != base).any()


def test_a_link_has_its_own_delay_noise_and_jitter():
    link = {"between": ["A1", "a3"], "one_way": True, "delay_s": 1e-6, "jitter_s": 1e-8}
    keys = {"exchange__count": 400, "clocks__offset_s": 0, "network__range_m": 30}
    network = network_of("small", links=[link], run__algorithm="central", **keys)
    rows, place_m = snapshots_of(network)[1].measurements, network.truth.position_m[0]
    error_m = (rows["rx_ps"] - rows["tx_ps"]) * M_PER_PS
    error_m -= np.linalg.norm(place_m[rows["sender"]] - place_m[rows["receiver"]], axis=1)
    slow = (rows["sender"] == 0) & (rows["receiver"] == 6)
    assert [error_m[slow].mean(), error_m[slow].std()] == pytest.approx([302.8, 3.0], abs=0.5)
    assert [error_m[~slow].mean(), error_m[~slow].std()] == pytest.approx([0, 0.1], abs=0.003)


def test_a_dict_is_a_scenario_too_and_is_left_unchanged():
    keys = tomllib.loads(built_in()["small"]) | {"name": "small"}
    before, changes = copy.deepcopy(keys), {"network.agents": 3}
    assert simulated(keys, changes) == simulated("small", changes)
    assert keys == before


def test_numpy_values_count_as_plain_ones():
    changes = {"network.agents": np.int64(3), "network.size_m": np.array([20, 20])}
    ours = simulated("small", changes, seed=np.int32(2))
    assert ours == simulated("small", {"network.agents": 3}, seed=2)
