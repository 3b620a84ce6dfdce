"""What is known of a position besides measurements, taken in as pseudo-measurements."""

import numpy as np

from node.tracking.algebra import diagonal
from node.tracking.beliefs import Beliefs
from node.tracking.tuning import TUNING
from protocol.arrays import Floats


def limit_variance(
    beliefs: Beliefs,
    axis: int,
    mean_m: Floats | float,
    sigma_m: Floats,
    random: np.random.Generator,
) -> None:
    """Where a coordinate has become vaguer than its prior, take that in until it no longer is."""
    rows = np.flatnonzero(beliefs.covariance[:, axis, axis] > sigma_m**2)
    if not len(rows):
        return
    innovation_m, sigma_m = (mean_m - beliefs.mean[:, axis])[rows, None], sigma_m[rows, None]
    column = beliefs.covariance[rows, axis]
    variance_m2 = column[:, axis, None]
    # A measurement with the variance σ² / removed leaves the variance σ².
    removed = 1 - sigma_m**2 / variance_m2
    gain = removed * column / variance_m2
    noise_m = sigma_m / np.sqrt(removed) * random.standard_normal((len(rows), TUNING.samples))
    beliefs.mean[rows] += gain * innovation_m
    beliefs.errors[rows] += (noise_m - beliefs.errors[rows, :, axis])[..., None] * gain[:, None]
    beliefs.covariance[rows] -= gain[:, :, None] * column[:, None]


def project_into_area(beliefs: Beliefs, area_m: tuple[float, ...]) -> None:
    """Project each mean, and likewise the truth that each simulated error implies."""
    mean_m = beliefs.mean[:, None, :2]
    places_m = np.concatenate([mean_m, mean_m - beliefs.errors[:, :, :2]], axis=1)
    move_m = places_m.clip(area_m[:2], area_m[2:]) - places_m
    if len(rows := np.flatnonzero(move_m.any(axis=(1, 2)))):
        # K = P Hᵀ / (H P Hᵀ), for a measurement of one coordinate without noise
        columns = beliefs.covariance[rows, :2]
        gain = columns / (diagonal(columns[:, :, :2])[..., None] + 1e-12)
        moves = move_m[rows] @ gain
        beliefs.mean[rows] += moves[:, 0]
        beliefs.errors[rows] += moves[:, :1] - moves[:, 1:]
