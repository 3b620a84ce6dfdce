"""Findings that take another fit to test: misplaced anchors, and ranges that no place fits."""

from dataclasses import replace

import numpy as np

from coordinator.central.descent import descend, huber, weigh
from coordinator.central.equations import DELAY, LEAD, Equations, Kind, Model
from coordinator.central.modes import PLAUSIBLE, search
from coordinator.central.noise import outliers
from coordinator.referee.diagnosis.residuals import Residuals
from node.links.fit import LEAST_MISFIT_M
from node.links.statistics import ratio
from node.plan import Plan
from protocol.arrays import Bools, Floats, Ints
from protocol.records import RANGE

MAX_SUSPECTS = 6  # the anchors that fit worst; only they are tried
MAX_LINKS = 3_000  # with more, only the suspects' neighbours may move
# An anchor is a suspect if this share of its links miss by this many sigmas.
SUSPECT_SHARE, SUSPECT_SIGMAS = 0.4, 2.0
MOVE_GAIN = 30.0  # in χ²: what an anchor's move must gain
RIVAL_MARGIN = 2  # in χ²: by how much the move must beat every other explanation
LARGE_DELAY_M = 1.0  # beyond the common one
MISS_SIGMAS, LEAST_MISS_M = 5.0, 2 * LEAST_MISFIT_M  # a smaller miss is not worth a warning
LEAST_REDUNDANCY = 8  # with fewer spare links, one wrong range passes for noise
MAX_SEARCHED = 200  # agents
TOLERANCE = 1e-2  # the gain for each unknown at which a descent stops


def misplaced_anchors(plan: Plan, links: Residuals) -> dict[int, Floats]:
    """Anchors whose ranges agree on another place than the surveyed one, and those places."""
    nodes = links.nodes
    moved_m = np.abs(links.position_m - nodes.position_m) - MISS_SIGMAS * nodes.survey_sigma_m
    moved = nodes.anchor & (moved_m > LEAST_MISS_M).any(axis=1)  # by the estimator
    missed = links.per_node(np.abs(links.residual_m) > SUSPECT_SIGMAS * links.sigma_m)
    share = ratio(missed, links.degree, 0.0) + moved
    share[~nodes.anchor | (links.degree <= plan.settings.dimensions)] = 0
    worst = np.argsort(-share)[:MAX_SUSPECTS].tolist()
    suspects = [anchor for anchor in worst if share[anchor] > SUSPECT_SHARE]
    found: dict[int, Floats] = {}
    if suspects:
        refit = _Refit(plan, *around_suspects(links, np.array(suspects)))
        # One wrong anchor makes others fit badly, so they are released one at a time.
        while suspects and (anchor := refit.release_one(suspects)) is not None:
            suspects.remove(anchor)
            found[anchor] = refit.state[anchor, :LEAD]
    return found or {k: links.position_m[k] for k in np.flatnonzero(moved).tolist()}


class _Refit:
    """The estimates are fitted again, since an estimator may have spread one anchor's error."""

    def __init__(self, plan: Plan, links: Residuals, near: Bools) -> None:
        model = Model(plan, np.zeros(0, RANGE))
        self._nodes = plan.nodes
        self._priors = model.priors()
        self._free = model.free & np.r_[near, False][:, None]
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
        rival_costs = [self._cost_with_delay(best), *(trials[k][0] for k in others)]
        if min(rival_costs) < cost + RIVAL_MARGIN or not self._is_supported(best, state, free):
            return None
        self._priors = self._priors.select(self._priors.first != best)
        self._cost, self.state, self._free = cost, state, free
        return best

    def _cost_with_delay(self, anchor: int) -> float:
        """The cost if the anchor stays where it was surveyed, and has an antenna delay instead."""
        free = self._free.copy()
        free[anchor, DELAY] = True
        cost, state = self._fit(self._priors, self.state, free)
        # A corner anchor's move looks much like a delay, but few antennas are that far off.
        return cost + PLAUSIBLE if abs(state[anchor, DELAY]) > LARGE_DELAY_M else cost

    def _is_supported(self, anchor: int, state: Floats, free: Bools) -> bool:
        """Whether the anchor has moved, and most of its ranges agree on its new place."""
        own = (self._ranges.first == anchor) | (self._ranges.second == anchor)
        agree = ~outliers(self._ranges, state)[own]
        if agree.sum() <= max(free[anchor].sum(), len(agree) / 2):
            return False
        moved_m = np.linalg.norm(state[anchor, :LEAD] - self._nodes.position_m[anchor])
        return bool(moved_m >= LEAST_MISS_M)

    def _released(self, anchor: int) -> tuple[float, Floats, Bools]:
        """The cost, state and unknowns of a fit in which this anchor may move."""
        free, state = self._free.copy(), self.state.copy()
        # Where the agents' heights are given, the ranges say little of an anchor's.
        free[anchor, :LEAD] = (~self._nodes.known).any(axis=0)
        modes = search(self._ranges, state, free, self._ranges.directed[0] == anchor)
        state[anchor, :LEAD] = modes.best_m[0]
        cost, state = self._fit(self._priors.select(self._priors.first != anchor), state, free)
        return cost, state, free

    def _fit(self, priors: Equations, state: Floats, free: Bools) -> tuple[float, Floats]:
        """The cost and state of the better of two descents: direct, and by way of Huber's loss."""
        equations = self._ranges + priors
        starts = state, descend(equations, state, free, huber, TOLERANCE)
        found = [descend(equations, start, free, enough=TOLERANCE) for start in starts]
        cost = [float(weigh(equations, one)[1].sum()) for one in found]
        return min(cost), found[int(np.argmin(cost))]


def contradictions_m(plan: Plan, links: Residuals, judged: Residuals, placed: Bools) -> Floats:
    """For each agent, by how much a range misses at the place that fits best; 0 if by chance.

    It covers what residuals cannot show: agents that were not `placed`, and very small networks.
    The `judged` links are those between nodes that were placed.
    """
    nodes, miss_m = links.nodes, np.zeros(len(placed))
    barely_redundant = judged.redundancy < LEAST_REDUNDANCY
    if not barely_redundant and placed.all():
        return miss_m
    placed_peers = np.bincount(links.ends.ravel(), placed[links.ends[::-1]].ravel(), len(placed))
    overdetermined = placed_peers > (~nodes.known).sum(axis=1)
    searched = ~nodes.anchor & (barely_redundant | ~placed) & overdetermined
    searched &= np.cumsum(searched) <= MAX_SEARCHED
    if not searched.any():
        return miss_m
    links = links.select(searched[links.ends].any(axis=0))
    sigma_m = links.sigma_given(links.prior_variance_m2 if barely_redundant else judged.usual_m**2)
    model = Model(plan, np.zeros(0, RANGE))
    ranges = _range_equations(model, links, sigma_m)
    state = model.state_at(np.nan_to_num(links.position_m))
    node, peer = ranges.directed
    used = searched[node] & placed[peer]
    modes = search(ranges, state, model.unsurveyed, used)
    best_m = state[:, :LEAD].copy()
    best_m[modes.node] = modes.best_m
    distance_m = np.linalg.norm(best_m[node] - state[peer, :LEAD], axis=1)
    residual_m = np.abs(np.tile(links.range_m, 2) - distance_m)
    used &= residual_m > np.maximum(MISS_SIGMAS * np.tile(sigma_m, 2), LEAST_MISS_M)
    np.maximum.at(miss_m, node[used], residual_m[used])
    return miss_m


def around_suspects(links: Residuals, suspects: Ints) -> tuple[Residuals, Bools]:
    """The links and nodes to fit again: all, or in a large network those next to the suspects."""
    if len(links) <= MAX_LINKS:
        return links, links.degree > 0
    near = links.per_node(np.logical_or(*np.isin(links.ends, suspects))) > 0
    return links.select(np.logical_or(*near[links.ends])), near


def _range_equations(model: Model, links: Residuals, sigma_m: Floats) -> Equations:
    first, second = links.ends
    delays = model.delays(first, second)
    return model.equations(Kind.PATH, (first, second), links.range_m, sigma_m, *delays)
