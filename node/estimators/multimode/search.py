"""A node's search for every place that fits its neighbours. It costs no bytes."""

import numpy as np

from node.estimators.multimode.algebra import precision, square
from node.estimators.multimode.area import out_of_bounds_m2, silence_cost
from node.estimators.multimode.candidates import candidates, mirrored, with_fitted_bias
from node.estimators.multimode.modes import Found, select_modes
from node.estimators.multimode.problem import Problem
from node.estimators.multimode.refine import Linearised, cost, linearise, step
from node.estimators.multimode.tuning import TUNING
from node.settings import Settings
from protocol.arrays import Floats, Ints


def search(problem: Problem, previous: Floats, turn: Ints | None, settings: Settings) -> Found:
    """Among the (MODES, P, n) `previous` modes, a mirror image, and with a `turn` new places."""
    few, places = problem.first(TUNING.search_links), list(previous)
    if turn is not None:
        state = np.concatenate([previous.swapaxes(0, 1), candidates(few, turn, settings)], axis=1)
        if problem.biased:  # all links of a node with a faulty antenna look like outliers
            state = np.concatenate([with_fitted_bias(problem, state[:, :1]), state], axis=1)
        places = _finalists(few, state, settings)
    state = np.stack([*places, mirrored(few, places[0])], axis=1)
    state, at, spread, beyond = _descend(problem, state, 2, 1.0, settings)
    total = cost(problem, state, at.residual_m, problem.variance_m2 + at.peer_variance_m2) + beyond
    total += silence_cost(problem, state, settings)
    # Neighbours' errors are correlated, so many small misfits are no proof. A place is ruled out
    # only by what is left when each neighbour is as far off as it can be, in that place's favour.
    left_m = abs(at.residual_m) - TUNING.bound_sigmas * np.sqrt(at.peer_variance_m2)
    left_m = np.copysign(np.maximum(left_m, 0), at.residual_m)
    least = cost(problem, state, left_m, problem.variance_m2) + beyond
    best = total.argmin(axis=0), np.arange(total.shape[1])
    excess = np.minimum(total - total[best], least - least[best]).clip(0)
    link_m = problem.mean(at.distance_m)[best]
    found = select_modes(state, spread, total, excess, link_m, problem.dimensions)
    if turn is None:  # a misfit may mean a place that was never a mode
        variance_m2 = TUNING.bound_sigmas**2 * problem.variance_m2
        found.decisive[problem.mean(left_m**2 > variance_m2)[best] > 0] = False
    return found


def _finalists(problem: Problem, state: Floats, settings: Settings) -> list[Floats]:
    """The cheapest candidates that lie apart. A bias is only guessed, so it takes more steps."""
    state, at, spread, beyond = _descend(
        problem, state, 1 + 3 * problem.biased, TUNING.lenience, settings
    )
    variance_m2 = TUNING.lenience * (problem.variance_m2 + at.peer_variance_m2)
    rough = cost(problem, state, at.residual_m, variance_m2) + beyond
    column, finalists = np.arange(rough.shape[1]), []
    for _ in range(TUNING.finalists - 1):
        best = rough.argmin(axis=0)
        finalists.append(state[:, best, column])
        metric = precision(spread[:, :, None, best, column])
        rough += 1e6 * (square(metric, state - finalists[-1][:, None]) < TUNING.mode_sigmas**2)
    return finalists


def _descend(
    problem: Problem, state: Floats, steps: int, lenience: float, settings: Settings
) -> tuple[Floats, Linearised, Floats, Floats]:
    """The candidates after some steps, their covariances, and the cost of lying out of bounds."""
    at = linearise(problem, state)
    for _ in range(steps):
        variance_m2 = lenience * (problem.variance_m2 + at.peer_variance_m2)
        last = step(problem, state, at, variance_m2, variance_m2)
        state, at = last.state, linearise(problem, last.state)
    spread_m2 = last.gain[0, 0] + last.gain[1, 1] + problem.variance_m2[0]
    return state, at, last.gain, out_of_bounds_m2(problem, state, at, settings) / (2 * spread_m2)
