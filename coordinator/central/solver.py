"""The `central` algorithm: robust sparse least squares from a cold start. See docs/central.md."""

from itertools import islice

import numpy as np

from coordinator.central.descent import Loss, descend, fit_clocks, weigh
from coordinator.central.equations import DELAY, LEAD, Equations, Kind, Model
from coordinator.central.graph import (
    adjacency,
    anchored_groups,
    hinged_groups,
    peel,
    reaches,
    weak_pairs,
)
from coordinator.central.knots import untangle
from coordinator.central.modes import PLAUSIBLE, Preference, choose, hinge_plane, mirror, search
from coordinator.central.noise import cauchy, heavy_tailed, huber, sharp, trimmed, with_seen_noise
from coordinator.central.observations import observe
from coordinator.central.start import starts
from coordinator.central.verdict import Doubts, estimates_of
from node.links.measured import links_from
from node.plan import Plan
from protocol.arrays import Floats, Records

MAX_STARTS = 6
MANY_PATHS = 10_000  # beyond this, only the most promising start is refined
MAX_SEARCHES, MAX_UNTANGLINGS = 6, 2
ROUGHLY = 1e-3  # the gain for each unknown at which a descent stops, before the last
FLAT = 0.4  # hinges this much thinner than wide may be a mirror


def solve_centrally(plan: Plan, measurements: Records) -> Records:
    """Estimates for all nodes of `plan`, from the `PACKET` or `RANGE` rows of its last step."""
    model = Model(plan, measurements)
    given = "sigma_m" in (measurements.dtype.names or ()) and measurements["sigma_m"].any()
    guessed = plan.settings.sigma_m is None and not given
    return _Solver(model, observe(model, links_from(plan, measurements)), guessed).solve()


class _Solver:
    def __init__(self, model: Model, observed: Equations, guessed: bool) -> None:
        self._model, self._guessed = model, guessed
        nodes, settings, free = model.nodes, model.settings, model.free
        self._paths = observed.select(observed.along)
        self._graph = adjacency(self._paths, len(nodes))
        self._turn = peel(self._graph, nodes)
        self._groups = anchored_groups(self._graph, nodes) + weak_pairs(self._graph, nodes)
        self._groups += hinged_groups(self._graph, nodes, np.isinf(self._turn))
        self._placed = reaches(self._graph, nodes.anchor)
        timing = observed.select((observed.linear != 0) @ model.mask(LEAD).ravel())
        self._timed = reaches(adjacency(timing, len(nodes)), nodes.master) & model.stamped
        free[-1, DELAY] = settings.calibrate and self._placed[self._paths.first].any()
        self._stated = observed + model.clock_priors()
        self._rest = model.state_at(np.array(settings.prior_mean_m))
        self._extent_m = settings.prior_sigma_m

    def solve(self) -> Records:
        model = self._model
        clocks = self._stated.select(~self._stated.along)
        state = fit_clocks(clocks, self._rest, model.free & ~model.mask(DELAY))
        if len(self._paths):
            state = self._untangled(self._best_start(state))
        else:
            self._stated += self._vague_priors()
            state = self._settle(state)[1]
        equations, state, loss = self._polish(state)
        if model.free[-1, DELAY]:
            equations, state, loss = self._polish(self._free_delays(equations, state))
        doubts = Doubts(self._placed, self._timed, self._turn, self._extent_m)
        if len(self._paths):
            self._flip_groups(equations, state, doubts)
        return estimates_of(model, equations, state, loss, doubts)

    def _best_start(self, clocks: Floats) -> Floats:
        """Refine one start after another, until the best has been found twice."""
        model, paths = self._model, self._paths
        series = starts(model, paths, clocks)
        first = list(islice(series, 2))
        self._extent_m = max(self._extent_m, float(np.median(paths.distance_m(first[0]))))
        self._stated += self._vague_priors()
        timed = (self._with_clocks(state) for state in first)
        if len(paths) > MANY_PATHS or model.nodes.anchor.sum() < 2:
            return self._refine(min(timed, key=lambda one: weigh(paths, one, huber)[1].sum()))[1]
        found = [self._refine(state) for state in timed]
        while True:
            # A wrong map inflates its own noise, so all are judged by the least.
            equations = min((one for one, _ in found), key=lambda one: np.log(one.sigma_m).sum())
            cost = np.array([self._cost(equations, state) for _, state in found])
            if np.sum(cost < cost.min() + 1) > 1 or len(found) == MAX_STARTS:
                return found[int(cost.argmin())][1]
            found.append(self._refine(self._with_clocks(next(series))))

    def _untangled(self, state: Floats) -> Floats:
        for _ in range(MAX_UNTANGLINGS):
            moved = untangle(self._model, self._noisy(state), self._graph, state)
            if moved is state:
                break
            state = self._refine(moved)[1]
        return state

    def _cost(self, equations: Equations, state: Floats) -> float:
        liking, position_m = Preference(self._model, self._paths, state), state[:-1, :LEAD]
        return float(weigh(equations, state, cauchy)[1].sum() + liking.outside(position_m).sum())

    def _with_clocks(self, state: Floats) -> Floats:
        return fit_clocks(self._stated, state, self._model.free & ~self._model.mask(DELAY))

    def _refine(self, state: Floats) -> tuple[Equations, Floats]:
        state = descend(self._noisy(state), state, self._model.free, huber, 10 * ROUGHLY)
        equations, state = self._settle(state)
        for _ in range(MAX_SEARCHES):
            moved = self._flip_groups(equations, self._move_nodes(equations, state))
            if np.array_equal(moved, state):
                break
            equations, state = self._settle(moved)
        return equations, state

    def _polish(self, state: Floats) -> tuple[Equations, Floats, Loss]:
        """The last descent, with the loss that suits the residuals."""
        equations = self._noisy(state)
        loss = cauchy if heavy_tailed(equations, state) else trimmed
        if (equations.sigma_m > self._stated.sigma_m).any():
            # Links are biased. A mild loss smears a few bad ones over all, so look closer.
            closer = self._settle(state, sharp)
            if heavy_tailed(*closer):
                (equations, state), loss = closer, sharp
        return equations, descend(equations, state, self._model.free, loss), loss

    def _noisy(self, state: Floats, loss: Loss = cauchy) -> Equations:
        return with_seen_noise(self._stated, state, self._model.free, self._guessed, loss)

    def _settle(self, state: Floats, loss: Loss = cauchy) -> tuple[Equations, Floats]:
        """Descend and estimate the noise in turn, until the noise stays."""
        equations = self._noisy(state)
        for _ in range(MAX_SEARCHES):
            state = descend(equations, state, self._model.free, loss, ROUGHLY)
            before, equations = equations, self._noisy(state, loss)
            if np.allclose(before.sigma_m, equations.sigma_m, rtol=0.1, atol=0):
                break
        return equations, state

    def _move_nodes(self, equations: Equations, state: Floats) -> Floats:
        """Move nodes to better modes, but never two neighbours at once."""
        modes, liking = (
            search(self._model, equations, state),
            Preference(self._model, self._paths, state),
        )
        count, tries, axes = modes.place_m.shape
        cost = modes.cost + liking.outside(modes.place_m)
        hint = liking.silence(modes.node.repeat(tries), modes.place_m.reshape(-1, axes))
        hint = hint.reshape(count, tries)
        best, rows = choose(cost, hint), np.arange(count)
        gain = (cost + hint)[:, 0] - (cost + hint)[rows, best]
        gain = np.where(
            cost[:, 0] > cost.min(axis=1) + PLAUSIBLE, np.maximum(gain, PLAUSIBLE), gain
        )
        state, blocked = state.copy(), np.zeros(len(state), bool)
        for row in np.argsort(-gain)[: np.sum(gain > 1)]:
            node = modes.node[row]
            if not blocked[node]:
                state[node, :LEAD] = modes.place_m[row, best[row]]
                state[node, LEAD] += modes.lead_m[row, best[row]]
                blocked[self._graph[[node]].indices] = True
        return state

    def _flip_groups(
        self, equations: Equations, state: Floats, doubts: Doubts | None = None
    ) -> Floats:
        """Flip the groups that fit better so; or, given `doubts`, only note those that might."""
        model, liking = self._model, Preference(self._model, self._paths, state)
        for group in self._groups:
            if len(group.hinges) < model.free[group.members, :LEAD].sum(axis=1).min():
                if doubts:
                    doubts.loose.append(group.members)
                continue
            spread_m = hinge_plane(model, state, group)[1]
            if spread_m[0] > FLAT * spread_m[-1]:
                continue
            flipped, cost, hint = mirror(model, equations, state, group, liking)
            if doubts and cost[1] < cost[0] + PLAUSIBLE:
                doubts.mirrors.append((group.members, flipped[group.members, :LEAD]))
            elif not doubts and choose(cost + np.array([0, 1]), hint):
                state = flipped
        return state

    def _vague_priors(self) -> Equations:
        """They only keep what nothing measures from running away."""
        model, sigma_m = self._model, 10 * self._extent_m
        node = np.flatnonzero(model.free[:, DELAY])
        priors = model.prior(Kind.PRIOR, 0, 1000 * sigma_m, (node, DELAY, 1.0))
        for axis, mean_m in enumerate(model.settings.prior_mean_m):
            node = np.flatnonzero(model.free[:, axis])
            priors += model.prior(Kind.PRIOR, mean_m, sigma_m, (node, axis, 1.0))
        return priors

    def _free_delays(self, equations: Equations, state: Floats) -> Floats:
        """Free each node's delay. Its prior is robust, so one faulty node can stand out."""
        node = np.flatnonzero(self._graph.sum(axis=1))
        self._model.free[node, DELAY] = True
        sigma_m = float(np.median(equations.sigma_m[equations.along])) / 2
        prior = self._model.prior(Kind.DELAY, 0, sigma_m, (node, DELAY, 1.0))
        self._stated += prior
        # A convex loss first, or a faulty node's links would stay set aside as outliers.
        return descend(equations + prior, state, self._model.free, huber)
