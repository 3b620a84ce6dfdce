"""Draw the routes of a continuous run: smooth, inside the area, and through no wall."""

import numpy as np

from coordinator.scenarios.geometry import mirrored
from coordinator.scenarios.keys import Scenario
from node.channel.walls import crosses
from node.radio.continuous.routes import Routes
from protocol.arrays import Bools, Floats

POINTS = 128  # of a route: about four minutes out, and as long back
INTERVAL_S = 2.0  # between them, at the typical speed
TURN_SIGMA = 0.9  # radians at each; at 1 m/s, accelerations are then near 0.4 m/s²
CORNER_CUTTING = 0.87  # a spline with such turns is this much shorter than its control polygon
SPEED_SPREAD = 0.25  # agents' speeds are uniform within this share of the typical one
TRIES = 8  # for a leg that clears the walls, with ever sharper turns; then the agent pauses


def draw_routes(
    scenario: Scenario, start_m: Floats, anchor: Bools, random: np.random.Generator
) -> Routes:
    """Each agent has its own pace, so the network as a whole never repeats itself."""
    mobility, size_m = scenario.mobility, np.array(scenario.network.size_m[:2])
    agents = random.permutation(np.flatnonzero(~anchor))
    moving = agents[: round(len(agents) * mobility.moving)]
    if not mobility.speed_m_per_s or not len(moving):
        return Routes(np.repeat(start_m[:, None], 2, axis=1), np.ones(len(start_m)))
    polygon_m_per_s = mobility.speed_m_per_s / CORNER_CUTTING
    leg_m = min(polygon_m_per_s * INTERVAL_S, size_m.max() / 4)
    pace = random.uniform(1 - SPEED_SPREAD, 1 + SPEED_SPREAD, len(start_m))
    walls_m = scenario.channel.wall_rows_m
    points_m = np.repeat(start_m[:, None], POINTS, axis=1)
    points_m[moving, :, :2] = _walk(start_m[moving, :2], leg_m, size_m, walls_m, random)
    return Routes(points_m, leg_m / (polygon_m_per_s * pace))


def _walk(
    start_m: Floats, leg_m: float, size_m: Floats, walls_m: Floats, random: np.random.Generator
) -> Floats:
    """(M, POINTS, 2) control points. A spline through them is at `start_m` at time 0."""
    points_m = np.repeat(start_m[:, None], POINTS, axis=1)
    heading = random.uniform(0, 2 * np.pi, len(start_m))
    # An agent is under way at the start, if it has room before and behind it.
    ends_m = start_m[:, None] + leg_m * _direction(heading)[:, None] * [[-1], [1]]
    room = ((ends_m >= 0) & (ends_m <= size_m)).all(axis=(1, 2))
    room &= ~crosses(walls_m, ends_m[:, 0], ends_m[:, 1])
    points_m[room, :3:2] = ends_m[room]
    for point in range(3, POINTS):
        recent_m = points_m[:, point - 3 : point]
        points_m[:, point], heading = _next_point(recent_m, heading, leg_m, size_m, walls_m, random)
    return points_m


def _next_point(
    recent_m: Floats,
    heading: Floats,
    leg_m: float,
    size_m: Floats,
    walls_m: Floats,
    random: np.random.Generator,
) -> tuple[Floats, Floats]:
    """The control point after each agent's three `recent_m`, and its heading there."""
    point_m, heading = recent_m[:, -1].copy(), heading.copy()
    rows = np.arange(len(heading))  # the agents that have yet to find a clear leg
    for attempt in range(TRIES):
        turned = heading[rows] + random.normal(0, TURN_SIGMA * (1 + attempt / 4), len(rows))
        ahead_m = point_m[rows] + leg_m * _direction(turned)
        next_m = mirrored(ahead_m, size_m)
        # No wall may enter the hull of four successive points, which holds the spline.
        clear = ~crosses(walls_m, recent_m[rows], next_m[:, None]).any(axis=1)
        # An edge that mirrors the point mirrors the heading too.
        onward = np.where(np.isclose(next_m, ahead_m), 1, -1) * _direction(turned)
        point_m[rows[clear]] = next_m[clear]
        heading[rows[clear]] = np.arctan2(onward[clear, 1], onward[clear, 0])
        rows = rows[~clear]
        if not len(rows):
            break
    return point_m, heading


def _direction(heading: Floats) -> Floats:
    return np.stack([np.cos(heading), np.sin(heading)], axis=-1)
