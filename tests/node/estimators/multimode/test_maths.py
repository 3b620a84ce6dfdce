"""Each part against something independent."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import least_squares
from scipy.spatial.distance import cdist
from scipy.stats import ortho_group, truncnorm

from node.estimators.base import Mail
from node.estimators.multimode import messages
from node.estimators.multimode.algebra import inverse
from node.estimators.multimode.local_maps.alignment import align
from node.estimators.multimode.local_maps.seeding import best_simplex
from node.estimators.multimode.locator import Locator
from node.estimators.multimode.modes import Modes
from node.estimators.multimode.priors import cold_prior
from node.estimators.multimode.problem import Measurements
from node.estimators.multimode.report import truncated_mean
from node.settings import Nodes, Settings

seeds, axes = st.integers(0, 2**32), st.integers(2, 3)


def settings_in(dimensions, **more):
    return Settings(dimensions, (0.0,) * dimensions, 1e3, **more)


def spd(random, size, count):
    root = random.normal(size=(count, size, size))
    return (root @ root.transpose(0, 2, 1) + 0.1 * np.eye(size)).transpose(1, 2, 0)


def located(peers_m, range_m, updates=1, start_m=None, **known):
    """One agent among anchors, with a sigma of 0.1 m and no prior to speak of."""
    links, dimensions = peers_m.shape
    peers, settings = Modes.none(dimensions, links), settings_in(dimensions, **known)
    peers.mean[:], peers.count[:] = peers_m.T, 1
    nodes = Nodes(np.arange(1), np.full((1, dimensions), np.nan), np.zeros(1, bool))
    locator = Locator(cold_prior(nodes, settings, np.zeros((0, dimensions, 1))), settings)
    noise = np.full(links, 0.01), np.full(links, 1e-6)
    measured = Measurements(np.zeros(links, int), range_m, *noise, peers, np.arange(links))
    if start_m is not None:  # so that no other candidate of the search widens the mode
        locator.belief.mean[..., 0] = locator.start[0, :, 0] = start_m
        locator.placed[:] = locator.searches[:] = 1
    for _ in range(updates):
        locator.update(measured, None, np.ones(1, bool))
        locator.start[0] = locator.belief.mean[0]
    return locator.belief


@given(seeds, st.integers(1, 4))
def test_the_inverse_is_numpys(seed, size):
    matrices = spd(np.random.default_rng(seed), size, 5)
    np.testing.assert_allclose(inverse(matrices).T, np.linalg.inv(matrices.T), atol=1e-9)


@given(seeds, axes, st.booleans(), st.sampled_from([1e-2, 1.0, 1e3]))
def test_modes_survive_the_air(seed, dimensions, biased, sigma_m):
    random, size = np.random.default_rng(seed), dimensions + biased
    covariance = np.stack([spd(random, size, 3) for _ in range(2)]) * sigma_m**2
    sent = Modes(random.normal(0, 100, (2, size, 3)), covariance, np.full(3, 2))
    mail = Mail.empty(messages.layouts(settings_in(dimensions, calibrate=biased))["modes"], 3)
    mail.count[:] = 2
    for name, values in messages.mode_fields(sent, dimensions).items():
        mail.records[name] = values
    heard = messages.modes_of(mail)
    np.testing.assert_allclose(heard.mean, sent.mean, atol=1e-4)
    np.testing.assert_allclose(heard.covariance, covariance, atol=0.03 * sigma_m**2)


def test_a_belief_is_least_squares_with_its_covariance():
    random = np.random.default_rng(1)
    peers_m = random.uniform(-20, 20, (8, 2))
    range_m = np.linalg.norm(peers_m - (3, 4), axis=1) + random.normal(0, 0.05, 8)
    best = least_squares(lambda x: (np.linalg.norm(peers_m - x, axis=1) - range_m) / 0.1, (0, 0))
    belief, expected = located(peers_m, range_m, 3, (3, 4)), np.linalg.inv(best.jac.T @ best.jac)
    np.testing.assert_allclose(belief.mean[0].ravel(), best.x, atol=1e-4)
    np.testing.assert_allclose(belief.covariance[0, ..., 0], expected, atol=0.01 * expected.max())


@given(seeds, axes)
def test_a_search_finds_both_mirror_images(seed, dimensions):
    random = np.random.default_rng(seed)
    turn = ortho_group.rvs(dimensions, random_state=random)
    peers_m = np.array([[0, 0, 0], [0, 10, 0], [0, 0, 10]])[:dimensions, :dimensions]
    places_m = random.uniform(2, 8, dimensions) * np.array([[1, 1, 1], [-1, 1, 1]])[:, :dimensions]
    belief = located(peers_m @ turn, cdist(peers_m, places_m)[:, 0])
    assert belief.count == 2
    assert cdist(places_m @ turn, belief.mean[..., 0]).min(axis=1).max() < 0.01


@pytest.mark.parametrize(("area_m", "x_m"), [((-9, -50, 91, 50), -7), ((-91, -50, 9, 50), 7)])
def test_with_few_neighbours_the_mirror_image_at_the_edge_comes_first(area_m, x_m):
    peers_m = np.array([[0.0, -10], [0, 0], [0, 10]])
    belief = located(peers_m, cdist(peers_m, [(7, 2)])[:, 0], area_m=area_m, radio_range_m=20)
    np.testing.assert_allclose(belief.mean[..., 0], [(x_m, 2), (-x_m, 2)], atol=0.01)


@given(st.floats(-3, 13))
def test_a_mode_at_the_edge_is_reported_near_its_truncated_mean(x_m):
    belief = Modes.none(2, 1)
    belief.mean[..., 0], belief.covariance[..., 0] = (x_m, 5), np.eye(2)
    found_m = truncated_mean(belief.mean, belief.covariance, (0, 0, 10, 10))[0, :, 0]
    assert found_m == pytest.approx([truncnorm.mean(-x_m, 10 - x_m, x_m), 5], abs=0.35)


@given(seeds, axes)
def test_a_simplex_keeps_its_distances(seed, dimensions):
    places_m = np.random.default_rng(seed).uniform(0, 20, (12, dimensions))
    square_m2 = cdist(places_m, places_m, "sqeuclidean")
    square_m2[3, 4:7] = square_m2[4:7, 3] = np.nan
    corners, found_m = best_simplex(square_m2, dimensions, 0.1)
    assert corners[0] == 0 and len(set(corners)) == dimensions + 1
    np.testing.assert_allclose(cdist(found_m, found_m) ** 2, square_m2[np.ix_(corners, corners)])


def test_nodes_on_a_line_give_no_simplex():
    places_m = np.c_[np.arange(5.0), np.zeros(5)]
    assert best_simplex(cdist(places_m, places_m, "sqeuclidean"), 2, 0.01) is None


@given(seeds, axes, st.booleans())
def test_control_points_undo_any_turn_and_reflection(seed, dimensions, enough):
    random, settings = np.random.default_rng(seed), settings_in(dimensions)
    true_m = np.r_[np.eye(dimensions) * 30, np.zeros((1, dimensions))][: dimensions + enough]
    own_m, turn = random.uniform(1, 5, dimensions), ortho_group.rvs(dimensions, random_state=random)
    table, own = (
        Mail.empty(messages.layouts(settings)["control points"], 1),
        Modes.none(dimensions, 1),
    )
    table.count[:], points = len(true_m), table.records[0, : len(true_m)]
    points["position_m"], points["in_map_m"] = true_m, (true_m @ turn + 7)[:, None]
    points["sigma_m"], own.mean[..., 0] = 0.1, own_m @ turn + 7
    modes, _, usable = align(table, own, np.array([10.0]), np.array([0.1]), dimensions, settings)
    assert usable and modes.count == 2 - enough
    assert cdist([own_m], modes.mean[..., 0]).min() < 1e-3


@given(seeds, st.lists(st.booleans(), min_size=4, max_size=4))
def test_the_survey_chooses_between_a_control_points_two_places(seed, wrong_first):
    random, settings = np.random.default_rng(seed), settings_in(2)
    corners_m = np.array([(0, 0), (100, 0), (100, 100), (0, 100)])
    images_m = corners_m + 0.3 * (50 - corners_m)
    both_m = np.stack([corners_m, images_m], axis=1)
    both_m[wrong_first] = both_m[wrong_first, ::-1]
    own_m, turn = random.uniform(10, 90, 2), ortho_group.rvs(2, random_state=random)
    table, own = Mail.empty(messages.layouts(settings)["control points"], 1), Modes.none(2, 1)
    table.count[:], points = 4, table.records[0, :4]
    points["position_m"], points["in_map_m"] = corners_m, both_m @ turn
    points["sigma_m"], own.mean[..., 0] = 0.1, own_m @ turn
    modes, _, usable = align(table, own, np.array([10.0]), np.array([0.1]), 2, settings)
    assert usable and modes.count == 1
    assert modes.mean[0, :, 0] == pytest.approx(own_m, abs=1e-3)


@given(seeds, st.floats(-3, 3))
def test_simulated_errors_cross_the_air_within_half_a_percent(seed, decade):
    errors_m = np.random.default_rng(seed).normal(0, 10**decade, (8, 2, 5))
    errors_m[..., 0] = 0
    mail = Mail.empty(messages.layouts(settings_in(2))["errors"], 5)
    for name, values in messages.error_fields(errors_m).items():
        mail.records[name][:, 0] = values
    assert (abs(messages.errors_of(mail) - errors_m) <= abs(errors_m).max(axis=(0, 1)) / 200).all()
