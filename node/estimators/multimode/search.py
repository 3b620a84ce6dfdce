"""A node's search for every place that fits its neighbours. It costs no bytes."""

from typing import NamedTuple

import numpy as np

from node.estimators.multimode.algebra import precision, square
from node.estimators.multimode.area import coverage_cost, out_of_bounds_m2
from node.estimators.multimode.candidates import intersections, mirrored, with_fitted_bias
from node.estimators.multimode.gauss_newton import Linearised, cost, linearise, step
from node.estimators.multimode.problem import Problem
from node.estimators.multimode.selection import Found, select_modes
from node.estimators.multimode.tuning import TUNING
from node.settings import Settings
from protocol.arrays import Floats, Ints

ROUGH_STEPS = 1  # from every candidate, against the best-known links
ROUGH_STEPS_WITH_BIAS = 4  # a candidate's bias is only a guess
FINE_STEPS = 2  # from the cheapest, against all links


class _Minima(NamedTuple):
    """K candidates of n nodes, after some steps."""

    state: Floats  # (P, K, n)
    covariance: Floats  # (P, P, K, n)
    at: Linearised
    bounds_cost: Floats  # (K, n) of lying outside the area or the radio's range


def search(problem: Problem, previous: Floats, turn: Ints | None, settings: Settings) -> Found:
    """Among the (MODES, P, n) `previous` modes and a mirror image, and with a `turn` new places.

    The `turn` counts a node's searches, so that each tries other subsets of its neighbours.
    """
    best_known = problem.first_links(TUNING.search_links)
    places = list(previous)
    if turn is not None:
        new = intersections(best_known, turn, settings)
        starts = np.concatenate([previous.swapaxes(0, 1), new], axis=1)
        if problem.biased:  # all links of a node with a faulty antenna look like outliers
            starts = np.concatenate([with_fitted_bias(problem, starts[:, :1]), starts], axis=1)
        places = _cheapest_places(best_known, starts, settings)
    starts = np.stack([*places, mirrored(best_known, places[0])], axis=1)
    state, covariance, at, bounds_cost = _descend(problem, starts, FINE_STEPS, 1.0, settings)

    total = cost(problem, state, at.residual_m, problem.variance_m2 + at.peer_variance_m2)
    total = total + bounds_cost + coverage_cost(problem, state, settings)
    best = total.argmin(axis=0), np.arange(total.shape[1])

    # Neighbours' errors are correlated, so many small misfits are no proof. A place is ruled out
    # only by what is left when each neighbour is as far off as it can be, in that place's favour.
    misfit_m = abs(at.residual_m) - TUNING.bound_sigmas * np.sqrt(at.peer_variance_m2)
    misfit_m = np.copysign(np.maximum(misfit_m, 0), at.residual_m)
    least = cost(problem, state, misfit_m, problem.variance_m2) + bounds_cost
    excess = np.minimum(total - total[best], least - least[best]).clip(0)

    link_m = problem.mean(at.distance_m)[best]
    found = select_modes(state, covariance, total, excess, link_m, problem.dimensions)
    if turn is None:  # a misfit may mean a place that was never a mode
        misfits = misfit_m**2 > TUNING.bound_sigmas**2 * problem.variance_m2
        found.decisive[problem.mean(misfits)[best] > 0] = False
    return found


def _cheapest_places(problem: Problem, starts: Floats, settings: Settings) -> list[Floats]:
    """Some (P, n) places that lie apart, the cheapest first."""
    steps = ROUGH_STEPS_WITH_BIAS if problem.biased else ROUGH_STEPS
    inflation = TUNING.rough_inflation
    state, covariance, at, bounds_cost = _descend(problem, starts, steps, inflation, settings)
    variance_m2 = inflation * (problem.variance_m2 + at.peer_variance_m2)
    total = cost(problem, state, at.residual_m, variance_m2) + bounds_cost
    node, places = np.arange(total.shape[1]), []
    for _ in range(TUNING.refined_candidates - 1):
        best = total.argmin(axis=0)
        place = state[:, best, node]
        places.append(place)
        sigmas2 = square(precision(covariance[:, :, None, best, node]), state - place[:, None])
        total += 1e6 * (sigmas2 < TUNING.mode_sigmas**2)  # the same place comes last from now on
    return places


def _descend(
    problem: Problem, state: Floats, steps: int, inflation: float, settings: Settings
) -> _Minima:
    at = linearise(problem, state)
    for _ in range(steps):
        variance_m2 = inflation * (problem.variance_m2 + at.peer_variance_m2)
        last = step(problem, state, at, variance_m2, variance_m2)
        state, at = last.state, linearise(problem, last.state)
    covariance = last.inverse_hessian
    horizontal_m2 = covariance[0, 0] + covariance[1, 1] + problem.variance_m2[0]
    bounds_cost = out_of_bounds_m2(problem, state, at, settings) / (2 * horizontal_m2)
    return _Minima(state, covariance, at, bounds_cost)
