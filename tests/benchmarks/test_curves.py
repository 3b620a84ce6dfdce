"""How the comparison pools networks."""

import numpy as np
import pytest

from benchmarks.curves import Curve
from tests.helpers import simulated


def test_a_network_that_has_fallen_silent_keeps_its_last_error_and_cost():
    short, long = (
        simulated("small", {"radio.profile": "dw1000"}, algorithm="clbp", seed=seed, rounds=rounds)
        for seed, rounds in ((1, 2), (2, 30))
    )
    curve = Curve.of([short, long])
    squares_m2 = [it.score.position_rmse_m**2 for it in (short, long)]
    assert curve.rmse_m[-1] == pytest.approx(np.sqrt(np.mean(squares_m2)))
    airtime_s = short.traffic.airtime_s + long.traffic.airtime_s
    assert curve.airtime_ms[-1] == pytest.approx(1e3 * airtime_s / 2 / len(long.nodes))
    assert curve.rounds[-1] == long.timing_rounds + 30
    level = 1.001 * curve.rmse_m[2] / curve.bound_m
    assert curve.reaches(level) == 2 and curve.reaches(0.01) is None
