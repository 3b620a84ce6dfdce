import numpy as np
import pytest
from scipy import stats

from coordinator.scenarios.files import dump_scenario, load_scenario
from node.channel import uwb
from protocol.errors import InputError
from tests.helpers import network_of


def clbp_network(name, **overrides):
    return network_of(name, run__algorithm="clbp", **overrides)


def errors_m(medium):
    """A row for each of five frames, and a column for each link that is in range at first."""
    links = np.flatnonzero(np.isfinite(medium.distance_m[0]))
    rows = [medium.measure(links, sequence, 0 * links, 0 * links) for sequence in range(1, 6)]
    return np.array(rows)["range_m"] - medium.distance_m[0, links]


def test_floor100_ranges_with_the_line_of_sight_model():
    network = clbp_network("floor100")
    d = network.medium.distance_m[0]
    noise_m = errors_m(network.medium) - (-0.0003 * d**2 + 0.0075 * d - 0.0298)
    assert stats.kstest(noise_m.ravel(), stats.norm(0, 0.0007**0.5).cdf).pvalue > 0.01
    assert network.plan.settings.ranging_model == "lids-los"
    assert network.plan.settings.sigma_m == pytest.approx(0.0007**0.5)


@pytest.mark.parametrize("name", ["floor100", "floor100-mobile"])
def test_setting_sigma_gives_plain_noise(name):
    network = clbp_network(name, channel__sigma_m=0.05)
    assert stats.kstest(errors_m(network.medium).ravel(), stats.norm(0, 0.05).cdf).pvalue > 0.01
    assert network.plan.settings.ranging_model == "gaussian"


@pytest.mark.parametrize("name", ["floor100", "grid50"])
def test_either_kind_of_noise_can_be_set_on_a_stored_scenario(name, tmp_path):
    path = tmp_path / "stored.toml"
    path.write_text(dump_scenario(load_scenario(name)), "utf-8")
    assert load_scenario(path) == load_scenario(name)
    for source in (name, path):
        assert load_scenario(source, {"channel.model": "hangar"}).channel.model == "hangar"
        channel = load_scenario(source, {"channel.sigma_m": 2.0}).channel
        assert (channel.model, channel.sigma_m) == ("gaussian", 2.0)


def test_noise_depends_on_the_link_and_not_on_the_batch():
    medium = clbp_network("floor100", channel__outliers=True, channel__nlos_share=0.3).medium
    alone = errors_m(medium.select(np.array([40])))
    assert (alone == errors_m(medium)[:, medium.node == 40]).all()
    assert 0.05 < np.mean(abs(errors_m(medium)) > 2.5) < 0.25


def test_chance_blocks_both_directions_and_the_bound_sees_their_noise():
    network = clbp_network("floor100", channel__nlos_share=0.3)
    medium, plan = network.medium, network.plan
    blocked, d = medium.blocked[0], medium.distance_m[0]
    assert (blocked == blocked[plan.find_links(plan.peer, plan.node)]).all()
    assert blocked.mean() == pytest.approx(0.3, abs=0.06)
    bias_m = uwb.model("lids-nlos").errors(d).mean_m[:, 0]
    scaled = ((errors_m(medium) - bias_m) / medium.paths["sigma_m"])[:, blocked].ravel()
    assert stats.kstest(scaled, "norm").pvalue > 0.01


def test_a_wall_blocks_the_links_across_it_in_every_step():
    network = clbp_network("floor100-mobile", channel__walls_m=[[-1, 40, 101, 40]])
    north = network.truth.position_m[..., 1] + network.origin_m[1] > 40
    across = north[:, network.plan.node] != north[:, network.plan.peer]
    assert (network.medium.blocked == across).all() and (across[0] != across[-1]).any()


def test_a_link_with_its_own_sigma_is_gaussian():
    nodes = [{"id": "p", "position_m": [0, 0], "anchor": True}, {"id": "q", "position_m": [9, 9]}]
    links = [{"between": ["p", "q"], "sigma_m": 1e-6}]
    medium = clbp_network("floor100", nodes=nodes, links=links).medium
    own = medium.paths["sender"] + medium.paths["receiver"] == 1
    assert own.sum() == 2 and abs(errors_m(medium)[:, own]).max() < 1e-5


def test_agents_walk_a_normal_length_in_a_uniform_direction():
    network = clbp_network("floor100-mobile")
    anchor, position_m = network.plan.nodes.anchor, network.truth.position_m
    steps_m = np.diff(position_m, axis=0)
    x, y = steps_m[(abs(position_m[:-1]) < 46).all(axis=-1) & ~anchor].T
    assert stats.kstest(np.hypot(x, y), "halfnorm").pvalue > 0.01
    assert stats.kstest(np.arctan2(y, x), stats.uniform(-np.pi, 2 * np.pi).cdf).pvalue > 0.01
    assert not steps_m[:, anchor].any() and abs(position_m).max() <= 50
    assert network.plan.travelled_m[1:] == pytest.approx(np.linalg.norm(steps_m, axis=-1))


def test_a_surveyed_start_reaches_every_anchor_in_the_first_step_only():
    network = clbp_network("floor100-mobile", mobility__surveyed_start=True)
    from_anchor, distance_m = (
        network.plan.nodes.anchor[network.plan.peer],
        network.medium.distance_m,
    )
    assert np.isfinite(distance_m[0, from_anchor]).sum() == 13 * 100
    assert distance_m[1:][np.isfinite(distance_m[1:])].max() <= 20


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"model": "office"}, "channel.model: must be 'gaussian', 'lids-los'"),
        ({"model": ["hangar"]}, "channel.model"),
        ({"outliers": True}, "outliers.*UWB"),
        ({"walls_m": [[0, 0, 1]]}, r"channel.walls_m\[1\]"),
        ({"nlos_share": 2}, "channel.nlos_share"),
    ],
)
def test_bad_keys_are_named(keys, message):
    with pytest.raises(InputError, match=message):
        clbp_network("grid50", **{f"channel.{key}": value for key, value in keys.items()})
