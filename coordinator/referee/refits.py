"""Explanations that take another fit to test: wrong anchors, and ranges that no place fits."""

from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy import sparse

from coordinator.central.descent import descend, huber, weigh
from coordinator.central.equations import DELAY, LEAD, Equations, Kind, Model
from coordinator.central.modes import PLAUSIBLE, search
from coordinator.central.noise import outliers
from coordinator.referee.misfit import Residuals
from node.links.fit import LEAST_MISFIT_M
from node.links.statistics import ratio
from node.plan import Plan
from protocol.arrays import Bools, Floats, Ints
from protocol.records import RANGE

SUSPECTS = 6  # the anchors that fit worst; only they are tried
MAX_LINKS = 3_000  # with more, only the suspects' neighbours may move
SWAP_GAIN = 3.0  # a swap must shrink the suspects' residuals this many times
SWAP_STEPS = 60
STRAINED_SHARE, STRAINED_SIGMAS = 0.4, 2.0  # so many of a suspect's links miss by so much
MOVE_GAIN = 30.0  # in χ²: what an anchor's move must gain
LARGE_DELAY_M = 1.0  # beyond the common one
MISS_SIGMAS, LEAST_MISS_M = 5.0, 2 * LEAST_MISFIT_M  # a smaller miss is not worth a warning
LEAST_FREEDOM = 8  # with fewer spare links, one wrong range passes for noise
MAX_SEARCHED = 200
ROUGHLY = 1e-2  # the gain for each unknown at which a descent stops


def misplaced_anchors(plan: Plan, links: Residuals) -> dict[int, Floats]:
    """Anchors whose ranges agree on another place than the surveyed one, and those places."""
    nodes = links.nodes
    moved_m = np.abs(links.position_m - nodes.position_m) - MISS_SIGMAS * nodes.survey_sigma_m
    moved = nodes.anchor & (moved_m > LEAST_MISS_M).any(axis=1)  # by the estimator
    strained = links.per_node(np.abs(links.residual_m) > STRAINED_SIGMAS * links.sigma_m)
    share = ratio(strained, links.degree, 0.0) + moved
    share[~nodes.anchor | (links.degree <= plan.settings.dimensions)] = 0
    suspects = [k for k in np.argsort(-share)[:SUSPECTS].tolist() if share[k] > STRAINED_SHARE]
    found: dict[int, Floats] = {}
    if suspects:
        refit = _Refit(plan, *_around(links, np.array(suspects)))
        # One wrong anchor strains others, so only the best explanation is taken at a time.
        while suspects and (anchor := refit.release_one(suspects)) is not None:
            suspects.remove(anchor)
            found[anchor] = refit.state[anchor, :LEAD]
    return found or {k: links.position_m[k] for k in np.flatnonzero(moved).tolist()}


class _Refit:
    """The estimates are fitted again, since an estimator may have spread one anchor's error."""

    def __init__(self, plan: Plan, links: Residuals, near: Bools) -> None:
        model, self._nodes = Model(plan, np.zeros(0, RANGE)), plan.nodes
        self._priors, self._free = model.priors(), model.free & np.r_[near, False][:, None]
        self._free[-1, DELAY] = True  # or a delay in every range would push anchors outwards
        ranges = _range_equations(model, links, links.sigma_m)
        self._ranges = replace(ranges, outlier_share=np.full(len(ranges), links.outlier_share))
        start = model.state_at(np.nan_to_num(links.position_m))
        self._cost, self.state = self._fit(self._priors, start, self._free)

    def release_one(self, suspects: list[int]) -> int | None:
        """Free the suspect whose move explains most, if nothing else explains it as well."""
        trials = {anchor: self._released(anchor) for anchor in suspects}
        best, *others = sorted(suspects, key=lambda anchor: trials[anchor][0])
        cost, state, free = trials[best]
        if cost > self._cost - MOVE_GAIN:
            return None
        delayed = self._free.copy()
        delayed[best, DELAY] = True
        delay_cost, with_delay = self._fit(self._priors, self.state, delayed)
        # A corner anchor's move looks much like a delay, but few antennas are that far off.
        delay_cost += PLAUSIBLE * (abs(with_delay[best, DELAY]) > LARGE_DELAY_M)
        rivals = [delay_cost, *(trials[k][0] for k in others)]
        own = (self._ranges.first == best) | (self._ranges.second == best)
        agree = ~outliers(self._ranges, state)[own]
        if (
            min(rivals) < cost + 2
            or agree.sum() <= max(free[best].sum(), len(agree) / 2)
            or np.linalg.norm(state[best, :LEAD] - self._nodes.position_m[best]) < LEAST_MISS_M
        ):
            return None
        self._priors = self._priors.select(self._priors.first != best)
        self._cost, self.state, self._free = cost, state, free
        return best

    def _released(self, anchor: int) -> tuple[float, Floats, Bools]:
        free, state = self._free.copy(), self.state.copy()
        # Where the agents' heights are given, the ranges say little of an anchor's.
        free[anchor, :LEAD] = (~self._nodes.known).any(axis=0)
        modes = search(self._ranges, state, free, self._ranges.directed[0] == anchor)
        state[anchor, :LEAD] = modes.best_m[0]
        return *self._fit(self._priors.select(self._priors.first != anchor), state, free), free

    def _fit(self, priors: Equations, state: Floats, free: Bools) -> tuple[float, Floats]:
        """The better of two descents, directly and by way of a convex loss, after its cost."""
        equations = self._ranges + priors
        starts = state, descend(equations, state, free, huber, ROUGHLY)
        found = [descend(equations, start, free, enough=ROUGHLY) for start in starts]
        cost = [float(weigh(equations, one)[1].sum()) for one in found]
        return min(cost), found[int(np.argmin(cost))]


def contradictions_m(plan: Plan, links: Residuals, sure: Residuals, found: Bools) -> Floats:
    """For each agent, by how much a range misses at the place that fits best; 0 if by chance.

    It covers what residuals cannot show: agents that were not `found`, and very small networks.
    The `sure` links are those between nodes that were found.
    """
    nodes, miss_m = links.nodes, np.zeros(len(found))
    few = sure.freedom < LEAST_FREEDOM
    if not few and found.all():
        return miss_m
    references = np.bincount(links.ends.ravel(), found[links.ends[::-1]].ravel(), len(found))
    searched = ~nodes.anchor & (few | ~found) & (references > (~nodes.known).sum(axis=1))
    searched &= np.cumsum(searched) <= MAX_SEARCHED
    if not searched.any():
        return miss_m
    links = links.select(searched[links.ends].any(axis=0))
    sigma_m = links.sigma_given(links.guess_m2 if few else sure.usual_m**2)
    model = Model(plan, np.zeros(0, RANGE))
    ranges, state = (
        _range_equations(model, links, sigma_m),
        model.state_at(np.nan_to_num(links.position_m)),
    )
    node, peer = ranges.directed
    used = searched[node] & found[peer]
    modes = search(ranges, state, model.unsurveyed, used)
    best_m = state[:, :LEAD].copy()
    best_m[modes.node] = modes.best_m
    distance_m = np.linalg.norm(best_m[node] - state[peer, :LEAD], axis=1)
    residual_m = np.abs(np.tile(links.range_m, 2) - distance_m)
    used &= residual_m > np.maximum(MISS_SIGMAS * np.tile(sigma_m, 2), LEAST_MISS_M)
    np.maximum.at(miss_m, node[used], residual_m[used])
    return miss_m


def swapped_anchors(links: Residuals) -> list[tuple[int, int]]:
    """The pair whose exchange would mend the fit; several if symmetry makes them alike."""
    anchor = links.nodes.anchor
    # A swap bends all of a small network, so only a large one's residuals tell its usual error.
    noise_m = links.sigma_m if len(links.link) > MAX_LINKS else links.noise_m
    excess_m = np.maximum(np.abs(links.residual_m) - 3 * noise_m, 0)
    misfit_m = ratio(links.per_node(excess_m), links.degree, 0.0) * anchor
    if misfit_m.max() < LEAST_MISS_M:
        return []
    ranked = np.argsort(-misfit_m, kind="stable")
    suspects = np.sort(ranked[(anchor & (links.degree > 0))[ranked]][:SUSPECTS])
    pairs = list(combinations(suspects.tolist(), 2))
    free = ~links.nodes.known
    links, near = _around(links, suspects)
    free &= near[:, None]
    used, ends = np.unique(links.ends, return_inverse=True)
    position_m = np.repeat(links.position_m[used, None], len(pairs) + 1, axis=1)
    for trial, pair in enumerate(np.searchsorted(used, pairs), 1):
        position_m[pair, trial] = position_m[pair[::-1], trial]
    residual_m = _relax(position_m, free[used], ends.reshape(2, -1), links.range_m)
    cost_m = residual_m[np.isin(links.ends, suspects).any(axis=0)].mean(axis=0)
    if not pairs or cost_m[1:].min() * SWAP_GAIN > cost_m[0] - LEAST_MISFIT_M:
        return []
    alike = cost_m[1:] < 1.5 * cost_m[1:].min() + 0.01
    return [pairs[trial] for trial in np.argsort(cost_m[1:]) if alike[trial]]


def _relax(position_m: Floats, free: Bools, ends: Ints, range_m: Floats) -> Floats:
    """The absolute residuals, once the links have pulled (N, trials, D) positions as springs."""
    links, shape = ends.shape[1], position_m.shape
    places = (np.tile(np.arange(links), 2), ends.ravel())
    difference = sparse.csr_array((np.repeat([1.0, -1.0], links), places), (links, shape[0]))
    share = free[:, None, :] / np.bincount(ends.ravel())[:, None, None]
    move_m = np.zeros(shape)
    for _ in range(SWAP_STEPS if links <= 4 * MAX_LINKS else 1):
        apart_m = (difference @ position_m.reshape(shape[0], -1)).reshape(links, *shape[1:])
        distance_m = np.maximum(np.sqrt(np.einsum("ltd,ltd->lt", apart_m, apart_m)), 1e-9)
        residual_m: Floats = range_m[:, None] - distance_m
        gradient_m = apart_m * (residual_m / distance_m)[:, :, None]
        # Momentum carries a correction across a network in far fewer steps.
        move_m = 0.8 * move_m + share * (difference.T @ gradient_m.reshape(links, -1)).reshape(
            shape
        )
        position_m = position_m + move_m
    return np.abs(residual_m)


def _around(links: Residuals, suspects: Ints) -> tuple[Residuals, Bools]:
    """The links and nodes to fit again: all, or in a large network those next to the suspects."""
    if len(links.link) <= MAX_LINKS:
        return links, links.degree > 0
    near = links.per_node(np.logical_or(*np.isin(links.ends, suspects))) > 0
    return links.select(np.logical_or(*near[links.ends])), near


def _range_equations(model: Model, links: Residuals, sigma_m: Floats) -> Equations:
    first, second = links.ends
    delays = model.delays(first, second)
    return model.equations(Kind.PATH, (first, second), links.range_m, sigma_m, *delays)
