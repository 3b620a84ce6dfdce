"""The area and the radio's range, where they are known, as evidence for a place."""

import numpy as np

from node.estimators.multimode.gauss_newton import Linearised
from node.estimators.multimode.problem import Problem
from node.settings import Settings
from protocol.arrays import Floats


def outside_m2(state: Floats, settings: Settings) -> Floats:
    """The squared distance to the area."""
    if not settings.area_m:
        return np.zeros(state.shape[1:])
    low_m, high_m = np.reshape(settings.area_m, (2, 2, *(1,) * (state.ndim - 1)))
    return np.asarray(((state[:2] - state[:2].clip(low_m, high_m)) ** 2).sum(axis=0))


def out_of_bounds_m2(problem: Problem, state: Floats, at: Linearised, settings: Settings) -> Floats:
    """Outside the area; or with one-way packets, beyond the radio's range from a neighbour."""
    beyond_m2 = outside_m2(state, settings)
    if settings.radio_range_m and settings.one_way:
        excess_m = np.maximum(at.distance_m - settings.radio_range_m, 0) * problem.valid
        beyond_m2 += excess_m.max(axis=0) ** 2 / 2
    return np.asarray(beyond_m2 * problem.free[0])


def coverage_cost(problem: Problem, state: Floats, settings: Settings) -> Floats | float:
    """Few neighbours speak for a place at the edge, since further in it would have heard more.

    Each of k neighbours could be anywhere in the part A of the area that is in range, so a
    place's likelihood is A⁻ᵏ. A square of the same size stands in for the radio's disc.
    """
    if not (settings.area_m and settings.radio_range_m):
        return 0.0
    low_m, high_m = np.reshape(settings.area_m, (2, 2, 1, 1))
    place_m, half_m = state[:2].clip(low_m, high_m), settings.radio_range_m * np.pi**0.5 / 2
    sides_m = np.minimum(place_m - low_m, half_m) + np.minimum(high_m - place_m, half_m)
    return np.asarray(problem.degree * np.log(sides_m.prod(axis=0)))
