"""Statistics of many links at once. `link` gives each value's link, out of `links`."""

import numpy as np

from protocol.arrays import Bools, Floats, Ints

SIGMA_PER_MAD = 1.4826
GATE_SIGMAS = 4.5  # Gaussian noise passes this once in 150,000 rows
LEAST_SHARE = 0.3  # of a guessed noise: the least that is assumed, however well the rows agree


def total(links: int, link: Ints, values: Floats | Bools) -> Floats:
    """The sum for each link."""
    return np.bincount(link, values, links).astype(np.float64, copy=False)


def ratio(top: Floats | float, bottom: Floats, otherwise: float) -> Floats:
    """`top / bottom` where `bottom` is positive."""
    result = np.full(bottom.shape, otherwise)
    np.divide(top, bottom, out=result, where=bottom > 0)
    return result


def rank_within(group: Ints) -> Ints:
    """How many earlier rows have the same group, such as a link or a node. `group` is sorted."""
    return np.arange(len(group)) - np.searchsorted(group, group)


def median(links: int, link: Ints, values: Floats) -> Floats:
    """0 for a link without values."""
    count = np.bincount(link, minlength=links)
    start = np.cumsum(count) - count
    ordered = np.append(values[np.lexsort((values, link))], 0.0)  # empty links index the 0
    middle = (ordered[start + (count - 1) // 2] + ordered[start + count // 2]) / 2
    return np.where(count > 0, middle, 0.0)


def robust_sigma(links: int, link: Ints, deviations: Floats) -> Floats:
    return SIGMA_PER_MAD * median(links, link, np.abs(deviations))


def gate(scatter: Floats, count: Ints, sigma: Floats | float, known: Bools | bool) -> Floats:
    """The deviation beyond which a row is an outlier, for links whose rows show `scatter`.

    Where the noise is not `known`, `sigma` is the least to assume. A few rows may agree by
    chance, so their gate is wider, as Student's t is.
    """
    sigmas = np.where(known, GATE_SIGMAS, 3.5 * (1 + 4 / np.maximum(count - 2, 1)))
    return np.asarray(np.maximum(sigmas * scatter, GATE_SIGMAS * sigma))


def inliers(
    links: int, link: Ints, values: Floats, sigma: Floats | float, known: Bools | bool
) -> Bools:
    """Values near their link's median; at least half of them."""
    deviations = values - median(links, link, values)[link]
    scatter, count = robust_sigma(links, link, deviations), np.bincount(link, minlength=links)
    return np.abs(deviations) <= gate(scatter[link], count[link], sigma, known)


def variance_factor(chi2: Floats, freedom: Floats, known: Bools | bool) -> Floats:
    """What an assumed variance should be multiplied by, given the residuals that it left.

    A known one stands unless the rows refute it. A guess counts as one degree of freedom.
    """
    freedom = np.maximum(freedom, 0)
    # Close to the point that a χ² variable passes once in 100,000 draws.
    refuted = chi2 > freedom + GATE_SIGMAS * np.sqrt(2 * freedom) + 13
    stated = np.where(refuted, ratio(chi2, freedom, 1.0), 1.0)
    return np.where(known, stated, (chi2 + 1) / (freedom + 1))
