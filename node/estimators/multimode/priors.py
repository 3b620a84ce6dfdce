"""What a node believes before it hears anyone: at a cold start, and after it has moved."""

import numpy as np

from node.estimators.multimode.algebra import identity
from node.estimators.multimode.biases import NO_PRIOR_M2
from node.estimators.multimode.locator import Locator
from node.estimators.multimode.modes import Modes
from node.estimators.multimode.problem import Prior
from node.settings import Nodes, Settings, prior_positions_m
from protocol.arrays import Floats, Ints


def cold_prior(nodes: Nodes, settings: Settings, draws: Floats) -> Prior:
    """The survey; other coordinates are vaguely in the middle. `draws` are (S, P, N)."""
    axes, (_, size, count) = settings.dimensions, draws.shape
    sigma_m = np.zeros((size, count))
    sigma_m[:axes] = np.where(nodes.known, nodes.survey_sigma_m, 10 * settings.prior_sigma_m).T
    if settings.site_sigma_m and axes == 3:
        sigma_m[2, ~nodes.known[:, 2]] = settings.site_sigma_m[2]
    errors = draws * sigma_m
    errors[:, :axes] *= nodes.known.T
    sigma_m[axes:] = NO_PRIOR_M2**0.5 * ~(nodes.master & settings.one_way)
    modes = Modes.none(size, count)
    modes.mean[:, :axes] = prior_positions_m(nodes, settings).T
    modes.covariance[:], modes.count[:] = identity(size, 3) * sigma_m**2, 1
    return Prior(modes, errors, sigma_m > 0)


def predict(locator: Locator, rows: Ints, travelled_m: Floats, draws: Floats) -> None:
    """The last belief, spread by a step in an unknown direction, becomes the prior."""
    prior, belief, axes = locator.prior, locator.belief.take(rows), draws.shape[1]
    sigma_m = prior.free[:axes, rows] * travelled_m[rows] / 2**0.5
    covariance = (belief.covariance + locator.inherited[..., rows])[:, :axes, :axes]
    covariance += identity(axes, 3) * sigma_m**2
    prior.modes.put(rows, Modes(belief.mean[:, :axes], covariance, belief.count))
    prior.errors[:, :axes, rows] = locator.errors[:, :axes, rows] + draws[..., rows] * sigma_m
