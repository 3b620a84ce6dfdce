import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from node.channel import uwb

NAMES = [name + ending for name in uwb.MODELS for ending in ("", uwb.WITH_OUTLIERS)]


def test_table_2_at_ten_metres():
    weight, bias_m, variance_m2 = uwb.model("lids-nlos+outliers").errors(np.array(10.0))
    assert weight == pytest.approx([0.9463, 0.02685, 0.02685])
    assert bias_m[0] == pytest.approx(0.3038)
    assert variance_m2[0] == pytest.approx(0.0006)
    assert uwb.model("lids-los").typical_sigma_m == pytest.approx(0.0265, abs=1e-4)


@given(st.sampled_from(NAMES), st.floats(0, 1e7))
def test_every_model_is_a_distribution_at_every_distance(name, distance_m):
    weight, bias_m, variance_m2 = uwb.model(name).errors(np.array(distance_m))
    assert weight.min() >= 0 and weight.sum() == pytest.approx(1)
    assert variance_m2.min() > 0 and abs(bias_m[0]) < 2


def test_draws_follow_the_mixture():
    random, model = np.random.default_rng(1), uwb.model("lids-los+outliers")
    drawn_m = model.draw_error_m(np.full(5000, 10.0), random.random(5000), random.normal(size=5000))
    weight, mean_m, variance_m2 = model.errors(np.array(10.0))

    def cdf(x):
        return stats.norm.cdf(x[:, None], mean_m, variance_m2**0.5) @ weight

    assert stats.kstest(drawn_m, cdf).pvalue > 0.01


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("range_m", [4.0, 15.0, 30.0])
def test_the_likelihood_in_the_distance_is_the_density_of_the_range(name, range_m):
    model = uwb.model(name)
    weight, radius_m, variance_m2 = (row[0] for row in model.distances(np.array([range_m])))
    distance_m = radius_m[0] + np.linspace(-3, 3, 31) * variance_m2[0] ** 0.5
    rings = stats.norm.pdf(distance_m[:, None], radius_m, variance_m2**0.5) @ weight
    share, bias_m, noise_m2 = model.errors(distance_m)
    exact = (share * stats.norm.pdf(range_m - distance_m[:, None], bias_m, noise_m2**0.5)).sum(1)
    assert abs(rings - exact).max() < 0.03 * exact.max()
