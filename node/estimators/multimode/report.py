"""What a node reports of its belief: a status, a position and its covariance, and its bias."""

import numpy as np

from node.estimates import Status
from node.estimators.multimode.algebra import LEAST_SIGMA_M, precision, square
from node.estimators.multimode.locator import Locator
from node.estimators.multimode.modes import Modes
from node.estimators.multimode.tuning import TUNING
from node.model.link_errors import MOST_OUTLIER_SHARE
from node.settings import Nodes, Settings
from protocol.arrays import Floats, Records
from protocol.instants import LIGHT_M_PER_S

SOFTPLUS_SIGMAS = 0.8  # with this width, a softplus is close to a truncated normal's mean


def report(estimates: Records, locator: Locator, nodes: Nodes, settings: Settings) -> None:
    """Fill in `estimates`."""
    axes = settings.dimensions
    belief = _reported_belief(locator, settings.area_m)
    mean, covariance = belief.mean, belief.covariance[0]
    status = np.where(belief.count == 1, Status.LOCATED, Status.AMBIGUOUS)
    status[~locator.bounded | (locator.outliers > MOST_OUTLIER_SHARE)] = Status.UNLOCATED
    status[nodes.anchor] = Status.LOCATED
    rows = locator.prior.free[:axes].any(axis=0) & (belief.count > 0)
    ambiguous = rows & (status == Status.AMBIGUOUS)
    estimates["status"][rows] = status[rows]
    estimates["position_m"][rows] = mean[0, :axes, rows]
    estimates["covariance_m2"][rows] = covariance[:axes, :axes].T[rows]
    estimates["alternative_m"][ambiguous] = mean[1, :axes, ambiguous]

    known = belief.knows_bias
    if settings.one_way:
        # A clock is reported without an alternative, so its variance covers both modes.
        apart_m = (mean[1, -1] - mean[0, -1]) * (belief.count > 1)
        variance_m2 = covariance[-1, -1] + apart_m**2 / 4
        estimates["offset_s"][known] = mean[0, -1, known] / LIGHT_M_PER_S
        estimates["offset_variance_s2"][known] = variance_m2[known] / LIGHT_M_PER_S**2
    elif settings.calibrate:
        estimates["delay_m"][known] = mean[0, -1, known]


def _reported_belief(locator: Locator, area_m: tuple[float, ...] | None) -> Modes:
    own = locator.belief
    # (5) P = H̃⁻¹ + 1.4 × the mean of ẽ ẽᵀ
    covariance = own.covariance + TUNING.sample_inflation * locator.inherited
    # Two near modes are reported as one that covers both.
    apart = own.mean[1] - own.mean[0]
    near = square(precision(own.covariance[0]), apart) < TUNING.bound_sigmas**2
    covariance[0] += near * apart * apart[:, None] / 2
    count = np.where(near, np.minimum(own.count, 1), own.count)

    mean = truncated_mean(own.mean, covariance, area_m) if area_m else own.mean.copy()
    mean[0] = np.where(np.isnan(locator.posterior_mean), mean[0], locator.posterior_mean)
    if area_m:
        mean[:, :2] = mean[:, :2].clip(*np.reshape(area_m, (2, 2, 1)))
    return Modes(mean, covariance, count)


def truncated_mean(mean: Floats, covariance: Floats, area_m: tuple[float, ...]) -> Floats:
    """(MODES, P, N): about the mean of the part of each mode that is inside the area."""
    mean = mean.copy()
    for axis in (0, 1):
        column = covariance[:, :, axis]
        variance_m2 = np.maximum(column[:, axis], LEAST_SIGMA_M**2)
        scale_m = SOFTPLUS_SIGMAS * np.sqrt(variance_m2)
        below = np.logaddexp(0, (area_m[axis] - mean[:, axis]) / scale_m)
        above = np.logaddexp(0, (mean[:, axis] - area_m[axis + 2]) / scale_m)
        # The rest of the state follows by its covariance with this axis.
        mean += column * ((below - above) * scale_m / variance_m2)[:, None]
    return mean
