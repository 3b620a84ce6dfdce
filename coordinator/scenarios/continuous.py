"""Turn a scenario with a duration into a network that keeps running."""

import math
from dataclasses import replace

import numpy as np

from coordinator.network import MAX_LINKS, ContinuousNetwork, both_ways
from coordinator.scenarios.geometry import Geometry, count_pairs, lay_out, numbers_of
from coordinator.scenarios.keys import Scenario
from coordinator.scenarios.medium import draw_clocks, faults_of, paths_of, usual_paths
from coordinator.scenarios.motion import draw_routes
from coordinator.scenarios.priors import corners_from, settings_of, survey
from node.radio.continuous.clocks import DriftingClocks
from node.radio.continuous.medium import ContinuousMedium
from node.radio.faults import FOREVER
from protocol.arrays import Floats, Records
from protocol.errors import InputError
from protocol.instants import PPM, PS_PER_S, to_ps

KNOTS_PER_PERIOD = 4  # of the clocks' random walk


def build_continuous(scenario: Scenario) -> ContinuousNetwork:
    """The same seed places the nodes, and sets their clocks, as it does in a finite run."""
    assert scenario.run.duration_s
    layout_random, clock_random, route_random = np.random.default_rng(scenario.run.seed).spawn(3)
    geometry = lay_out(scenario, layout_random)
    nodes, origin_m = survey(scenario, geometry)
    medium = _medium(scenario, geometry, origin_m, clock_random, route_random)
    if (links := count_pairs(geometry.position_m[0], medium.hub, medium.reach_m(1))) > MAX_LINKS:
        raise InputError(
            f"mobility.speed_m_per_s: {links:,} pairs of nodes could meet within one period; "
            f"the limit is {MAX_LINKS:,}"
        )
    periods = scenario.run.duration_s / medium.period_s
    # A node is told nothing of the floor plan.
    settings = replace(
        settings_of(scenario, origin_m), nlos_share=scenario.channel.nlos_share, walls_m=()
    )
    return ContinuousNetwork(
        scenario.name,
        geometry.ids,
        nodes,
        settings,
        medium,
        origin_m,
        origin_ps=scenario.clocks.start_s * PS_PER_S,
        periods=max(round(periods), 1) if math.isfinite(periods) else None,
    )


def _medium(
    scenario: Scenario,
    geometry: Geometry,
    origin_m: Floats,
    clock_random: np.random.Generator,
    route_random: np.random.Generator,
) -> ContinuousMedium:
    channel, seed = scenario.channel, scenario.run.seed
    routes = draw_routes(scenario, geometry.position_m[0], geometry.anchor, route_random)
    clocks = DriftingClocks(
        seed,
        *draw_clocks(scenario, geometry, clock_random),
        drift=np.where(geometry.master, 0.0, scenario.clocks.drift_ppm * PPM),
        knot_s=scenario.exchange.spacing_s / KNOTS_PER_PERIOD,
        tick_ps=scenario.clocks.tick_s * PS_PER_S,
    )
    ranging_model, nlos_model = channel.model_names
    return ContinuousMedium(
        seed=seed,
        period_ps=to_ps(scenario.exchange.spacing_s),
        routes=replace(routes, points_m=routes.points_m - origin_m),
        clocks=clocks,
        range_m=scenario.network.range_m,
        hub=geometry.anchor | scenario.agents_meet,
        usual_path=usual_paths(scenario, count=1),
        paths=_listed_paths(scenario, geometry),
        walls_m=corners_from(origin_m, channel.wall_rows_m),
        max_walls=channel.max_walls,
        nlos_share=channel.nlos_share,
        ranging=scenario.ranging,
        ranging_model=ranging_model,
        nlos_model=nlos_model,
        faults=faults_of(scenario, geometry, never=FOREVER),
        profile=scenario.radio.resolved,
    )


def _listed_paths(scenario: Scenario, geometry: Geometry) -> Records:
    """Both directions of each `[[links]]` table. Its nodes may come into range at any time."""
    pairs = [
        numbers_of(geometry, link.between, f"links[{place}].between")
        for place, link in enumerate(scenario.links, 1)
    ]
    first, second = np.array(pairs, np.int64).reshape(-1, 2).T
    sender, receiver = both_ways(first, second)
    return paths_of(scenario, geometry, sender, receiver)
