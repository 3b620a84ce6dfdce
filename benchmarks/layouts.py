"""Families of networks that are hard in different ways, as the tables that `solve` takes."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import least_squares
from scipy.sparse import coo_array
from scipy.spatial import KDTree

from protocol.arrays import Bools, Floats, Ints

Random = np.random.Generator
Table = dict[str, list[float] | list[str]]


@dataclass(frozen=True)
class Site:
    """One network with one range on each link. The anchors come first."""

    true_m: Floats
    surveyed_m: Floats  # of the anchors
    pairs: Ints  # (links, 2)
    range_m: Floats
    clear: Bools  # the link is not blocked
    sigma_m: float
    survey_sigma_m: float = 0.0

    @property
    def anchors(self) -> int:
        return len(self.surveyed_m)

    def ranges(self) -> Table:
        first, second = (list(map(str, end)) for end in self.pairs.T)
        return {"from": first, "to": second, "range": self.range_m.tolist()}

    def nodes(self) -> Table:
        table: Table = {"id": list(map(str, range(self.anchors)))}
        table |= dict(zip("xyz", self.surveyed_m.T.tolist(), strict=False))
        if self.survey_sigma_m:
            table["sigma"] = [self.survey_sigma_m] * self.anchors
        return table

    def oracle_m(self) -> Floats:
        """Least squares on the clear links and the survey, started at the truth."""
        (first, second), range_m = self.pairs[self.clear].T, self.range_m[self.clear]
        shape, survey_m = self.true_m.shape, self.survey_sigma_m or 1e-4 * self.sigma_m
        links, fixed = len(range_m), self.surveyed_m.size

        def residuals(state: Floats) -> Floats:
            at_m = state.reshape(shape)
            miss_m = np.linalg.norm(at_m[first] - at_m[second], axis=1) - range_m
            moved_m = (at_m[: self.anchors] - self.surveyed_m).ravel()
            return np.asarray(np.r_[miss_m / self.sigma_m, moved_m / survey_m])

        def jacobian(state: Floats) -> Floats:
            apart_m = np.subtract(*state.reshape(shape)[[first, second]])
            unit = apart_m / np.linalg.norm(apart_m, axis=1, keepdims=True) / self.sigma_m
            columns = np.c_[first, second][:, :, None] * shape[1] + np.arange(shape[1])
            rows = np.r_[np.arange(links).repeat(2 * shape[1]), links + np.arange(fixed)]
            values = np.r_[np.c_[unit, -unit].ravel(), np.full(fixed, 1 / survey_m)]
            places = rows, np.r_[columns.ravel(), np.arange(fixed)]
            return np.asarray(coo_array((values, places), (links + fixed, state.size)).toarray())

        found = least_squares(residuals, self.true_m.ravel(), jacobian, method="lm", max_nfev=30)
        return np.asarray(found.x.reshape(shape))


def measured(
    random: Random, anchors_m: Floats, agents_m: Floats, reach_m: float, sigma_m: float = 0.1
) -> Site:
    true_m = np.concatenate([anchors_m, agents_m]).astype(float)
    pairs = KDTree(true_m).query_pairs(reach_m, output_type="ndarray")
    distance_m = np.linalg.norm(np.subtract(*true_m[pairs.T]), axis=1)
    range_m = distance_m + random.normal(0, sigma_m, len(pairs))
    clear = np.ones(len(pairs), bool)
    return Site(true_m, true_m[: len(anchors_m)], pairs, range_m, clear, sigma_m)


def corridor(random: Random) -> Site:
    anchors_m = np.array([(x, y) for x in (0.0, 100.0, 200.0) for y in (0.0, 6.0)])
    return measured(random, anchors_m, random.uniform(0, (200, 6), (60, 2)), 25)


def c_shape(random: Random) -> Site:
    points_m = random.uniform(0, 100, (1000, 2))
    points_m = points_m[(points_m[:, 0] <= 30) | (abs(points_m[:, 1] - 50) >= 20)]
    return measured(random, points_m[:6], points_m[6:130], 20)


def one_room(random: Random) -> Site:
    anchors_m = np.array([(x, y) for x in (0.0, 10.0) for y in (0.0, 10.0)])
    return measured(random, anchors_m, random.uniform(0, 60, (80, 2)), 18)


def thin(random: Random) -> Site:
    return measured(random, random.uniform(0, 100, (10, 2)), random.uniform(0, 100, (90, 2)), 18)


def hall(random: Random) -> Site:
    on_walls_m = [(0, 0), (15, 0), (30, 0), (30, 20), (15, 20), (0, 20)]
    anchors_m = np.c_[on_walls_m, random.uniform(0.5, 6, 6)]
    return measured(random, anchors_m, random.uniform(0, (30, 20, 4), (30, 3)), 18)


def grid(random: Random, sigma_m: float = 0.1) -> Site:
    """The layout of `grid50`."""
    anchors_m = np.array([(x, y) for x in (0.0, 25.0, 50.0) for y in (0.0, 25.0, 50.0)])
    return measured(random, anchors_m, random.uniform(0, 50, (50, 2)), 20, sigma_m)


def blocked(random: Random) -> Site:
    site = grid(random)
    clear = random.random(len(site.pairs)) >= 0.3
    excess_m = ~clear * random.exponential(1, len(clear))
    return replace(site, range_m=site.range_m + excess_m, clear=clear)


def survey(random: Random) -> Site:
    site = grid(random, 0.05)
    return replace(site, surveyed_m=random.normal(site.surveyed_m, 0.2), survey_sigma_m=0.2)


FAMILIES: dict[str, Callable[[Random], Site]] = {
    "corridor": corridor,
    "c-shape": c_shape,
    "one-room": one_room,
    "thin": thin,
    "hall": hall,
    "blocked": blocked,
    "survey": survey,
}
