"""Whether the measured lengths and the anchors' positions would agree only in other units."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from protocol.arrays import Floats
from syncloc.inputs.recordings.blocks import Block
from syncloc.inputs.recordings.places import degrees_message
from syncloc.inputs.tables.header import METRES

METRES_PER_DEGREE = 111_200.0
MAX_DELAY_M = 400.0  # an uncalibrated DW1000 pair reads 155 m long
FIT_SHARE = 0.05  # of the anchors' span: a smaller misfit is a fit
IMPROVEMENT = 5.0  # another unit must fit so many times better than metres
CERTAIN_FACTOR = 30.0  # lengths that are off by more can only be in another unit
NOISE_M, BLOCKED_M = 1.0, 20.0  # misfits that noise, and that blocked paths, can cause
# Limits on the work
MAX_AGENTS = 12
MAX_ANCHORS = 8
MAX_HOPS = 10
LINK_ROWS = 5
MAX_ITERATIONS = 25
DETOUR = 3.0  # a path of links between two anchors is at most so much longer than the straight line
USUAL_DETOUR = 1.2
USUAL_DIFFERENCE_SHARE = 0.6  # the 80th percentile of a difference over its anchors' distance

Positions = Sequence[Floats | None]  # by node; None for an agent


class Message(NamedTuple):
    text: str
    fixable: bool  # by naming a unit


class UnitMismatch(NamedTuple):
    factor: float  # measured over surveyed length
    certain: bool
    measured_in: str = ""  # the unit that would explain it, on either side
    surveyed_in: str = ""

    def message(self, name: str, column: str | None, nodes_name: str | None) -> Message:
        """Only a `column` or a nodes file that names no unit can be in another."""
        if self.surveyed_in in ("lon,lat", "lat,lon"):
            return Message(degrees_message(nodes_name or name, self.surveyed_in), bool(nodes_name))
        fixes = []
        if column and (unit := self.measured_in):
            fixes.append(f"if they are in {unit}, name the column {column}_{unit}")
        if nodes_name and (unit := self.surveyed_in):
            fixes.append(f"if {nodes_name} is in {unit}, name its columns x_{unit} and y_{unit}")
        times = f"{max(self.factor, 1 / self.factor):,.4g} times too"
        text = (
            f"{name}: the measured lengths are {times} {'long' if self.factor > 1 else 'short'} "
            f"for the anchors' places; {'; '.join(fixes) or 'check the units of both'}"
        )
        if fixes:
            text += " (or map them with --columns)"
        return Message(text, bool(fixes))


def of_ranges(rows: Block, positions_m: Positions, calibrate: bool) -> UnitMismatch | None:
    """By trilateration where agents hear three anchors, else by the paths between anchors."""
    ranges_m = _link_ranges(rows)
    agents = _anchor_ranges(ranges_m, positions_m)
    if not agents:
        return _of_paths(ranges_m, positions_m)

    def misfit(scale: Floats | float, delay_m: float = 0.0) -> float:
        misfits = [_trilateration_misfit(it * scale, range_m, delay_m) for it, range_m in agents]
        return float(np.median(misfits))

    in_metres = misfit(1.0)
    if in_metres > FIT_SHARE:
        in_metres = min(in_metres, misfit(1.0, np.inf if calibrate else MAX_DELAY_M))
    span_m = np.median([np.linalg.norm(np.ptp(it, axis=0)) for it, _ in agents])
    if in_metres <= FIT_SHARE or in_metres * span_m < NOISE_M:
        return None
    tried = [(misfit(it.factor), it) for it in _CANDIDATES]
    tried += [(misfit(scale), it) for scale, it in _as_degrees(agents[0][0])]
    best, mismatch = min(tried)
    if best > min(FIT_SHARE, in_metres / IMPROVEMENT):
        return None
    if mismatch.certain and in_metres * span_m > BLOCKED_M:
        return mismatch
    # Three ranges fit at many scales, and larger anchors would hide a blocked path in their span.
    if min(len(it) for _, it in agents) == 3 or best * mismatch.factor > in_metres / 3:
        return None
    return mismatch._replace(certain=False)


def of_differences(rows: Block, positions_m: Positions) -> UnitMismatch | None:
    """A difference is at most its anchors' distance, and usually a good part of it."""
    shares = []
    for a, b, difference_m in zip(rows.base, rows.receiver, rows.range_m, strict=True):
        first_m, second_m = positions_m[a], positions_m[b]
        if first_m is not None and second_m is not None and (first_m != second_m).any():
            shares.append(abs(difference_m) / np.linalg.norm(first_m - second_m))
    if len(shares) < 3 or not (largest := float(np.quantile(shares, 0.8))):
        return None
    # A tag at the middle of its anchors has small differences in any unit.
    if largest > 2 * DETOUR or largest < 1e-3:
        mismatch = _nearest_metric_unit(largest / USUAL_DIFFERENCE_SHARE)
        return mismatch._replace(certain=largest > CERTAIN_FACTOR)
    return None


def _link_ranges(rows: Block) -> dict[tuple[int, int], float]:
    """The median of each link's first few, so that a moving tag is still near one place."""
    first_m: dict[tuple[int, int], list[float]] = defaultdict(list)
    low, high = np.minimum(rows.sender, rows.receiver), np.maximum(rows.sender, rows.receiver)
    for one, other, range_m in zip(low.tolist(), high.tolist(), rows.range_m.tolist(), strict=True):
        first_m[one, other].append(range_m)
    return {pair: sorted(it[:LINK_ROWS])[len(it[:LINK_ROWS]) // 2] for pair, it in first_m.items()}


def _anchor_ranges(
    ranges_m: dict[tuple[int, int], float], positions_m: Positions
) -> list[tuple[Floats, Floats]]:
    """For the first agents that range to three anchors: the anchors' positions, and the ranges."""
    heard: dict[int, list[tuple[Floats, float]]] = defaultdict(list)
    for pair, range_m in ranges_m.items():
        for agent, anchor in (pair, pair[::-1]):
            if positions_m[agent] is None and (position_m := positions_m[anchor]) is not None:
                heard[agent].append((position_m, range_m))
    agents = []
    for links in [it for it in heard.values() if len(it) >= 3][:MAX_AGENTS]:
        anchors_m, lengths_m = map(np.array, zip(*links[:MAX_ANCHORS], strict=True))
        if np.ptp(anchors_m, axis=0).any():
            agents.append((anchors_m, lengths_m))
    return agents


def _trilateration_misfit(anchors_m: Floats, range_m: Floats, max_delay_m: float) -> float:
    """The least RMS residual over the anchors' span, with the agent anywhere in space."""
    anchors_m = np.pad(anchors_m - anchors_m.mean(axis=0), ((0, 0), (0, 3 - anchors_m.shape[1])))
    span_m = float(np.linalg.norm(np.ptp(anchors_m, axis=0)))
    anchors, ranges, max_delay = anchors_m / span_m, range_m / span_m, max_delay_m / span_m
    # Levenberg–Marquardt from the middle, and from a ring at the ranges' distance
    ring = np.array([[0, 0, 0], [1, 0, 0], [-1, 0, 0], [0, 1, 0], [0, -1, 0]]) * ranges.mean()
    position, best = ring + np.array([0.01, 0.02, 0.1]), np.inf
    for _ in range(MAX_ITERATIONS):
        # Without a limit, height would explain any long, equal ranges.
        position[:, 2] = position[:, 2].clip(-1, 1)
        apart = position[:, None] - anchors
        distance = np.linalg.norm(apart, axis=2).clip(1e-9)
        residual, jacobian = ranges - distance, apart / distance[..., None]
        if max_delay:
            residual -= residual.mean(axis=1, keepdims=True).clip(-BLOCKED_M / span_m, max_delay)
            jacobian -= jacobian.mean(axis=1, keepdims=True)
        height_prior = (FIT_SHARE / 2 * position[:, 2]) ** 2
        cost = np.mean(residual**2, axis=1) + height_prior
        best = min(best, float(np.sqrt(cost.min())))
        if best < FIT_SHARE / IMPROVEMENT:
            break
        # position += (JᵀJ + λI)⁻¹ Jᵀ residual
        normal = jacobian.mT @ jacobian + np.eye(3) * max(0.03 / (1 + distance.mean()) ** 2, 1e-9)
        position += np.linalg.solve(normal, jacobian.mT @ residual[..., None])[..., 0]
    return best


def _of_paths(
    ranges_m: dict[tuple[int, int], float], positions_m: Positions
) -> UnitMismatch | None:
    """Compares the shortest paths between anchors with their straight distances."""
    anchors = [node for node, it in enumerate(positions_m) if it is not None][:MAX_ANCHORS]
    if len(anchors) < 2:
        return None
    lengths_m, ends = np.array(list(ranges_m.values())).clip(0), np.array(list(ranges_m)).T
    path_m = np.full((len(positions_m), len(anchors)), np.inf)
    path_m[anchors, range(len(anchors))] = 0
    for _ in range(MAX_HOPS):  # Bellman–Ford
        for near, far in (ends, ends[::-1]):
            np.minimum.at(path_m, far, path_m[near] + lengths_m[:, None])
    path_m = path_m[anchors]
    anchors_m = np.array([positions_m[node] for node in anchors])
    straight_m = np.linalg.norm(anchors_m[:, None] - anchors_m, axis=2)
    joined = np.isfinite(path_m) & (straight_m > 0)
    if not joined.any():
        return None
    factor = float(np.median(path_m[joined] / straight_m[joined]))
    # An antenna delay makes paths long too, but leaves the ranges alike.
    varied = np.ptp(lengths_m) > 10 * straight_m.max() and np.ptp(lengths_m) > lengths_m.min() / 2
    if (factor > CERTAIN_FACTOR * DETOUR / 2 and varied) or 1e-6 < factor < 1 / CERTAIN_FACTOR:
        return _nearest_metric_unit(factor / USUAL_DETOUR)._replace(certain=False)
    return None


def _as_degrees(anchors: Floats) -> list[tuple[Floats, UnitMismatch]]:
    """The metres in a unit of each axis, if x and y were angles."""
    found = []
    for titles, lat in (("lon,lat", 1), ("lat,lon", 0)):
        if abs(anchors[:, lat]).max() <= 90 and abs(anchors[:, 1 - lat]).max() <= 360:
            scale = np.ones(anchors.shape[1])
            scale[:2] = METRES_PER_DEGREE
            scale[1 - lat] *= np.cos(np.radians(anchors[0, lat]))
            found.append((scale, UnitMismatch(METRES_PER_DEGREE, True, surveyed_in=titles)))
    return found


def _nearest_metric_unit(factor: float) -> UnitMismatch:
    metric = [it for it in _CANDIDATES if {it.measured_in, it.surveyed_in} & {"mm", "cm"}]
    return min(metric, key=lambda it: abs(np.log(it.factor / factor)))


def _candidates() -> list[UnitMismatch]:
    factors = {round(it**sign, 9) for it in METRES.values() for sign in (1, -1)} - {1.0}
    unit_of = {round(size_m, 9): unit for unit, size_m in METRES.items()}
    return [
        UnitMismatch(
            factor,
            certain=max(factor, 1 / factor) > CERTAIN_FACTOR,
            measured_in=unit_of.get(round(1 / factor, 9), ""),
            surveyed_in=unit_of.get(factor, ""),
        )
        for factor in sorted(factors)
    ]


_CANDIDATES = _candidates()
