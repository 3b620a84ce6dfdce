"""What a node believes before it hears anyone."""

from dataclasses import dataclass

import numpy as np

from node.estimators.multimode.algebra import identity
from node.estimators.multimode.modes import Modes
from node.settings import Nodes, Settings, prior_positions_m
from protocol.arrays import Bools, Floats

NO_PRIOR_M2 = 1e24


@dataclass(frozen=True)
class Prior:
    """For N nodes. A part of the state that is not free stays at the mean."""

    modes: Modes
    errors: Floats  # (S, P, N) simulated errors of the mean
    free: Bools  # (P, N)

    def set_bias(self, mean_m: Floats, variance_m2: Floats, errors_m: Floats) -> None:
        free = self.free[-1]
        self.modes.mean[:, -1] = mean_m
        self.modes.covariance[:, -1, -1] = variance_m2 * free
        self.errors[:, -1] = errors_m * free


def cold_prior(nodes: Nodes, settings: Settings, draws: Floats) -> Prior:
    """The survey; other coordinates are vaguely in the middle. `draws` are (S, P, N) of ±1."""
    _, size, count = draws.shape
    axes = settings.dimensions
    sigma_m = np.zeros((size, count))
    sigma_m[:axes] = np.where(nodes.known, nodes.survey_sigma_m, 10 * settings.prior_sigma_m).T
    if settings.site_sigma_m and axes == 3:
        sigma_m[2, ~nodes.known[:, 2]] = settings.site_sigma_m[2]
    # Only the survey's errors are simulated. The rest is too vague to move an estimate.
    errors = draws * sigma_m
    errors[:, :axes] *= nodes.known.T
    # A bias is unknown, unless it is a master's clock offset.
    sigma_m[axes:] = NO_PRIOR_M2**0.5 * ~(nodes.master & settings.one_way)
    modes = Modes.none(size, count)
    modes.mean[:, :axes] = prior_positions_m(nodes, settings).T
    modes.covariance[:] = identity(size) * sigma_m**2
    modes.count[:] = 1
    return Prior(modes, errors, free=sigma_m > 0)
