import numpy as np
import pytest

from protocol.instants import PS_PER_S
from tests.helpers import network_of


def test_local_time_is_reference_plus_offset_plus_skew():
    clocks = network_of("small", clocks__offset_s=10, clocks__skew_sigma_ppm=50).medium.clocks
    rows, at_ps = np.arange(12), np.full(12, 3 * PS_PER_S + 1)
    exact = [at_ps[0] + int(clocks.offset_ps[k]) + round(clocks.skew[k] * at_ps[0]) for k in rows]
    assert clocks.stamp(rows, at_ps).tolist() == exact
    assert exact[:4] == [at_ps[0]] * 4 and len(set(exact)) == 9  # only the anchors are masters


def test_stamps_fall_on_ticks():
    clocks = network_of("small", clocks__tick_s=1e-6).medium.clocks
    stamps_ps = clocks.stamp(np.full(50, 5), np.arange(50) * 777_777)
    assert not (stamps_ps % 10**6).any() and len(set(stamps_ps)) > 30


def test_the_skew_takes_a_random_walk():
    network = network_of("small", clocks__drift_ppm=2, network__agents=500, network__range_m=1)
    agents = np.arange(4, 504)
    for seconds in (1, 4):
        skew = network.medium.clocks.skew_at(agents, np.full(500, seconds * PS_PER_S))
        assert np.std(skew) == pytest.approx(2e-6 * seconds**0.5, rel=0.1)
