"""Each node's belief about its own state: searches until it is sure, and a step in every round."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from node.estimators.multimode.algebra import precision, single, square
from node.estimators.multimode.modes import Modes
from node.estimators.multimode.posterior_mean import GRID, posterior_mean
from node.estimators.multimode.problem import Measurements, Prior, Problem, Problems
from node.estimators.multimode.refine import Linearised, Step, covariance, linearise, step
from node.estimators.multimode.search import search
from node.estimators.multimode.simulated_errors import LinkSamples, Simulation
from node.estimators.multimode.tuning import TUNING
from node.model.link_errors import LinkErrors
from node.settings import Settings
from protocol.arrays import Bools, Floats, Ints

THREADED_NODES, THREADS = 2000, 2  # more threads only wait for the interpreter's lock


class Locator:
    def __init__(self, prior: Prior, settings: Settings) -> None:
        size, count = prior.free.shape
        self.prior, self._settings, self._axes = prior, settings, settings.dimensions
        self.belief = Modes.none(size, count)  # the best guess; covariances are among neighbours
        self.bounded = np.zeros(count, bool)  # it has at most two modes, narrower than a ring
        self.placed = np.zeros(count, bool)  # and they are Gaussian enough for neighbours to use
        self.outliers = np.zeros(count)  # the share of its links that are
        self.residuals = LinkErrors.unknown(count)  # what each node's own links show
        self.errors = np.zeros(prior.errors.shape)
        self.inherited = np.zeros((size, size, count))  # the covariance that neighbours cause
        self.posterior_mean = np.full((size, count), np.nan)  # where a belief is skewed, or a ring
        self.shared_variance = np.zeros(count)  # see `Simulation.shared_variance`
        # Where the next step starts: the best mode, then its errors. Momentum moves it ahead.
        self.start = np.zeros((1 + len(self.errors), size, count))
        self.jumped = np.zeros(count, bool)  # to a new place, in this round
        self.searches = np.zeros(count, np.int64)
        self._curvature = np.zeros(count)  # that a mode may have
        self._spread = np.zeros(self.belief.covariance.shape)
        self._sure = np.zeros(count, bool)  # no further search is needed
        self._crowded = np.zeros(count, bool)  # a third place is plausible
        self._wide = np.zeros(count, bool)  # enough for its mean to differ from its peak
        self._evidence, self._updates = np.zeros((2, count), np.int64)
        self.restart(np.arange(count), False)

    @property
    def located(self) -> Bools:
        return self.placed & np.equal(self.belief.count, 1)

    def restart(self, rows: Ints, placed: Bools | bool) -> None:
        """Make the prior the belief of these nodes."""
        self.belief.put(rows, self.prior.modes.take(rows))
        self.belief.count[rows] *= placed
        self.errors[..., rows] = errors = self.prior.errors[..., rows]
        self.start[..., rows] = np.concatenate([self.belief.mean[:1, :, rows], errors])
        self.placed[rows], self.bounded[rows], self.jumped[rows] = placed, placed, True
        self._spread[..., rows] = self.inherited[..., rows] = self.outliers[rows] = 0
        self._sure[rows] = self._crowded[rows] = False
        self.residuals.freedom[rows], self._curvature[rows] = 0, TUNING.curvature
        self.posterior_mean[:, rows] = np.nan
        self.renew_search(rows)

    def renew_search(self, rows: Ints | Bools) -> None:
        """These nodes search again, unless they are sure."""
        self._updates[rows] = 0

    def relax(self, stuck: Bools) -> Bools:
        """The narrowest modes go first. Returns the stuck nodes that now accept wider ones."""
        relaxed = stuck & self.bounded & ~self.placed & (self._curvature < TUNING.most_curvature)
        self._curvature[relaxed] *= 2 ** (1 / TUNING.patience_rounds)
        return np.asarray(relaxed)

    def update(self, links: Measurements, samples: LinkSamples | None, chosen: Bools) -> None:
        """Bring the chosen nodes' beliefs up to date."""
        self.jumped[:] = False
        if not chosen.any():
            return
        due = self._due_to_search(links, chosen)
        problems = Problems(links, self.prior, chosen, self._axes)
        # New neighbours usually just choose among a node's modes, which is quicker to find out.
        known = due & self.placed & (self.searches > 0) & (self.outliers == 0)
        self._each(problems, problems.of(known, 2), partial(self._search, afresh=False))
        self._each(problems, problems.of(due & ~self._sure, TUNING.finalists), self._search)
        ambiguous = self.belief.count > 1
        for group, modes in ((chosen & ~ambiguous, 1), (chosen & ambiguous, 2)):
            work = partial(self._step, modes=modes, samples=samples)
            self._each(problems, problems.of(group), work)
            if self._settings.one_way:
                chunks = problems.of(group & (self._wide | ambiguous), modes * GRID.shape[1])
                self._each(problems, chunks, partial(self._integrate, modes=modes))

    def _due_to_search(self, links: Measurements, chosen: Bools) -> Bools:
        """When a neighbour's number of modes changes, and then after 1, 2, 4, … updates."""
        counted = np.array([0, 1, 1024.0]).take(links.peer_modes)  # both counts in one number
        evidence = np.bincount(links.node, counted, len(chosen))
        self._updates[evidence != self._evidence] = 0
        self._evidence = evidence.astype(np.int64)
        power_of_two = (self._updates & (self._updates - 1)) == 0
        self._updates += chosen
        able = self.prior.free.any(axis=0) & (self.placed | (evidence > 1))  # one link is a ring
        return np.asarray(chosen & ~self._sure & power_of_two & able)

    def _each(
        self,
        problems: Problems,
        chunks: Iterator[tuple[Ints, Ints]],
        work: Callable[[Ints, Problem], None],
    ) -> None:
        """Chunks have no node in common, so a large batch can work on several at once."""

        def do(chunk: tuple[Ints, Ints]) -> None:
            work(chunk[0], problems.build(*chunk))

        if len(self.placed) < THREADED_NODES:
            list(map(do, chunks))
            return
        from concurrent.futures import ThreadPoolExecutor  # a node process has no use for it

        with ThreadPoolExecutor(THREADS) as pool:
            list(pool.map(do, chunks))

    def _search(self, rows: Ints, problem: Problem, afresh: bool = True) -> None:
        previous = self.belief.mean.take(rows, -1)
        found = search(problem, previous, self.searches[rows] if afresh else None, self._settings)
        spare = (problem.degree - problem.free.sum(axis=0))[0] >= TUNING.spare_links
        self._sure[rows] = found.decisive & spare
        moved = square(precision(found.modes.covariance[0]), found.modes.mean[0] - previous[0])
        jumped = (moved > TUNING.bound_sigmas**2) | ~self.placed[rows]
        self.start[..., rows[jumped]] = 0
        self.start[0][:, rows[jumped]] = found.modes.mean[0][:, jumped]
        self.jumped[rows] |= jumped
        self.belief.put(rows, found.modes)
        self._spread[..., rows], self._crowded[rows] = found.spread, found.crowded
        self.searches[rows] += 1

    def _step(self, rows: Ints, problem: Problem, modes: int, samples: LinkSamples | None) -> None:
        start, noise_m2 = self.start.take(rows, -1), problem.variance_m2
        state = np.stack([start[0], self.belief.mean[1][:, rows]][:modes], axis=1)
        at = linearise(problem, state)
        # Both ends weigh their link alike, and by its noise alone once they have settled. Then
        # their gradients cancel, and the network comes to rest where a central solver would.
        sent = single(self.belief.covariance[0].take(rows, -1))
        own_m2 = square(sent[:, :, None, None], at.jacobian)
        excess_m2 = own_m2 + at.peer_variance_m2 - TUNING.settled_variance * noise_m2
        variance_m2 = gate_m2 = noise_m2 + np.maximum(excess_m2, 0)
        if samples:
            simulation = Simulation(problem, at, start[1:], samples)
            gate_m2 = np.maximum(gate_m2, simulation.predicted_variance_m2 * ~self.jumped[rows])
        last = step(problem, state, at, variance_m2, gate_m2)
        if samples:
            moved = simulation.step(last, self.prior.errors.take(rows, -1))
            self.errors[..., rows], self.inherited[..., rows] = moved
            self.shared_variance[rows] = simulation.shared_variance(last, problem.degree[0])
        weight = last.weight * variance_m2 / (noise_m2 + at.peer_variance_m2)
        own = covariance(problem, at, last, weight).transpose(2, 0, 1, 3)
        own = own + self._spread.take(rows, -1)
        mean = np.broadcast_to(last.state.transpose(1, 0, 2), own[:, 0].shape)
        self.belief.put(rows, belief := Modes(mean, own, np.full(len(rows), modes)))
        self._classify(rows, problem, at, last, belief.width_m2(self._axes))
        self._learn(rows, problem, at, last, last.state - state, noise_m2 / variance_m2)
        self._centre_rings(rows, problem)

    def _centre_rings(self, rows: Ints, problem: Problem) -> None:
        """One link leaves a ring. Its mean is the neighbour's place, wherever the steps end."""
        ring = (problem.degree[0] == 1) & ~self.bounded[rows] & (problem.free[: self._axes, 0] > 0)
        centre_m = problem.peer_m[:, :, 0, 0].mean(axis=0)
        self.posterior_mean[:, rows] = np.nan
        self.posterior_mean[: self._axes, rows] = np.where(ring, centre_m, np.nan)

    def _integrate(self, rows: Ints, problem: Problem, modes: int) -> None:
        peak, spread = self.belief.mean[:modes, :, rows], self.belief.covariance[:modes, ..., rows]
        self.posterior_mean[:, rows] = posterior_mean(problem, peak, spread, self._settings)

    def _classify(
        self, rows: Ints, problem: Problem, at: Linearised, last: Step, width_m2: Floats
    ) -> None:
        sigma_m = np.sqrt(problem.mean(problem.variance_m2)[0])
        link_m = problem.mean(at.distance_m)[0] + sigma_m
        widest_m2, unknowns = (TUNING.ring_share * link_m) ** 2, problem.free[:, 0]
        by_prior = self.prior.modes.take(rows).width_m2(self._axes) <= widest_m2
        # With two ambiguous neighbours among those that it needs, a search can miss a place.
        by_links = problem.located.sum(axis=(0, 1)) + 1 >= unknowns[: self._axes].sum(axis=0)
        by_links &= problem.degree[0] >= unknowns.sum(axis=0)
        bounded = (by_links | by_prior) & ~self._crowded[rows] & (width_m2 <= widest_m2)
        placed = bounded & (by_prior | (width_m2 / (2 * link_m) <= self._curvature[rows] * sigma_m))
        self.bounded[rows], self.placed[rows] = bounded, placed
        self._wide[rows] = width_m2 > (2 * TUNING.mode_share * link_m) ** 2
        self.outliers[rows] = outliers = problem.mean(last.outlier > 0.5)[0]
        excess = outliers - problem.outlier_share[0, 0]
        self._sure[rows] &= placed & (excess <= TUNING.excess_outliers)

    def _learn(
        self, rows: Ints, problem: Problem, at: Linearised, last: Step, move: Floats, share: Floats
    ) -> None:
        """`share` is the part of each residual's variance that is the link's own."""
        valid, noise_m2 = problem.valid[:, 0], problem.variance_m2[:, 0]
        moved_m = np.einsum("pln,pn->ln", at.jacobian[:, :, 0], single(move[:, 0]))
        # The neighbour has fitted itself to this link too, by its leverage.
        leverage = 1 - noise_m2 / (noise_m2 + at.peer_variance_m2[:, 0])
        learnt = LinkErrors.learn(
            (at.residual_m[:, 0] - moved_m) * np.sqrt(share[:, 0]),
            noise_m2.astype(float),
            last.outlier[:, 0],
            problem.free.sum(axis=(0, 1)) + (valid * leverage).sum(axis=0),
            lambda values: (valid * values).sum(axis=0),
        )
        for state, values in zip(vars(self.residuals).values(), vars(learnt).values(), strict=True):
            state[rows] = values
