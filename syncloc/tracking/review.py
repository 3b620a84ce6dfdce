"""`multimode`'s search over each node's latest measurements.

It starts a track, tells whether a mirror image fits as well, and restarts a track that went astray.
"""

import math
from collections.abc import Iterator
from statistics import median
from typing import NamedTuple

import numpy as np

from node.estimators.multimode.algebra import precision, square
from node.estimators.multimode.biases import NO_PRIOR_M2
from node.estimators.multimode.locator import Locator
from node.estimators.multimode.modes import Modes
from node.estimators.multimode.priors import cold_prior
from node.estimators.multimode.problem import Measurements
from node.estimators.multimode.tuning import TUNING
from node.settings import Nodes
from protocol.arrays import Floats
from protocol.instants import PS_PER_S
from syncloc.tracking.belief import DELAY_SPREAD_M
from syncloc.tracking.clocks import Clocks
from syncloc.tracking.fleet import Fleet, Node
from syncloc.tracking.links import Observation
from syncloc.tracking.noise import Scatter

DISTINCT = TUNING.bound_sigmas**2  # a squared Mahalanobis distance
MEMORY_S = 3.0  # a measurement is remembered this long,
AGEING_M_PER_S = 1.0  # and its noise grows this fast
START_M_PER_S = 2.0  # the sigma of a new track's velocity
LEEWAY_M = 0.5  # a track is the search's prior, widened by this
ASTRAY = 0.15  # the share of outlying measurements from which a track may be replaced
CALM_S, URGENT_S = 1.0, 0.25  # between the reviews of a node
EAGER_REVIEWS = 10  # a node that is not located searches in each of its first windows


class _Term(NamedTuple):
    peer: int
    value_m: float
    variance_m2: float
    gain: float


class Reviewer:
    def __init__(self, fleet: Fleet, clocks: Clocks, scatter: Scatter) -> None:
        self._fleet, self._belief = fleet, fleet.belief
        self._clocks, self._scatter = clocks, scatter
        self._turn = 0

    def review(self, numbers: list[int], now_ps: int, now_s: float) -> None:
        """A search costs as much as ten steps of the filter, so a sound track is spared it."""
        nodes, own = self._fleet.nodes, self._belief.covariances()
        if doubtful := [number for number in numbers if self._is_doubtful(number, now_ps, own)]:
            self._search(doubtful, now_ps, own)
        for node in map(nodes.__getitem__, numbers):
            node.unsettled = (node.unsettled + 1) * (node.status != "located")
            urgent = 0 < node.unsettled < 2 * EAGER_REVIEWS or node.misfit > ASTRAY
            wait_s = URGENT_S if urgent else CALM_S
            # On a common grid, nodes search together, which costs little more than one alone.
            eager = 0 < node.unsettled < EAGER_REVIEWS
            node.review_s = now_s if eager else (now_s // wait_s + 1) * wait_s

    def _is_doubtful(self, number: int, now_ps: int, own: Floats) -> bool:
        node = self._fleet.nodes[number]
        node.strays *= node.misfit > ASTRAY or node.status != "located"
        if node.status != "located" or node.misfit > ASTRAY:
            return True
        return self._may_cross(number, now_ps, own)

    def _may_cross(self, number: int, now_ps: int, own: Floats) -> bool:
        """Whether its neighbours lie on a line or plane that it could pass through unnoticed."""
        free = np.flatnonzero(np.isnan(self._fleet.nodes[number].surveyed_m))
        peers = [peer for _, peer, _ in self._recent(number, now_ps)]
        if len(peers) < len(free):
            return False
        apart_m = (self._belief.mean[peers] - self._belief.mean[number])[:, free]
        spread_m = apart_m - apart_m.mean(axis=0)
        squares_m2, axes = np.linalg.eigh(spread_m.T @ spread_m)
        normal = axes[:, 0]
        sigma_m = abs(normal @ own[number][np.ix_(free, free)] @ normal) ** 0.5
        stride_m = abs(self._belief.mean[number, self._belief.velocity][free] @ normal) * CALM_S
        near = abs(apart_m.mean(axis=0) @ normal) < 3 * (sigma_m + LEEWAY_M) + stride_m
        return bool(near and squares_m2[0] < DISTINCT * self._scatter.variance_m2)

    def _recent(self, number: int, now_ps: int) -> Iterator[tuple[Observation, int, float]]:
        """The latest observation with each placed neighbour, the neighbour, and the age."""
        nodes = self._fleet.nodes
        for link in nodes[number].links:
            it, peer = link.latest, sum(link.ends) - number
            if it and nodes[peer].placed and abs(now_ps - it.time_ps) <= MEMORY_S * PS_PER_S:
                yield it, peer, abs(now_ps - it.time_ps) / PS_PER_S

    def _search(self, numbers: list[int], now_ps: int, own: Floats) -> None:
        fleet, dimensions = self._fleet, self._fleet.dimensions
        nodes = [fleet.nodes[number] for number in numbers]
        terms, biases = zip(*(self._terms(number, now_ps, own) for number in numbers), strict=True)
        bias_m, bias_m2 = np.array(biases).T
        surveyed_m = np.array([node.surveyed_m for node in nodes])
        settings, count = fleet.settings(), len(numbers)
        unknown, size = Nodes(np.array(numbers), surveyed_m, np.zeros(count, bool)), dimensions
        size += bool(bias_m2.any())
        prior = cold_prior(unknown, settings, np.zeros((0, size, count)))
        tracked = self._modes(numbers, own, dimensions)
        known = np.flatnonzero(tracked.count)
        leeway_m2 = np.eye(dimensions)[..., None] * prior.free[:dimensions] * LEEWAY_M**2
        wide = Modes(tracked.mean, 4 * tracked.covariance + leeway_m2, tracked.count)
        prior.modes.put(known, wide.take(known))
        if size > dimensions:
            prior.modes.mean[:, -1], prior.modes.covariance[:, -1, -1] = bias_m, bias_m2
            prior.free[-1] = bias_m2 > 0
        locator = Locator(prior, settings)
        if any(terms):
            peer, value_m, variance_m2, gain = np.array([it for some in terms for it in some]).T
            measurements = Measurements(
                np.repeat(np.arange(count), list(map(len, terms))),
                value_m,
                variance_m2,
                np.full(len(gain), self._scatter.outlier_share),
                self._modes(peer.astype(int).tolist(), own, size),
                np.arange(len(gain)),
                np.array([gain, 0 * gain]) if size > dimensions else None,
            )
            locator.searches[:] = self._turn = self._turn + 1
            locator.update(measurements, None, np.ones(count, bool))
            # Candidates that have not yet converged can pass for a third place, so look again.
            locator.start[0] = locator.belief.mean[0]
            locator.update(measurements, None, ~locator.bounded)
        for at, number in enumerate(numbers):
            if terms[at]:
                self._adopt(number, locator, at, own[number, :dimensions, :dimensions])

    def _adopt(self, number: int, locator: Locator, at: int, track_m2: Floats) -> None:
        node, belief, place = self._fleet.nodes[number], self._belief, self._belief.place
        found = locator.belief
        means_m, covariances = found.mean[:, place, at], found.covariance[:, place, place, at]
        if not locator.bounded[at]:
            if not node.placed:
                node.guess = means_m[0], covariances[0]
            return
        apart = [
            float(square(precision(covariance + track_m2), mean_m - belief.mean[number, place]))
            for mean_m, covariance in zip(means_m, covariances, strict=True)
        ]
        strayed = min(apart) > DISTINCT
        # One search may have met a burst of outliers, so it takes two to replace a located track.
        node.strays = (node.strays + 1) * strayed
        if not node.placed or node.strays > (node.status == "located"):
            # Of two places that fit alike, the lower is first: anchors tend to hang above tags.
            first = int(len(means_m.T) == 3 and means_m[1, 2] < means_m[0, 2] - LEEWAY_M)
            free = np.isnan(node.surveyed_m)
            belief.restart(number, place, means_m[first], 2 * covariances[first])
            belief.restart(number, belief.velocity, 0.0 * free, np.diag(free * START_M_PER_S**2))
            node.misfit, node.guess, node.strays = 0.0, None, 0
        elif strayed or (node.status == "located" and node.misfit > ASTRAY):
            return
        node.status, node.mirror = "located", None
        normal = means_m[1] - means_m[0]
        if found.count[at] > 1 and normal @ normal > DISTINCT * self._scatter.variance_m2 / 4:
            node.status = "ambiguous"
            node.mirror = means_m.mean(axis=0), normal / np.linalg.norm(normal)

    def _modes(self, numbers: list[int], own: Floats, size: int) -> Modes:
        modes, place = Modes.none(size, len(numbers)), self._belief.place
        modes.mean[:, place] = self._belief.mean[numbers, place].T
        modes.covariance[:, place, place] = own[numbers, place, place].transpose(1, 2, 0)
        for at, node in enumerate(self._fleet.nodes[number] for number in numbers):
            modes.count[at] = node.placed + bool(node.mirror)
            if node.mirror:
                modes.mean[1, place, at] = image_m(node, modes.mean[0, place, at])
        return modes

    def _terms(
        self, number: int, now_ps: int, own: Floats
    ) -> tuple[list[_Term], tuple[float, float]]:
        """The node's links, and the mean and variance of a bias in them: its clock, or a delay."""
        belief, nodes, terms, one_way = self._belief, self._fleet.nodes, [], []
        for it, peer, age_s in self._recent(number, now_ps):
            noise_m2 = it.sigma_m**2 or self._scatter.variance_m2
            delay_m = belief.mean[it.link.ends, belief.delay].sum() if belief.calibrate else 0.0
            term = _Term(peer, -delay_m, noise_m2 + (AGEING_M_PER_S * age_s) ** 2, 0.0)
            if it.range_m is not None:
                terms.append(term._replace(value_m=it.range_m - delay_m))
            elif nodes[peer].origin_ps is not None:
                one_way.append((it, term))
        if one_way:
            more, bias = self._pseudoranges(number, one_way, own)
            return terms + more, bias
        delay_m2 = own[number, belief.delay, belief.delay] if belief.calibrate else 0.0
        if delay_m2 < (3 * DELAY_SPREAD_M) ** 2:
            return terms, (0.0, 0.0)
        return [term._replace(gain=2.0) for term in terms], (0.0, delay_m2)

    def _pseudoranges(
        self, number: int, links: list[tuple[Observation, _Term]], own: Floats
    ) -> tuple[list[_Term], tuple[float, float]]:
        """pseudorange = distance ± bias, with the node's stamps rid of its skew."""
        clocks, offset, stamps = self._clocks, self._belief.offset, []
        for it, term in links:
            assert it.packet
            sign = 1 if it.receiver == number else -1
            theirs_ps, ours_ps = it.packet[1:][::sign]
            skew = clocks.skew_across(it, term.peer, self._scatter.variance_m2)
            stamps.append((ours_ps, clocks.after_s(term.peer, theirs_ps), sign, skew))
        skew = median(it[3] for it in stamps)
        last_ps, last_s = max(stamps, key=lambda it: it[1])[:2]
        terms = []
        for (it, term), (ours_ps, theirs_s, sign, _) in zip(links, stamps, strict=True):
            flight_s = (ours_ps - last_ps) / PS_PER_S / (1 + skew) - (theirs_s - last_s)
            variance_m2 = term.variance_m2 * (1 + ((theirs_s - last_s) / it.span_s) ** 2)
            value_m = term.value_m + sign * flight_s * clocks.speed
            terms.append(
                _Term(term.peer, value_m, variance_m2 + own[term.peer, offset, offset], sign)
            )
        prior_s = 0.0 if self._fleet.nodes[number].master else clocks.offset_sigma_s
        if prior_s is None or (prior_s and clocks.skew_sigma):
            return terms, (0.0, NO_PRIOR_M2)
        assert clocks.at_ps is not None
        bias_m = (last_s - (last_ps - clocks.at_ps) / PS_PER_S) * clocks.speed
        return terms, (bias_m, math.hypot(prior_s * clocks.speed, 1e-3) ** 2)


def image_m(node: Node, position_m: Floats) -> Floats:
    """The other place of an ambiguous node."""
    assert node.mirror
    point_m, normal = node.mirror
    return np.asarray(position_m - 2 * normal * ((position_m - point_m) @ normal))
