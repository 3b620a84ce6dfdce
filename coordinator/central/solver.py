"""The `central` algorithm: robust sparse least squares from a cold start. See docs/baselines.md."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from coordinator.central.descent import descend, fit_clocks, huber, total_cost
from coordinator.central.equations import DELAY, LEAD, POSITION, Equations, Kind, Model
from coordinator.central.graph import adjacency, mirror_groups, reaches
from coordinator.central.growth import DISTINCT_SIGMAS, Growth
from coordinator.central.initialiser import initial_states
from coordinator.central.modes import PLAUSIBLE, mirrored, search, weakly_held
from coordinator.central.noise import Noise, evidence_cost, outliers
from coordinator.central.observations import observe
from coordinator.central.place_prior import PlacePrior, choose
from coordinator.central.posterior import Observability, estimates_of
from node.links.measured import Links, links_from
from node.model.priors import DELAY_SIGMA_M
from node.plan import Plan
from protocol.arrays import Floats, Ints, Records

MAX_GROWTHS = 10
AGREEING_GROWTHS = 3  # so many in a row that find nothing better end the search
MANY_PATHS = 10_000  # beyond this, one map is grown, and only if one node's links suggest a fold
FOLD_OUTLIERS = 3  # so many outliers may be a fold, and double the search
MAX_SEARCHES = 6  # for better modes of single nodes
MAX_LEARNINGS = 15  # of the noise, in one fit
LEAST_GAIN = 1.0  # in χ², for which a node or a group is moved
# The gain for each unknown at which a descent stops. The last descent goes much further.
COARSE, MEDIUM, FINE = 0.1, 0.01, 0.001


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
        # A node has a clock if equations that involve clocks link it to a master.
        timing = observed.select((observed.linear != 0) @ model.mask(LEAD).ravel())
        self._timed = reaches(adjacency(timing, len(nodes)), nodes.master) & model.stamped
        model.free[-1, DELAY] = settings.calibrate and self._placed[self._paths.first].any()
        self._extent_m = settings.prior_sigma_m
        self._alternatives: list[tuple[Ints, Floats]] = []

    @property
    def _paths(self) -> Equations:
        return self._equations.paths()

    def solve(self) -> Records:
        model = self._model
        self._state = self._with_clocks(self._equations.without_paths(), self._state)
        loose: list[Ints] = []
        if len(self._paths):
            self._initialise()
            self._try_grown_maps()
            loose = self._try_mirror_images()
        else:
            self._equations += self._vague_priors()
            self._fit_from_rough()
        if model.free[-1, DELAY]:
            self._free_delays()
        if 0 < len(self._paths) < MANY_PATHS:
            self._try_guessed_noise()
        self._state = descend(self._equations, self._state, model.free)
        seen = Observability(self._placed, self._timed, self._extent_m, loose, self._alternatives)
        return estimates_of(model, self._equations, self._state, seen)

    def _initialise(self) -> None:
        """From the better of the maps that path lengths give."""
        paths = self._paths
        maps = initial_states(self._model, paths, self._state)
        self._extent_m = max(self._extent_m, float(np.median(paths.distance_m(maps[0]))))
        self._equations += self._vague_priors()
        maps = [self._with_clocks(self._equations, state) for state in maps]
        self._state = min(maps, key=lambda state: total_cost(paths, state, huber))
        self._fit_from_rough()
        self._move_nodes()

    def _try_grown_maps(self) -> None:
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
            grown = descend(self._equations, grown, model.free, huber, COARSE)
            grown = descend(self._equations, grown, model.free, enough=MEDIUM)
            regions = self._regions_that_differ(grown)
            if sum(self._try_moving(members, grown) for members in regions):
                agreement = 0.0
                self._fit()
                self._move_nodes()
            else:
                cost, best = (total_cost(self._equations, it) for it in (grown, self._state))
                agreement += 1 if cost < best + PLAUSIBLE else 0.5  # a failed map says less
            may_be_folded = outliers(self._paths, self._state).sum() >= FOLD_OUTLIERS
            unique = not regions and not growth.guesses  # another map could only be the same
            if unique or agreement >= AGREEING_GROWTHS * (1 + may_be_folded):
                break

    def _regions_that_differ(self, other: Floats) -> list[Ints]:
        apart_m = np.linalg.norm((other - self._state)[:-1, POSITION], axis=1)
        far = apart_m > DISTINCT_SIGMAS * np.median(self._paths.sigma_m)
        nodes = np.flatnonzero(far & self._placed)
        count, label = connected_components(self._graph[nodes][:, nodes], directed=False)
        regions = (nodes[label == region] for region in range(count))
        return [members for members in regions if len(members) > 1]  # single nodes have a search

    def _try_mirror_images(self) -> list[Ints]:
        """Try the groups that hang on few fitting links as mirror images; return the loose ones."""
        model, paths = self._model, self._paths
        loose, moved = [], False
        graph = adjacency(paths.select(~outliers(paths, self._state)), len(model.nodes))
        for group in mirror_groups(graph, model.nodes):
            if len(group.hinges) < model.free[group.members, POSITION].sum(axis=1).min():
                loose.append(group.members)
            elif (flipped := mirrored(model, self._state, group)) is not None:
                moved |= self._try_moving(group.members, flipped)
        if moved:
            self._fit()
            self._move_nodes()
        return loose

    def _try_moving(self, members: Ints, other: Floats) -> bool:
        """Take `other`'s places for a group if they fit better. A close loser is an alternative."""
        inside = np.isin(np.arange(len(other)), members)
        moving = inside | np.r_[self._graph @ inside[:-1] > 0, False]  # neighbours may give way
        own = self._equations.select(moving[self._equations.first] | moving[self._equations.second])
        trial = np.where(inside[:, None], other, self._state)
        trial = descend(own, trial, self._model.free & moving[:, None], enough=MEDIUM)
        prior = PlacePrior(self._model, self._paths, self._state)
        states = self._state, trial
        cost, silence = np.zeros((2, 2))
        for k, state in enumerate(states):
            place_m = state[members, None, POSITION]
            cost[k] = total_cost(own, state) + prior.outside(place_m).sum()
            silence[k] = prior.silence(members, place_m, state, ~inside).sum()
        winner = int(choose(cost + np.array([0, LEAST_GAIN]), silence))
        loser, moved = 1 - winner, winner == 1
        if cost[loser] < cost[winner] + PLAUSIBLE:
            self._alternatives.append((members, states[loser][members, POSITION]))
        elif moved:  # what was as good as the old state is now refuted
            self._alternatives = [it for it in self._alternatives if not inside[it[0]].any()]
        self._state = states[winner]
        return moved

    def _fit_from_rough(self) -> None:
        """A convex loss first, or links that a rough state misses would stay outliers."""
        self._equations = self._noise.widened(self._equations, self._state)
        self._state = descend(self._equations, self._state, self._model.free, huber, MEDIUM)
        self._fit()

    def _try_guessed_noise(self) -> None:
        """Among few links, a fit can smear several outliers over all, and learning stays there."""
        free, narrow = self._model.free, self._noise.guessed(self._equations, self._state)
        if np.median((self._equations.sigma_m / narrow.sigma_m)[narrow.is_path]) < 2:
            return
        state = descend(narrow, self._state, free, huber, FINE)
        state = descend(narrow, state, free, enough=FINE)
        if evidence_cost(narrow, state, free) < evidence_cost(self._equations, self._state, free):
            self._equations, self._state = narrow, state

    def _fit(self) -> None:
        """Learn the noise and descend in turn, until the noise stays."""
        for _ in range(MAX_LEARNINGS):
            before_m = self._equations.sigma_m
            self._equations = self._noise.learnt(self._equations, self._state, self._model.free)
            self._state = descend(self._equations, self._state, self._model.free, enough=FINE)
            if np.allclose(before_m, self._equations.sigma_m, rtol=0.03, atol=0):
                break

    def _move_nodes(self) -> None:
        """Move single nodes to better modes and fit again, until none moves."""
        for _ in range(MAX_SEARCHES):
            moved = self._with_better_modes()
            if moved is None:
                break
            self._state = moved
            self._fit()

    def _with_better_modes(self) -> Floats | None:
        """Those that gain most go first, and no two neighbours move at once."""
        model, paths, state = self._model, self._paths, self._state.copy()
        used = weakly_held(model, paths, state, np.ones(2 * len(paths), bool))
        modes = search(self._equations, state, model.unsurveyed, used)
        prior = PlacePrior(model, paths, state)
        cost = modes.cost + prior.outside(modes.place_m)
        silence = prior.silence(modes.node, modes.place_m, state, np.ones(len(state), bool))
        best, total = choose(cost, silence), cost + silence
        gain = total[:, 0] - total[np.arange(len(best)), best]
        # Silence cannot keep a node in a place that its links refute.
        refuted = cost[:, 0] > cost.min(axis=1) + PLAUSIBLE
        gain = np.where(refuted, np.maximum(gain, PLAUSIBLE), gain)
        next_to_moved = np.zeros(len(state), bool)
        for row in np.argsort(-gain)[: np.sum(gain > LEAST_GAIN)]:
            node = modes.node[row]
            if not next_to_moved[node]:
                state[node, POSITION] = modes.place_m[row, best[row]]
                state[node, LEAD] += modes.lead_m[row, best[row]]
                next_to_moved[self._graph[[node]].indices] = True
        return state if next_to_moved.any() else None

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
        self._fit_from_rough()
