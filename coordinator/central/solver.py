"""The `central` algorithm: robust sparse least squares from a cold start. See docs/central.md."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from coordinator.central.descent import descend, fit_clocks, huber, weigh
from coordinator.central.equations import DELAY, LEAD, Equations, Kind, Model
from coordinator.central.graph import adjacency, mirror_groups, reaches
from coordinator.central.growth import DISTINCT_SIGMAS, Growth
from coordinator.central.modes import PLAUSIBLE, choose, mirrored, search, weakly_held
from coordinator.central.noise import Noise, evidence_cost, outliers
from coordinator.central.observations import observe
from coordinator.central.place_prior import PlacePrior
from coordinator.central.posterior import Observability, estimates_of
from coordinator.central.start import starts
from node.links.measured import Links, links_from
from node.model.priors import DELAY_SIGMA_M
from node.plan import Plan
from protocol.arrays import Floats, Ints, Records

MAX_GROWTHS, AGREEING_GROWTHS = 10, 3  # in all, and in a row that find nothing better
MANY_PATHS = 10_000  # beyond this, one map is grown, and only if one node's links suggest a fold
FOLD_OUTLIERS = 3  # so many outliers may be a fold, and double the search
MAX_SEARCHES, MAX_LEARNINGS = 6, 15
ROUGHLY = 1e-3  # the gain for each unknown at which a descent stops, before the last


def solve_centrally(plan: Plan, measurements: Records) -> Records:
    """Estimates for all nodes of `plan`, from the `PACKET` or `RANGE` rows of its last step."""
    return _Solver(Model(plan, measurements), links_from(plan, measurements)).solve()


class _Solver:
    """It holds the best state so far, and the equations with the noise that this state shows."""

    def __init__(self, model: Model, links: Links) -> None:
        nodes, settings = model.nodes, model.settings
        observed, link = observe(model, links)
        self._model, self._noise = model, Noise(links, observed, link)
        self._equations = observed + model.priors()
        self._state = model.state_at(np.array(settings.prior_mean_m))
        self._graph = adjacency(self._paths, len(nodes))
        self._placed = reaches(self._graph, nodes.anchor)
        timing = observed.select((observed.linear != 0) @ model.mask(LEAD).ravel())
        self._timed = reaches(adjacency(timing, len(nodes)), nodes.master) & model.stamped
        model.free[-1, DELAY] = settings.calibrate and self._placed[self._paths.first].any()
        self._extent_m = settings.prior_sigma_m
        self._alternatives: list[tuple[Ints, Floats]] = []

    @property
    def _paths(self) -> Equations:
        return self._equations.select(self._equations.along)

    def solve(self) -> Records:
        model = self._model
        self._state = self._with_clocks(self._equations.select(~self._equations.along), self._state)
        loose: list[Ints] = []
        if len(self._paths):
            self._start()
            self._grow()
            loose = self._flip_groups()
        else:
            self._equations += self._vague_priors()
            self._fit_afresh()
        if model.free[-1, DELAY]:
            self._free_delays()
        if 0 < len(self._paths) < MANY_PATHS:
            self._try_guessed_noise()
        self._state = descend(self._equations, self._state, model.free)
        seen = Observability(self._placed, self._timed, self._extent_m, loose, self._alternatives)
        return estimates_of(model, self._equations, self._state, seen)

    def _start(self) -> None:
        """From the better of the maps that path lengths give."""
        paths = self._paths
        maps = starts(self._model, paths, self._state)
        self._extent_m = max(self._extent_m, float(np.median(paths.distance_m(maps[0]))))
        self._equations += self._vague_priors()
        maps = [self._with_clocks(self._equations, state) for state in maps]
        self._state = min(maps, key=lambda state: weigh(paths, state, huber)[1].sum())
        self._fit_afresh()
        self._move_nodes()

    def _grow(self) -> None:
        """Grow other maps, and take from each the regions that fit better."""
        model, paths, random = self._model, self._paths, np.random.default_rng(0)
        agent = self._placed & ~model.nodes.anchor
        if not (agent[paths.first] & agent[paths.second]).any():
            return
        attempts, agreement = MAX_GROWTHS, 0.0
        if len(paths) > MANY_PATHS:
            misfits = adjacency(paths.select(outliers(paths, self._state)), len(agent))
            attempts = int(misfits.sum(axis=1).max() >= FOLD_OUTLIERS)
        for attempt in range(attempts):
            growth = Growth(model, self._paths, self._state, random)
            grown = growth.grow(use_silence=attempt % 3 != 2)
            grown = descend(self._equations, grown, model.free, huber, 100 * ROUGHLY)
            grown = descend(self._equations, grown, model.free, enough=10 * ROUGHLY)
            regions = self._regions_that_differ(grown)
            if sum(self._consider(members, grown) for members in regions):
                agreement = 0.0
                self._fit()
                self._move_nodes()
            else:
                cost, best = (weigh(self._equations, it)[1].sum() for it in (grown, self._state))
                agreement += 1 if cost < best + PLAUSIBLE else 0.5  # a failed map says less
            strained = outliers(self._paths, self._state).sum() >= FOLD_OUTLIERS
            if agreement >= AGREEING_GROWTHS * (1 + strained) or not (regions or growth.guesses):
                break

    def _regions_that_differ(self, other: Floats) -> list[Ints]:
        apart_m = np.linalg.norm((other - self._state)[:-1, :LEAD], axis=1)
        far = apart_m > DISTINCT_SIGMAS * np.median(self._paths.sigma_m)
        nodes = np.flatnonzero(far & self._placed)
        count, label = connected_components(self._graph[nodes][:, nodes], directed=False)
        regions = (nodes[label == region] for region in range(count))
        return [members for members in regions if len(members) > 1]  # `search` has the others

    def _flip_groups(self) -> list[Ints]:
        """Try the groups that hang on few fitting links as mirror images; return the loose ones."""
        model, paths, loose, moved = self._model, self._paths, [], False
        graph = adjacency(paths.select(~outliers(paths, self._state)), len(model.nodes))
        for group in mirror_groups(graph, model.nodes):
            if len(group.hinges) < model.free[group.members, :LEAD].sum(axis=1).min():
                loose.append(group.members)
            elif (flipped := mirrored(model, self._state, group)) is not None:
                moved |= self._consider(group.members, flipped)
        if moved:
            self._fit()
            self._move_nodes()
        return loose

    def _consider(self, members: Ints, other: Floats) -> bool:
        """Take `other`'s places for a group if they fit better. A close loser is an alternative."""
        inside = np.isin(np.arange(len(other)), members)
        moving = inside | np.r_[self._graph @ inside[:-1] > 0, False]  # neighbours may give way
        own = self._equations.select(moving[self._equations.first] | moving[self._equations.second])
        trial = np.where(inside[:, None], other, self._state)
        trial = descend(own, trial, self._model.free & moving[:, None], enough=10 * ROUGHLY)
        prior, both = PlacePrior(self._model, self._paths, self._state), (self._state, trial)
        cost, hint = np.zeros((2, 2))
        for k, state in enumerate(both):
            place_m = state[members, None, :LEAD]
            cost[k] = weigh(own, state)[1].sum() + prior.outside(place_m).sum()
            hint[k] = prior.silence(members, place_m, state, ~inside).sum()
        chosen = int(choose(cost + np.array([0, 1]), hint))
        if cost[1 - chosen] < cost[chosen] + PLAUSIBLE:
            self._alternatives.append((members, both[1 - chosen][members, :LEAD]))
        elif chosen:  # what was as good as the old state is now refuted
            self._alternatives = [it for it in self._alternatives if not inside[it[0]].any()]
        self._state = both[chosen]
        return bool(chosen)

    def _fit_afresh(self) -> None:
        """A convex loss first, or links that a rough state misses would stay outliers."""
        self._equations = self._noise.widened(self._equations, self._state)
        self._state = descend(self._equations, self._state, self._model.free, huber, 10 * ROUGHLY)
        self._fit()

    def _try_guessed_noise(self) -> None:
        """Among few links, a fit can smear several outliers over all, and learning stays there."""
        free, narrow = self._model.free, self._noise.guessed(self._equations, self._state)
        if np.median((self._equations.sigma_m / narrow.sigma_m)[narrow.along]) < 2:
            return
        state = descend(narrow, self._state, free, huber, ROUGHLY)
        state = descend(narrow, state, free, enough=ROUGHLY)
        if evidence_cost(narrow, state, free) < evidence_cost(self._equations, self._state, free):
            self._equations, self._state = narrow, state

    def _fit(self) -> None:
        """Learn the noise and descend in turn, until the noise stays."""
        for _ in range(MAX_LEARNINGS):
            before_m = self._equations.sigma_m
            self._equations = self._noise.learnt(self._equations, self._state, self._model.free)
            self._state = descend(self._equations, self._state, self._model.free, enough=ROUGHLY)
            if np.allclose(before_m, self._equations.sigma_m, rtol=0.03, atol=0):
                break

    def _move_nodes(self) -> None:
        """Move single nodes to better modes, but never two neighbours at once."""
        model = self._model
        for _ in range(MAX_SEARCHES):
            paths, state = self._paths, self._state.copy()
            used = weakly_held(model, paths, state, np.ones(2 * len(paths), bool))
            modes = search(self._equations, state, model.unsurveyed, used)
            prior = PlacePrior(model, paths, state)
            cost = modes.cost + prior.outside(modes.place_m)
            hint = prior.silence(modes.node, modes.place_m, state, np.ones(len(state), bool))
            best = choose(cost, hint)
            gain = (cost + hint)[:, 0] - (cost + hint)[np.arange(len(best)), best]
            refuted = cost[:, 0] > cost.min(axis=1) + PLAUSIBLE
            gain = np.where(refuted, np.maximum(gain, PLAUSIBLE), gain)
            blocked = np.zeros(len(state), bool)
            for row in np.argsort(-gain)[: np.sum(gain > 1)]:
                node = modes.node[row]
                if not blocked[node]:
                    state[node, :LEAD] = modes.place_m[row, best[row]]
                    state[node, LEAD] += modes.lead_m[row, best[row]]
                    blocked[self._graph[[node]].indices] = True
            if not blocked.any():
                break
            self._state = state
            self._fit()

    def _with_clocks(self, equations: Equations, state: Floats) -> Floats:
        return fit_clocks(equations, state, self._model.free & ~self._model.mask(DELAY))

    def _vague_priors(self) -> Equations:
        """They only keep what nothing measures from running away."""
        model, sigma_m = self._model, 10 * self._extent_m
        node = np.flatnonzero(model.free[:, DELAY])
        priors = model.prior(Kind.PRIOR, 0, 1000 * sigma_m, (node, DELAY, 1.0))
        for axis, mean_m in enumerate(model.settings.prior_mean_m):
            node = np.flatnonzero(model.unsurveyed[:, axis])
            priors += model.prior(Kind.PRIOR, mean_m, sigma_m, (node, axis, 1.0))
        return priors

    def _free_delays(self) -> None:
        """Free each node's delay. Its prior is robust, so one faulty node can stand out."""
        node = np.flatnonzero(self._graph.sum(axis=1))
        self._model.free[node, DELAY] = True
        self._equations += self._model.prior(Kind.ROBUST_PRIOR, 0, DELAY_SIGMA_M, (node, DELAY, 1))
        self._fit_afresh()
