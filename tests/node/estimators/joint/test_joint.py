import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import syncloc
from node.estimators.joint import jce, jnce
from node.estimators.joint.state import Pseudoranges
from node.estimators.positions.axes import Gaussians

cases = given(st.integers(0, 10**6), st.sampled_from([2, 3]), st.sampled_from([-1.0, 1.0]))


def draw(seed, dimensions, sign):
    random = np.random.default_rng(seed)
    shape, along = (1, dimensions + 1), random.normal(size=(1, dimensions))
    own, peer = (Gaussians(random.normal(0, 9, shape), random.uniform(0.1, 9, shape)) for _ in "ij")
    measured = Pseudoranges(np.array([[12.0]]), np.array([[0.7]]), np.array([[sign]]))
    return own, peer, along / np.linalg.norm(along), measured


def dense_message(own, peer, along, measured, axis):
    """Marginalise ‖Δ − (z − b) u‖² / σ² over both nodes' other variables, by a dense inverse."""
    z_m, noise_m2, sign = (column.item() for column in measured)
    half = np.c_[np.eye(along.size), sign * along.T]
    jacobian = np.c_[half, -half]
    precision = 1 / np.r_[own.variance[0], peer.variance[0]]
    precision[axis] = 0
    covariance = np.linalg.inv(jacobian.T @ jacobian / noise_m2 + np.diag(precision))
    information = (
        jacobian.T @ along[0] * z_m / noise_m2 + precision * np.r_[own.mean[0], peer.mean[0]]
    )
    return (covariance @ information)[axis], covariance[axis, axis]


@cases
def test_jnce_messages_are_the_exact_marginals(seed, dimensions, sign):
    own, peer, along, measured = draw(seed, dimensions, sign)
    peer.mean[:, -1], peer.variance[:] = 0, 1e-10
    mean, variance = jnce.factor_messages(own, peer.mean[:, :-1], along, measured)
    for axis in range(dimensions + 1):
        expected = dense_message(own, peer, along, measured, axis)
        assert (mean[0, axis], variance[0, axis]) == pytest.approx(expected, rel=1e-4, abs=1e-5)


@cases
def test_jce_clock_message_is_the_exact_marginal(seed, dimensions, sign):
    own, peer, along, measured = draw(seed, dimensions, sign)
    mean, variance = jce.factor_messages(own, peer, along, measured)
    expected = dense_message(own, peer, along, measured, dimensions)
    assert (mean[0, -1], variance[0, -1]) == pytest.approx(expected)


def test_jce_position_message_is_thesis_4_17_and_4_19():
    own = Gaussians(np.array([[9.0, 9, 3]]), np.array([[5.0, 6, 2]]))
    peer = Gaussians(np.array([[1.0, 2, 1]]), np.array([[0.1, 0.2, 0.5]]))
    measured = Pseudoranges(np.array([[12.0]]), np.array([[1.0]]), np.array([[1.0]]))
    mean, variance = jce.factor_messages(own, peer, np.array([[0.6, 0.8]]), measured)
    assert mean[0, :2] == pytest.approx([7, 10])
    assert variance[0, :2] == pytest.approx([3.6, 3.7])


@pytest.mark.parametrize(("algorithm", "name"), [("jnce", "grid50-anchors"), ("jce", "grid50")])
@pytest.mark.parametrize("kind", ["one-way", "two-way"])
def test_positions_and_clocks_are_found(algorithm, name, kind):
    overrides = {"exchange.kind": kind}
    result = syncloc.run(
        name, engine="simulation", algorithm=algorithm, rounds=110, overrides=overrides
    )
    assert result.score.position_rmse_m < 1.2
    assert result.score.clock_rmse_s < 2.2e-9
    assert {node.status for node in result.nodes} == {"located"}


def test_jce_as_printed_takes_the_flight_time_for_an_offset():
    overrides = {"exchange.kind": "one-way", "options.as_printed": True}
    result = syncloc.run("small", engine="simulation", algorithm="jce", overrides=overrides)
    assert result.score.clock_rmse_s > 1e-8
