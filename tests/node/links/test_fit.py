"""Links made from known clocks and distances, and what the fit says about them."""

from dataclasses import fields

import numpy as np
import pytest
from hypothesis import given
from hypothesis import settings as examples
from hypothesis import strategies as st

from node.links.fit import LinkFit, fit_links
from node.links.measured import merged
from node.settings import Settings
from protocol.instants import LIGHT_M_PER_S as C
from protocol.records import PACKET_FIELDS, RANGE_FIELDS

RANGE_M, SKEW, OFFSET_S = 12.0, 23e-6, 0.4


def settings(**given):
    return Settings(2, (0.0, 0.0), 10.0, **{"skew_sigma": 30e-6, **given})


def steady(time_s):
    return OFFSET_S + SKEW * time_s


def drifting(time_s):
    return steady(time_s) + 2e-6 * np.sin(time_s / 7)


def packets(rng, count, pattern=(0, 2e-3, 2.5e-3), ahead=steady, sigma_m=0.05, **given):
    """(heard, told) at a node whose clock is `ahead` of true time. The peer polls."""
    sent_s = (np.arange(count)[:, None] * given.get("spacing_s", 0.2) + pattern).ravel()
    inward = np.tile(np.arange(len(pattern)) % 2 == 0, count)
    came_s = sent_s + (RANGE_M + rng.normal(0, sigma_m, len(sent_s))) / C + given.get("late_s", 0)
    peer_ahead = given.get("peer_ahead", np.zeros_like)
    rows = np.zeros(len(sent_s), [("link", "<i4"), *PACKET_FIELDS])
    rows["link"] = given.get("link", 0)
    rows["tx_ps"] = np.round((sent_s + np.where(inward, peer_ahead(sent_s), ahead(sent_s))) * 1e12)
    rows["rx_ps"] = np.round((came_s + np.where(inward, ahead(came_s), peer_ahead(came_s))) * 1e12)
    return merged([rows[inward]]), merged([rows[~inward]])


def many(links, make, **given):
    heard, told = zip(*(make(link) for link in range(links)), strict=True)
    return fit_links(links, np.concatenate(heard), np.concatenate(told), settings(**given))


def ranges(values_m, sigma_m=0.0):
    values_m = np.atleast_2d(values_m)
    rows = np.zeros(values_m.size, [("link", "<i4"), *RANGE_FIELDS])
    rows["link"] = np.repeat(np.arange(len(values_m)), values_m.shape[1])
    rows["range_m"], rows["sigma_m"] = values_m.ravel(), sigma_m
    return len(values_m), rows[::2], rows[1::2]


def offset_error_s(fit, ahead=steady):
    time_s = fit.at_s - fit.offset_s
    return fit.offset_s - ahead(time_s)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.mark.parametrize("sigma_m", [0.05, None])
@pytest.mark.parametrize("pattern", [(0, 2e-3), (0, 2e-3, 2.5e-3)])
def test_clean_packets_give_the_dense_least_squares_answer(sigma_m, pattern):
    heard, told = packets(np.random.default_rng(1), 10, pattern)
    fit = fit_links(1, heard, told, settings(sigma_m=sigma_m))
    own_s = np.r_[heard["rx_ps"], told["tx_ps"]] / 1e12
    lag_s = np.r_[heard["rx_ps"] - heard["tx_ps"], told["tx_ps"] - told["rx_ps"]] / 1e12
    sign = np.r_[np.ones(len(heard)), -np.ones(len(told))]
    design = np.c_[sign, np.ones(len(sign)), own_s - fit.at_s]
    delay_s, offset_s, rate = np.linalg.lstsq(design, lag_s - OFFSET_S)[0]
    assert fit.range_m == pytest.approx(delay_s * C, abs=1e-3)
    assert fit.offset_s - OFFSET_S == pytest.approx(offset_s, abs=1e-13)
    assert fit.rate == pytest.approx(rate, abs=1e-13)
    if sigma_m:
        variance = np.diag(np.linalg.inv(design.T @ design)) * (sigma_m / C) ** 2
        found = [fit.range_variance_m2[0] / C**2, fit.offset_variance_s2[0], fit.rate_variance[0]]
        np.testing.assert_allclose(found, variance, rtol=1e-3)


@pytest.mark.parametrize("sigma_m", [0.03, 30.0])
@pytest.mark.parametrize("ahead", [steady, drifting])
def test_estimated_noise_gives_honest_variances(sigma_m, ahead):
    rng = np.random.default_rng(2)
    fit = many(100, lambda link: packets(rng, 30, ahead=ahead, sigma_m=sigma_m, link=link))
    assert 0.75 < rms((fit.range_m - RANGE_M) / np.sqrt(fit.range_variance_m2)) < 1.25
    assert rms(fit.range_m - RANGE_M) < 1.3 * sigma_m * np.sqrt(3 / 8 / 30)


@pytest.mark.parametrize("pattern", [(0, 2e-3), (0, 2e-3, 2.5e-3), (0, 0.1, 0.105)])
def test_drift_harms_no_range_and_widens_the_clock_variance(pattern):
    fit = fit_links(1, *packets(np.random.default_rng(3), 300, pattern, drifting), settings())
    assert fit.range_m == pytest.approx(RANGE_M, abs=0.02)
    assert abs(offset_error_s(fit, drifting)) < 3 * np.sqrt(fit.offset_variance_s2)
    assert fit.outliers <= 6


@pytest.mark.parametrize("sigma_m", [0.05, None])
@pytest.mark.parametrize("error_m", [-4500, 0.5, 4, 25])
def test_a_tenth_of_outliers_at_most_doubles_the_error(error_m, sigma_m):
    rng = np.random.default_rng(4)
    wrong = rng.random((100, 60)) < 0.1
    values_m = rng.normal(RANGE_M, 0.05, wrong.shape) + error_m * wrong
    fit = fit_links(*ranges(values_m), settings(sigma_m=sigma_m))
    assert rms(fit.range_m - RANGE_M) < 2 * 0.05 / np.sqrt(60)
    assert fit.outliers.sum() == pytest.approx(wrong.sum(), rel=0.05)
    late_s = error_m * wrong / C
    fit = many(100, lambda k: packets(rng, 20, late_s=late_s[k], link=k), sigma_m=sigma_m)
    assert rms(fit.range_m - RANGE_M) < 2 * 0.05 * np.sqrt(3 / 8 / 20)
    assert rms(fit.rate - SKEW / (1 + SKEW)) < 1e-9


def test_ranges_are_weighted_and_a_stated_noise_yields_to_rows_that_refute_it():
    fit = fit_links(*ranges([[10.0, 10.3], [10.0, 35.0]], [0.1, 0.2, 0.1, 0.1]), settings())
    assert fit.range_m[0] == pytest.approx((10 * 100 + 10.3 * 25) / 125)
    assert fit.range_variance_m2 == pytest.approx([1 / 125, 12.5**2])


@pytest.mark.parametrize("pattern", [(0, 2e-3), (0, 2e-3, 2.5e-3)])
@pytest.mark.parametrize("own", [True, False])
@pytest.mark.parametrize("step_s", [60, -0.43, -2e-5, -86_400])
@pytest.mark.parametrize("count", [6, 40])
def test_after_a_clock_step_the_new_relation_wins(count, step_s, own, pattern):
    def step(time_s):
        return step_s * (time_s > count * 0.2 * 0.6)

    clocks = {"ahead": lambda t: steady(t) + step(t)} if own else {"peer_ahead": step}
    fit = fit_links(1, *packets(np.random.default_rng(5), count, pattern, **clocks), settings())
    time_s = fit.at_s - fit.offset_s - (0 if own else step_s)
    assert fit.range_m == pytest.approx(RANGE_M, abs=0.08)
    assert fit.offset_s == pytest.approx(steady(time_s) + (step_s if own else -step_s), abs=1e-9)
    assert fit.rate == pytest.approx(SKEW, abs=5e-9)


def queue_s(rng, count):
    waits_s = rng.uniform(5e-6, 15e-6, count) + rng.exponential(20e-6, count)
    return waits_s + (rng.random(count) < 0.3) * rng.exponential(3e-3, count)


@pytest.mark.parametrize("step_s", [0, -60, 0.02])
def test_queued_links_are_judged_by_their_quickest_packets(step_s):
    rng = np.random.default_rng(6)

    def ahead(time_s):
        return steady(time_s) - step_s * (time_s < 0.49)

    def make(link):
        late_s = queue_s(rng, 100)
        return packets(rng, 50, (0, 0.01), ahead, late_s=late_s, spacing_s=0.05, link=link)

    fit = many(100, make, queued=True)
    assert rms(offset_error_s(fit)) < 3e-6
    assert rms(fit.rate - SKEW) < 3e-6
    assert np.sqrt(fit.offset_variance_s2).max() < 10e-6
    assert (offset_error_s(fit) ** 2 < 9 * fit.offset_variance_s2).all()


@pytest.mark.parametrize(("count", "queued"), [(2, True), (50, True), (50, False)])
def test_the_sigma_of_a_queued_link_covers_any_asymmetry(count, queued):
    rng = np.random.default_rng(9)

    def make(link):
        floors_s = np.roll([1e-3, 0], link)  # all of the round trip in one direction
        late_s = np.tile(floors_s, count) + rng.exponential(50e-6, 2 * count)
        return packets(rng, count, (0, 0.01), late_s=late_s, link=link)

    fit = many(50, make, queued=queued)
    sigmas = np.abs(offset_error_s(fit)) / np.sqrt(fit.offset_variance_s2)
    assert np.median(sigmas) > 2 and sigmas.max() < 3.1


WAITS_S = {
    "short": lambda rng, count: rng.exponential(1e-3, count),
    "long": lambda rng, count: rng.exponential(20e-3, count),
    "heavy": lambda rng, count: 5e-3 * rng.pareto(1.2, count),
    "even": lambda rng, count: rng.uniform(0, 40e-3, count),
    "bursts": lambda rng, count: rng.exponential(30e-3, count) * (rng.random(count) < 0.3),
    "gaussian": lambda rng, count: rng.normal(0, 1e-3, count),
}


def internet(rng, inward, outward, link=0, ahead=steady):
    """40 exchanges, 8 s apart, over a path of 5 ms each way."""
    late_s = 5e-3 + np.c_[WAITS_S[inward](rng, 40), WAITS_S[outward](rng, 40)].ravel()
    return packets(rng, 40, (0, 0.03), ahead, late_s=late_s, spacing_s=8, link=link)


@pytest.mark.parametrize(
    "waits",
    [("short", "long"), ("long", "long")]
    + [(tail, "short") for tail in ("long", "heavy", "even", "bursts")],
    ids="-".join,
)
def test_queues_are_found_in_a_recording_and_give_no_range(waits):
    rng = np.random.default_rng(10)
    fit = many(60, lambda link: internet(rng, *waits, link))
    assert rms(offset_error_s(fit)) < 1e-3
    assert (offset_error_s(fit) ** 2 < 9 * fit.offset_variance_s2).all()
    assert np.mean((fit.rate - SKEW) ** 2 < 9 * fit.rate_variance) > 0.9
    assert np.isinf(fit.range_variance_m2).all() and not fit.outliers.any()


def test_even_jitter_is_still_averaged():
    rng = np.random.default_rng(11)
    fit = many(60, lambda link: internet(rng, "gaussian", "gaussian", link))
    assert np.median(np.abs(offset_error_s(fit))) < 0.12e-3


def test_a_stamp_that_is_too_early_does_not_drag_a_floor_down():
    heard, told = internet(np.random.default_rng(12), "long", "short")
    heard["rx_ps"][17] -= 10**12
    assert abs(offset_error_s(fit_links(1, heard, told, settings()))) < 1e-3


def test_a_queued_link_admits_that_its_clock_wanders():
    def ahead(time_s):
        return steady(time_s) + 0.03 * (time_s / 160 - 1) ** 2

    fit = fit_links(1, *internet(np.random.default_rng(13), "long", "short", 0, ahead), settings())
    assert 9e-6 < offset_error_s(fit, ahead) ** 2 < 9 * fit.offset_variance_s2


def test_a_long_radio_link_keeps_its_range():
    rng = np.random.default_rng(14)
    fit = many(20, lambda link: packets(rng, 4, late_s=2e5 / C, link=link))
    assert fit.range_m == pytest.approx(RANGE_M + 2e5, rel=1e-4)
    assert np.isfinite(fit.range_variance_m2).all()


def test_half_of_an_asymmetry_is_taken_for_an_offset():
    late_s = np.tile([1e-3, 5e-3], 10)
    heard, told = packets(np.random.default_rng(7), 10, (0, 0.01), late_s=late_s)
    assert offset_error_s(fit_links(1, heard, told, settings())) == pytest.approx(-2e-3, abs=1e-6)


def test_links_without_rows_or_without_a_way_back_say_what_they_cannot_tell():
    heard, told = packets(np.random.default_rng(8), 9, link=1)
    fit = fit_links(3, heard, told[:0], settings())
    assert np.isinf(fit.range_variance_m2).all()
    assert fit.direction.tolist() == [0, 1, 0]
    time_s = fit.at_s[1] - fit.pseudorange_m[1] / C
    assert fit.pseudorange_m[1] == pytest.approx(RANGE_M + C * steady(time_s), abs=0.05)


@examples(max_examples=15)
@given(st.integers(0, 2**32), st.booleans(), st.sampled_from([None, 0.05]), st.booleans())
def test_both_ends_agree_and_no_link_affects_another(seed, queued, sigma_m, skewed):
    rng, pieces = np.random.default_rng(seed), []
    for link in range(5):
        count, at_s, step_s = rng.integers(0, 12), rng.uniform(0, 2), rng.choice([0, 0, -9, 1e-4])
        late_s = (rng.random(3 * count) < 0.2) * rng.normal(0, 10.0 ** rng.integers(-9, 0))

        def ahead(time_s, at_s=at_s, step_s=step_s):
            return drifting(time_s) + step_s * (time_s > at_s)

        sides = packets(rng, count, ahead=ahead, late_s=late_s, link=link)
        pieces.append([rows[rng.random(len(rows)) < 0.9] for rows in sides])
    chosen = settings(queued=queued, sigma_m=sigma_m, skew_sigma=30e-6 * skewed)
    heard, told = map(np.concatenate, zip(*pieces, strict=True))
    together, far = fit_links(5, heard, told, chosen), fit_links(5, told, heard, chosen)
    np.testing.assert_array_equal(far.range_m, together.range_m)
    np.testing.assert_array_equal(far.offset_s, -together.offset_s)
    for link, piece in enumerate(pieces):
        alone = fit_links(5, *piece, chosen)
        for field in fields(LinkFit):
            assert getattr(alone, field.name)[link] == getattr(together, field.name)[link]
