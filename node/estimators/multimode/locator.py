"""Each node's belief about its own state: searches until it is sure, and a step in every round."""

from functools import partial

import numpy as np

from node.estimators.multimode import gauss_newton
from node.estimators.multimode.algebra import float32, identity, precision, square
from node.estimators.multimode.gauss_newton import Linearised, Step
from node.estimators.multimode.modes import MODES, Modes
from node.estimators.multimode.posterior_mean import GRID_POINTS, posterior_mean
from node.estimators.multimode.priors import Prior
from node.estimators.multimode.problem import Measurements, Problem, Problems
from node.estimators.multimode.search import search
from node.estimators.multimode.simulated_errors import LinkSamples, Simulation
from node.estimators.multimode.tuning import TUNING
from node.model.link_errors import LinkErrors
from node.settings import Settings
from protocol.arrays import Bools, Floats, Ints


class Locator:
    """A belief grows narrower in three stages:

    - `bounded`: it has at most two modes, each narrower than a ring. It is worth reporting.
    - `placed`: those are also Gaussian enough for neighbours to use. It is worth sending.
    - `located`: it is placed, with one mode.
    """

    def __init__(self, prior: Prior, settings: Settings) -> None:
        size, count = prior.free.shape
        self.prior, self._settings, self._axes = prior, settings, settings.dimensions
        self.belief = Modes.none(size, count)  # its covariances are H̃⁻¹ of (5)
        self.bounded = np.zeros(count, bool)
        self.placed = np.zeros(count, bool)
        self.jumped = np.zeros(count, bool)  # to a new place, in this round
        self.posterior_mean = np.full((size, count), np.nan)  # where a belief is skewed, or a ring
        self._wide = np.zeros(count, bool)  # enough for its mean to differ from its peak
        self._allowed_curvature = np.zeros(count)  # see `Tuning.curvature`

        self.errors = np.zeros(prior.errors.shape)  # (S, P, N) simulated, of the best mode
        self.inherited = np.zeros((size, size, count))  # the covariance that neighbours cause
        self.shared_variance = np.zeros(count)  # see `Simulation.shared_variance`
        # Where the next step starts: the best mode, then its errors. Momentum moves it ahead.
        self.start = np.zeros((1 + len(self.errors), size, count))

        self.outliers = np.zeros(count)  # their share among the node's links
        self.residuals = LinkErrors.unknown(count)  # what each node's own links show

        self.searches = np.zeros(count, np.int64)
        self._sure = np.zeros(count, bool)  # no further search is needed
        self._widening = np.zeros(self.belief.covariance.shape)  # see `Found`
        self._third_place = np.zeros(count, bool)
        self._neighbour_modes = np.zeros(count, np.int64)  # see `_due_to_search`
        self._updates = np.zeros(count, np.int64)  # since those last changed
        self.restart(np.arange(count), placed=False)

    @property
    def located(self) -> Bools:
        return self.placed & np.equal(self.belief.count, 1)

    def restart(self, rows: Ints, placed: Bools | bool) -> None:
        """Make the prior the belief of these nodes."""
        self.belief.put(rows, self.prior.modes.take(rows))
        self.belief.count[rows] *= placed
        self.placed[rows] = self.bounded[rows] = placed
        self.jumped[rows] = True
        self.posterior_mean[:, rows] = np.nan
        self._allowed_curvature[rows] = TUNING.curvature
        self.errors[..., rows] = errors = self.prior.errors[..., rows]
        self.inherited[..., rows] = 0
        self.start[..., rows] = np.concatenate([self.belief.mean[:1, :, rows], errors])
        self.outliers[rows] = self.residuals.freedom[rows] = 0
        self._sure[rows] = self._third_place[rows] = False
        self._widening[..., rows] = 0
        self.renew_search(rows)

    def predict(self, rows: Ints, travelled_m: Floats, draws: Floats) -> None:
        """The belief, spread by a step in an unknown direction, becomes these nodes' prior."""
        prior, belief, axes = self.prior, self.belief.take(rows), self._axes
        sigma_m = prior.free[:axes, rows] * travelled_m[rows] / 2**0.5
        covariance = (belief.covariance + self.inherited[..., rows])[:, :axes, :axes]
        covariance += identity(axes) * sigma_m**2
        prior.modes.put(rows, Modes(belief.mean[:, :axes], covariance, belief.count))
        prior.errors[:, :axes, rows] = self.errors[:, :axes, rows] + draws[:, :axes, rows] * sigma_m

    def renew_search(self, rows: Ints | Bools) -> None:
        """These nodes search again, unless they are sure."""
        self._updates[rows] = 0

    def allow_wider_modes(self, stuck: Bools) -> Bools:
        """Raise the limit step by step, so that the narrowest go first. Returns where it rose."""
        raised = stuck & self.bounded & ~self.placed
        raised &= self._allowed_curvature < TUNING.most_curvature
        self._allowed_curvature[raised] *= 2 ** (1 / TUNING.wait_rounds)
        return np.asarray(raised)

    def update(self, links: Measurements, samples: LinkSamples | None, chosen: Bools) -> None:
        """Bring the chosen nodes' beliefs up to date. Errors are simulated only with `samples`."""
        self.jumped[:] = False
        if not chosen.any():
            return
        due = self._due_to_search(links, chosen)
        problems = Problems(links, self.prior, chosen, self._axes)
        # New neighbours usually just choose among a node's modes, which is quicker to find out.
        has_modes = self.placed & (self.searches > 0) & (self.outliers == 0)
        problems.for_each(due & has_modes, partial(self._search, new_places=False), MODES)
        problems.for_each(due & ~self._sure, self._search, TUNING.refined_candidates)

        ambiguous = self.belief.count > 1
        for modes, group in ((1, chosen & ~ambiguous), (2, chosen & ambiguous)):
            problems.for_each(group, partial(self._step, modes=modes, samples=samples))
            if self._settings.one_way:
                skewed = group & (self._wide | ambiguous)
                integrate = partial(self._integrate, modes=modes)
                problems.for_each(skewed, integrate, modes * GRID_POINTS)

    def _due_to_search(self, links: Measurements, chosen: Bools) -> Bools:
        """When a neighbour's number of modes changes, and then after 1, 2, 4, … updates."""
        # One sum holds both counts: the neighbours with one mode, plus 1024 × those with two.
        counted = np.array([0, 1, 1024.0]).take(links.peer_modes)
        neighbour_modes = np.bincount(links.node, counted, len(chosen)).astype(np.int64)
        self._updates[neighbour_modes != self._neighbour_modes] = 0
        self._neighbour_modes = neighbour_modes
        power_of_two = (self._updates & (self._updates - 1)) == 0
        self._updates += chosen
        more_than_ring = self.placed | (neighbour_modes > 1)
        has_unknowns = self.prior.free.any(axis=0)
        return np.asarray(chosen & ~self._sure & power_of_two & more_than_ring & has_unknowns)

    def _search(self, rows: Ints, problem: Problem, new_places: bool = True) -> None:
        previous = self.belief.mean.take(rows, -1)
        turn = self.searches[rows] if new_places else None
        found = search(problem, previous, turn, self._settings)
        self.searches[rows] += 1
        self.belief.put(rows, found.modes)
        self._widening[..., rows] = found.widening
        self._third_place[rows] = found.third_place
        spare_links = (problem.degree - problem.free.sum(axis=0))[0]
        self._sure[rows] = found.decisive & (spare_links >= TUNING.spare_links)

        # At a new place, the momentum and the simulated errors of the old one mean nothing.
        best = found.modes.mean[0]
        sigmas2 = square(precision(found.modes.covariance[0]), best - previous[0])
        jumped = (sigmas2 > TUNING.bound_sigmas**2) | ~self.placed[rows]
        self.jumped[rows] |= jumped
        self.start[..., rows[jumped]] = 0
        self.start[0][:, rows[jumped]] = best[:, jumped]

    def _step(self, rows: Ints, problem: Problem, modes: int, samples: LinkSamples | None) -> None:
        """Move each mode by (2), and the simulated errors by (4)."""
        start, noise_m2 = self.start.take(rows, -1), problem.variance_m2
        state = np.stack([start[0], self.belief.mean[1][:, rows]][:modes], axis=1)
        at = gauss_newton.linearise(problem, state)
        variance_m2 = self._symmetric_variance_m2(rows, problem, at)
        if samples:
            simulation = Simulation(problem, at, start[1:], samples)
            gate_m2 = np.maximum(variance_m2, simulation.predicted_variance_m2 * ~self.jumped[rows])
            step = gauss_newton.step(problem, state, at, variance_m2, gate_m2)
            errors, inherited = simulation.step(step, self.prior.errors.take(rows, -1))
            self.errors[..., rows], self.inherited[..., rows] = errors, inherited
            self.shared_variance[rows] = simulation.shared_variance(step, problem.degree[0])
        else:
            step = gauss_newton.step(problem, state, at, variance_m2, variance_m2)

        # In H̃ of (5), each link's variance includes that of the neighbour's place.
        weight = step.weight * variance_m2 / (noise_m2 + at.peer_variance_m2)
        covariance = gauss_newton.covariance(problem, at, step, weight).transpose(2, 0, 1, 3)
        covariance = covariance + self._widening.take(rows, -1)
        mean = np.broadcast_to(step.state.transpose(1, 0, 2), covariance[:, 0].shape)
        belief = Modes(mean, covariance, np.full(len(rows), modes))
        self.belief.put(rows, belief)

        self._classify(rows, problem, at, belief.width_m2(self._axes))
        self._count_outliers(rows, problem, step)
        self._centre_rings(rows, problem)
        self.residuals.put(rows, _link_errors(problem, state, at, step, variance_m2))

    def _symmetric_variance_m2(self, rows: Ints, problem: Problem, at: Linearised) -> Floats:
        """Both ends weigh their link alike, and by its noise alone once they have settled.

        Then their gradients cancel, and the network comes to rest where a central solver would.
        """
        covariance = float32(self.belief.covariance[0].take(rows, -1))
        ends_m2 = square(covariance[:, :, None, None], at.jacobian) + at.peer_variance_m2
        excess_m2 = ends_m2 - TUNING.settled_variance * problem.variance_m2
        return problem.variance_m2 + np.maximum(excess_m2, 0)

    def _classify(self, rows: Ints, problem: Problem, at: Linearised, width_m2: Floats) -> None:
        """Find out which nodes are `bounded` and `placed`."""
        sigma_m = np.sqrt(problem.mean(problem.variance_m2)[0])
        link_m = problem.mean(at.distance_m)[0] + sigma_m
        ring_m2 = (TUNING.ring_share * link_m) ** 2
        narrow_prior = self.prior.modes.take(rows).width_m2(self._axes) <= ring_m2
        free = problem.free[:, 0]
        enough_links = problem.degree[0] >= free.sum(axis=0)
        # With two ambiguous neighbours among those that it needs, a search can miss a place.
        enough_links &= problem.peer_located.sum(axis=(0, 1)) + 1 >= free[: self._axes].sum(axis=0)
        bounded = (enough_links | narrow_prior) & ~self._third_place[rows] & (width_m2 <= ring_m2)
        # Across a mode of width w, a range of length d bends by w² / 2d.
        straight = width_m2 / (2 * link_m) <= self._allowed_curvature[rows] * sigma_m
        self.bounded[rows] = bounded
        self.placed[rows] = bounded & (narrow_prior | straight)
        self._wide[rows] = width_m2 > (2 * TUNING.mode_share * link_m) ** 2

    def _count_outliers(self, rows: Ints, problem: Problem, step: Step) -> None:
        """A node with unusually many may be in the wrong place, so it is no longer sure."""
        self.outliers[rows] = outliers = problem.mean(step.outlier > 0.5)[0]
        excess = outliers - problem.outlier_share[0, 0]
        self._sure[rows] &= self.placed[rows] & (excess <= TUNING.excess_outliers)

    def _centre_rings(self, rows: Ints, problem: Problem) -> None:
        """One link leaves a ring. Its mean is the neighbour's place, wherever the steps end."""
        ring = (problem.degree[0] == 1) & ~self.bounded[rows] & (problem.free[: self._axes, 0] > 0)
        centre_m = problem.peer_m[:, :, 0, 0].mean(axis=0)
        self.posterior_mean[:, rows] = np.nan
        self.posterior_mean[: self._axes, rows] = np.where(ring, centre_m, np.nan)

    def _integrate(self, rows: Ints, problem: Problem, modes: int) -> None:
        mean = self.belief.mean[:modes, :, rows]
        covariance = self.belief.covariance[:modes, ..., rows]
        self.posterior_mean[:, rows] = posterior_mean(problem, mean, covariance, self._settings)


def _link_errors(
    problem: Problem, state: Floats, at: Linearised, step: Step, variance_m2: Floats
) -> LinkErrors:
    """What the best mode's residuals show after a step from `state`, weighted by `variance_m2`."""
    valid, noise_m2 = problem.valid[:, 0], problem.variance_m2[:, 0]
    move = float32(step.state[:, 0] - state[:, 0])
    residual_m = at.residual_m[:, 0] - np.einsum("pln,pn->ln", at.jacobian[:, :, 0], move)
    own_share = noise_m2 / variance_m2[:, 0]  # of a residual's variance; the rest is its ends'
    # The neighbour has fitted itself to this link too, by its leverage.
    leverage = 1 - noise_m2 / (noise_m2 + at.peer_variance_m2[:, 0])
    return LinkErrors.learn(
        residual_m * np.sqrt(own_share),
        noise_m2.astype(float),
        step.outlier[:, 0],
        unknowns=problem.free.sum(axis=(0, 1)) + (valid * leverage).sum(axis=0),
        total=lambda values: (valid * values).sum(axis=0),
    )
