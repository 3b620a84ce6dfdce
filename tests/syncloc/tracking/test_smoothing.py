"""`track --smooth`."""

import numpy as np
import pytest

import syncloc
from syncloc.tracking import smoothing
from tests.syncloc.tracking.world import World, rms, sigma_m


def test_later_rows_lower_the_error_and_the_sigma():
    world = World(sigma_m=0.2)
    rows = world.measure("ranges", 15)
    filtered, smoothed = (syncloc.track(rows, world.nodes, smooth=it) for it in (False, True))
    assert [row.time for row in smoothed.rows] == [row.time for row in filtered.rows]
    assert smoothed.rows[-1].position == pytest.approx(filtered.rows[-1].position)
    error_m = rms(world.errors_m(smoothed))
    assert error_m < 0.7 * rms(world.errors_m(filtered))
    stated_m = rms([sigma_m(row) for row in smoothed.rows[20:]])
    assert 0.4 < error_m / stated_m < 1.5


def test_a_jump_is_not_smoothed_over():
    world = World(agents={"tag": lambda t: (4, 4) if t < 4 else (15, 12)})
    result = syncloc.track(world.measure("ranges", 7), world.nodes, smooth=True)
    assert world.errors_m(result, until=3.9).max() < 0.2


def test_a_bounded_lag_loses_no_row(world, monkeypatch):
    rows = world.measure("ranges", 8)
    whole = syncloc.track(rows, world.nodes, smooth=True).rows
    monkeypatch.setattr(smoothing, "LAG_S", 1.5)
    parts = syncloc.track(rows, world.nodes, smooth=True).rows
    assert [row.time for row in parts] == [row.time for row in whole]
    assert np.allclose([it.position for it in parts], [it.position for it in whole], atol=0.02)


def test_a_live_input_cannot_be_smoothed(world):
    with pytest.raises(syncloc.InputError, match="smooth: needs a saved file"):
        syncloc.track(iter(world.measure("ranges", 1)), world.nodes, smooth=True)
