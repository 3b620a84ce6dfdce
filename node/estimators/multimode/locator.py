"""Each node's belief about its own state: when to search, when to refine, and how noisy it is."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from node.estimates import Status
from node.estimators.multimode.algebra import identity
from node.estimators.multimode.biases import NO_PRIOR_M2, is_biased, learns_noise
from node.estimators.multimode.modes import SURVEYED_M2, Modes
from node.estimators.multimode.refine import typical
from node.estimators.multimode.search import FINALISTS, Found, follow, recheck, search
from node.estimators.multimode.spread import GRID, centre_of_mass
from node.estimators.multimode.view import KNEE, Evidence, Prior, View, views
from node.settings import Nodes, Settings, prior_positions_m
from protocol.arrays import Bools, Floats, Ints

LEAST_SHARE = 0.25  # of the noise's variance that is left in the residuals
RING = 0.4  # a belief this wide, as a share of the distance to its neighbours, is still a ring
NEAR = 0.03  # two modes this close, likewise, are one
WIDE = 0.06  # a mode this wide, likewise, may be lopsided
OUTWARD = 3.0  # the cost that a mode makes up for by lying one link's length further out
THREADED_NODES, THREADS = 2000, 2  # more threads only wait for the interpreter's lock
SURE_MARGIN = 12.0  # with this lead over any other place, a node stops searching
SPARE_LINKS = 3  # but only with this many more neighbours than unknowns
MAX_OUTLIERS = 0.25  # and while no larger share of its links misfits


class Locator:
    def __init__(self, prior: Prior, settings: Settings) -> None:
        size, count = prior.free.shape
        self._settings = settings
        self.belief = Modes.none(size, count)  # the best guess, wherever there is one
        self.placed = np.zeros(count, bool)  # the belief is narrower than a ring
        self.lean = np.zeros((size, count))  # see `weigh`
        self.outward = np.zeros(count, bool)  # the second mode fits as well, and is further out
        self._wide = np.zeros(count, bool)
        self.sure = np.zeros(count, bool)
        self.defies_anchor = np.zeros(count, bool)  # a link to one misses by more than the knee
        self.neighbours = np.zeros(count, np.int64)  # that the belief rests on
        self.residual_m = np.full(count, np.nan)  # the typical size of its links' residuals
        self.share = np.ones(count)  # their variance, over that of the noise
        self.restart(np.arange(count), prior)

    def restart(self, rows: Ints, prior: Prior, placed: Bools | bool = False) -> None:
        """Make the prior the belief of these nodes."""
        position, belief = prior.position.take(rows), self.belief.take(rows)
        dimensions = position.mean.shape[1]
        belief.covariance[:] = 0
        belief.mean[:, :dimensions] = position.mean
        belief.covariance[:, :dimensions, :dimensions] = position.covariance
        if belief.mean.shape[1] > dimensions:
            belief.mean[:, -1] = prior.bias_m[rows]
            belief.covariance[:, -1, -1] = prior.bias_variance_m2[rows] * prior.free[-1, rows]
        self.placed[rows] = placed | ~prior.free[0, rows]
        belief.count[:] = position.count * self.placed[rows]
        self.belief.put(rows, belief)
        self.sure[rows], self.neighbours[rows] = False, 0

    def update(self, evidence: Evidence, prior: Prior, chosen: Bools, turn: int) -> None:
        """Bring the chosen nodes' beliefs up to date. Each `turn` searches from other points."""
        chosen, was_sure = chosen & prior.free.any(axis=0), self.sure.copy()
        settings = self._settings
        self._apply(
            views(evidence, prior, chosen & self.sure), lambda view, at: follow(view, at[0])
        )
        # Often new neighbours simply confirm a mode. Whoever is then still in doubt searches.
        links = np.bincount(evidence.node[evidence.usable], minlength=len(chosen))
        hopeful = chosen & ~was_sure & self.placed & (self.neighbours > 0)
        hopeful &= links - prior.free.sum(axis=0) >= SPARE_LINKS
        self._apply(views(evidence, prior, hopeful, FINALISTS), partial(recheck, settings=settings))
        doubtful = views(evidence, prior, chosen & ~self.sure, FINALISTS)
        self._apply(doubtful, partial(search, settings=settings, turn=turn))

    def weigh(self, evidence: Evidence, prior: Prior, chosen: Bools) -> None:
        """Find how far the mean of each wide, single mode lies from its peak."""
        belief = self.belief
        self.lean[:, chosen] = 0
        wide = chosen & self._wide & self.placed & (belief.count == 1)
        for rows, view in views(evidence, prior, wide, GRID.shape[1]):
            mean, covariance = belief.mean[0][:, rows], belief.covariance[0][..., rows]
            self.lean[:, rows] = centre_of_mass(view, mean, covariance, self._settings) - mean

    def status(self) -> Ints:
        located = np.where(self.belief.count == 1, Status.LOCATED, Status.AMBIGUOUS)
        return np.where(self.placed, located, Status.UNLOCATED)

    def _apply(
        self, chunks: Iterator[tuple[Ints, View]], find: Callable[[View, Floats], Found]
    ) -> None:
        """Chunks have no node in common, so a large batch can work on several at once."""

        def work(chunk: tuple[Ints, View]) -> None:
            rows, view = chunk
            self._adopt(rows, view, find(view, self.belief.mean[..., rows]))

        if len(self.placed) < THREADED_NODES:
            for chunk in chunks:
                work(chunk)
            return
        from concurrent.futures import ThreadPoolExecutor  # a node process has no use for it

        with ThreadPoolExecutor(THREADS) as pool:
            list(pool.map(work, chunks))

    def _adopt(self, rows: Ints, view: View, found: Found) -> None:
        dimensions, valid, modes, now = view.dimensions, view.valid[:, 0], found.modes, found.misfit
        links, unknowns = valid.sum(axis=0), view.free[:, 0].sum(axis=0)
        spatial = modes.covariance[:, :dimensions, :dimensions]
        reach_m = ((now.distance_m + np.sqrt(now.variance_m2)) * valid).sum(axis=0) / links
        modes.merge_within(NEAR * reach_m, dimensions)
        widest_m2 = (RING * reach_m) ** 2
        placed = (np.einsum("mii...->m...", spatial).max(axis=0) <= widest_m2) & ~found.crowded
        # Too few neighbours never fix a node; only a narrow prior can.
        prior_precision = np.einsum("ii...->i...", view.prior_precision[0])[:, 0].min(axis=0)
        placed &= (links >= unknowns) | (prior_precision * widest_m2 >= 1)
        spatial += ~placed * identity(dimensions, 3) * view.free[:dimensions, 0] * reach_m**2
        squared = now.residual_m**2 / now.variance_m2 * valid
        outliers, surveyed = (squared > 9).sum(axis=0), view.blur_m2[0, :, 0] <= SURVEYED_M2
        self.defies_anchor[rows] = ((squared > KNEE**2) & surveyed).any(axis=0)
        backed = (links >= unknowns + SPARE_LINKS) & (outliers <= MAX_OUTLIERS * links)
        self.belief.put(rows, modes)
        self._wide[rows] = spatial[0, 0, 0] + spatial[0, 1, 1] > (WIDE * reach_m) ** 2
        centre_m = np.array(self._settings.prior_mean_m)[:, None]
        near_m, far_m = np.linalg.norm(modes.mean[:, :dimensions] - centre_m, axis=1)
        self.outward[rows] = found.margin < OUTWARD * (far_m - near_m) / reach_m
        self.placed[rows], self.neighbours[rows] = placed, links
        self.sure[rows] = placed & backed & (found.margin > SURE_MARGIN)
        if learns_noise(self._settings):
            # Both ends of a link adapt to it, which makes residuals smaller than the noise.
            moving = (~surveyed * valid).sum(axis=0) / links
            self.share[rows] = np.maximum(1 - unknowns * (1 + moving) / links, LEAST_SHARE)
            scatter_m = np.sqrt(typical(now.residual_m**2, valid))
            self.residual_m[rows] = np.where(links > unknowns + 1, scatter_m, np.nan)


def cold_prior(nodes: Nodes, settings: Settings) -> Prior:
    """Surveyed coordinates, and a weak pull to the prior's mean for the others."""
    count, dimensions, free = len(nodes), settings.dimensions, ~nodes.known.T
    position = Modes.none(dimensions, count)
    position.mean[:] = prior_positions_m(nodes, settings).T
    position.covariance[:] = identity(dimensions, 3) * free * (2 * settings.prior_sigma_m) ** 2
    position.count[:] = 1
    if is_biased(settings):
        free = np.vstack([free, ~(nodes.master & settings.one_way)])
    return Prior(position, np.zeros(count), np.full(count, NO_PRIOR_M2), free)
