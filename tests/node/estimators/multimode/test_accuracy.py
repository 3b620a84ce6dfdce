import numpy as np
import pytest

import syncloc
from benchmarks import recordings
from benchmarks.accuracy import CASES, pooled, trial
from tests.helpers import distance, ranges_between, simulated, survey_of

LIMITED = [name for name, case in CASES.items() if case.limits and "central" not in name]


@pytest.mark.slow
@pytest.mark.parametrize("name", LIMITED)
def test_the_targets_hold_over_100_networks(name):
    figures = pooled([trial(name, seed) for seed in range(1, 101)])
    assert {
        key: figures[key] for key, most in CASES[name].limits.items() if figures[key] > most
    } == {}


@pytest.mark.parametrize("name", [name for name in LIMITED if name != "sparse"])
def test_one_network_is_close_to_the_oracle(name):
    figures = pooled([trial(name, 1)])
    assert figures["RMSE over the oracle's"] < 1.25
    assert figures["inside it"] > 0.8
    assert figures["rounds with timing"] <= 27


def test_moving_agents_are_followed():
    result = simulated("floor100-mobile", {"mobility.steps": 4})
    assert result.score.outage_1m <= 0.02


def test_three_dimensions():
    size = {"network.size_m": [25, 25, 25], "network.agents": 20, "network.range_m": 25}
    score = simulated("grid50", size | {"channel.sigma_m": 0.1}).score
    assert score.position_rmse_m < 1.25 * score.position_bound_m


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_hall_with_anchors_only_at_its_ends_does_not_fold(seed):
    """Each half hangs on two anchors, and a tenth of the links are blocked."""
    random = np.random.default_rng(seed)
    places = {"A": (0, 0), "B": (28, 2), "C": (1, 70), "D": (27, 69)}
    places |= {f"t{k}": place for k, place in enumerate(random.uniform(0, (28, 70), (30, 2)))}
    rows = []
    for link in ranges_between(places, sigma_m=0.1, seed=seed):
        if link["range"] < 21:
            range_m = link["range"] + (random.random() < 0.1) * random.exponential(1.2)
            rows += [link | {"range": range_m + random.normal(0, 0.03)} for _ in range(5)]
    nodes = syncloc.solve(rows, survey_of(places, "ABCD")).nodes
    errors_m = [distance(node.position, places[node.id]) for node in nodes]
    assert np.sqrt(np.mean(np.square(errors_m))) < 0.4


@pytest.mark.slow
def test_a_given_sigma_does_not_hide_the_bias_of_repeated_links():
    random = np.random.default_rng(0)
    places = {"A": (0, 0), "B": (20, 0), "C": (0, 20), "D": (20, 20)}
    places |= {f"t{k}": place for k, place in enumerate(random.uniform(0, 20, (10, 2)))}
    rows = []
    for link in ranges_between(places):
        bias_m = random.normal(0, 0.05) + (random.random() < 0.25) * random.exponential()
        noise_m = random.normal(0, 0.05, 20)
        rows += [link | {"range": range_m} for range_m in link["range"] + bias_m + noise_m]
    anchors, truth = survey_of(places, "ABCD"), survey_of(places, places)
    given, learnt = (syncloc.solve(rows, anchors, truth=truth, sigma=it) for it in (0.05, None))
    assert given.score.position_rmse_m < 1.1 * learnt.score.position_rmse_m < 0.12


def test_repeated_links_without_a_bias_take_few_rounds():
    places = {f"A{k}": (k % 3 * 25, k // 3 * 25) for k in range(9)}
    anchors, random = survey_of(places, places), np.random.default_rng(0)
    places |= {f"a{k}": place for k, place in enumerate(random.uniform(0, 50, (50, 2)))}
    pairs = [(it["from"], it["to"]) for it in ranges_between(places) if it["range"] < 20]
    assert syncloc.solve(ranges_between(places, pairs, 0.5, repeats=20), anchors).rounds <= 12


@pytest.mark.parametrize(
    ("name", "file", "options", "limit_m"),
    [
        *(
            pytest.param(*it, marks=[pytest.mark.slow] * ("relative" in it[2]))
            for it in recordings.RECORDINGS
        ),
        ("plant", "ranges.csv", {"algorithm": "clbp", "sigma": 0.2}, 0.55),
    ],
)
@pytest.mark.parametrize(
    "engine", ["simulation", pytest.param("processes", marks=pytest.mark.slow)]
)
def test_field_recordings(field_data, engine, name, file, options, limit_m):
    result = recordings.solve(field_data / name, file, engine=engine, **options)
    assert result.score.horizontal_rmse_m <= limit_m


def test_grid50_is_cheap_on_the_air():
    result = simulated("grid50")
    assert result.traffic.air_bytes / len(result.nodes) < 600
    assert result.traffic.air_bytes_by_kind.get("noise", 0) < 0.01 * result.traffic.air_bytes
