"""Real clocks on loopback. How close they come is the benchmark's to say."""

from pathlib import Path

import pytest

import syncloc

EXAMPLES = Path(__file__).parents[4] / "examples"
QUICK = {"exchange.spacing_s": 0.02}


@pytest.mark.slow
@pytest.mark.parametrize("loss", [0, 0.2])
@pytest.mark.parametrize(
    ("name", "keys"), [("wall", {"exchange.count": 40}), ("wall-continuous", {"run.duration_s": 3})]
)
def test_three_hops_are_synchronised_within_their_sigmas(name, keys, loss):
    result = syncloc.run(EXAMPLES / f"{name}.toml", overrides=QUICK | keys | {"channel.loss": loss})
    for node in result.nodes[1:]:
        assert abs(node.clock_error_s) < 3 * node.clock.offset_sigma_ps / 1e12 < 3e-3
    assert result.score.position_rmse_m is None and not result.traffic.rejected
    assert [it for it in result.warnings if "cannot range" in it]
    assert ("retries" in result.traffic.air_bytes_by_kind) == (name == "wall" and loss > 0)


def test_a_simulation_has_no_wall_clock():
    with pytest.raises(syncloc.InputError, match="needs real sockets"):
        syncloc.run(EXAMPLES / "wall-continuous.toml", engine="simulation")
