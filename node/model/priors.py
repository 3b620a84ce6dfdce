"""Priors on a node's state. Their tails are heavy, so that a wrong one gives way."""

import numpy as np

from protocol.arrays import Floats

DELAY_SIGMA_M = 0.03  # of one antenna's delay around the common one
THRESHOLD = 3.0  # in sigmas: a prior is Gaussian up to here


def prior_loss(square: Floats) -> Floats:
    """Of a squared Mahalanobis distance: half of it, and logarithmic beyond the threshold."""
    core = np.minimum(square, THRESHOLD**2)
    return np.asarray((core - THRESHOLD**2 * np.log(prior_weight(square))) / 2)


def prior_weight(square: Floats) -> Floats:
    return THRESHOLD**2 / np.maximum(square, THRESHOLD**2)
