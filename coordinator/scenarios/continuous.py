"""Turn a scenario with a duration into a network that keeps running."""

import math
from dataclasses import replace

import numpy as np

from coordinator.network import MAX_LINKS, ContinuousNetwork, centre_of
from coordinator.scenarios.air import draw_clocks, faults_of, paths_of
from coordinator.scenarios.geometry import Geometry, count_pairs, lay_out, numbers_of
from coordinator.scenarios.keys import Scenario
from coordinator.scenarios.motion import draw_routes
from coordinator.scenarios.world import settings_of, survey_of
from node.plan import link_ends, link_key
from node.radio.continuous import ContinuousMedium
from node.radio.drift import DriftingClocks
from node.radio.faults import FOREVER
from node.settings import Nodes
from protocol.arrays import Floats, Records
from protocol.errors import InputError
from protocol.instants import PPM, PS_PER_S, to_ps

KNOTS_PER_PERIOD = 4


def build_continuous(scenario: Scenario) -> ContinuousNetwork:
    """The same seed places the nodes, and sets their clocks, as it does in a finite run."""
    assert scenario.run.duration_s
    placing, equipping, moving = np.random.default_rng(scenario.run.seed).spawn(3)
    geometry = lay_out(scenario, placing)
    surveyed_m = survey_of(scenario, geometry)
    origin_m = centre_of(surveyed_m)
    medium = _medium(scenario, geometry, origin_m, equipping, moving)
    if (links := count_pairs(geometry.position_m[0], medium.hub, medium.reach_m(1))) > MAX_LINKS:
        raise InputError(
            f"mobility.speed_m_per_s: {links:,} pairs of nodes could meet within one period; "
            f"the limit is {MAX_LINKS:,}"
        )
    periods = scenario.run.duration_s / medium.period_s
    # A node is told nothing of the floor plan, and may start at any time.
    settings = replace(
        settings_of(scenario, origin_m),
        offset_sigma_s=scenario.prior.offset_sigma_s,
        nlos_share=scenario.channel.nlos_share,
        walls_m=(),
    )
    return ContinuousNetwork(
        scenario.name,
        geometry.ids,
        Nodes(medium.numbers, surveyed_m - origin_m, geometry.master),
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
    equipping: np.random.Generator,
    moving: np.random.Generator,
) -> ContinuousMedium:
    channel, seed = scenario.channel, scenario.run.seed
    routes = draw_routes(scenario, geometry.position_m[0], geometry.anchor, moving)
    clocks = DriftingClocks(
        seed,
        *draw_clocks(scenario, geometry, equipping),
        drift=np.where(geometry.master, 0.0, scenario.clocks.drift_ppm * PPM),
        knot_s=scenario.exchange.spacing_s / KNOTS_PER_PERIOD,
        tick_ps=scenario.clocks.tick_s * PS_PER_S,
    )
    ranging_model, nlos_model = channel.model_names
    anyone = np.zeros(1, np.int64)
    return ContinuousMedium(
        seed=seed,
        period_ps=to_ps(scenario.exchange.spacing_s),
        routes=replace(routes, points_m=routes.points_m - origin_m),
        clocks=clocks,
        range_m=scenario.network.range_m,
        hub=geometry.anchor | scenario.agents_meet,
        usual_path=paths_of(scenario.model_copy(update={"links": []}), geometry, anyone, anyone),
        paths=_listed_paths(scenario, geometry),
        walls_m=np.reshape(channel.walls_m, (-1, 4)) - np.tile(origin_m[:2], 2),
        max_walls=channel.max_walls,
        nlos_share=channel.nlos_share,
        ranging=scenario.exchange.kind == "range",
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
    keys = np.union1d(link_key(first, second), link_key(second, first))
    sender, receiver = link_ends(keys)
    return paths_of(scenario, geometry, sender, receiver)
