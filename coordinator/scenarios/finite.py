"""Turn a scenario into the network of a finite run: the nodes' plan, and the truth."""

from dataclasses import replace

import numpy as np

from coordinator.formatting import WALL_WARNING, named
from coordinator.network import Network, Truth, prepare
from coordinator.scenarios.geometry import Geometry, components, lay_out
from coordinator.scenarios.keys import WALL_NEEDS_TWO_WAY, Scenario
from coordinator.scenarios.medium import build_medium
from coordinator.scenarios.priors import settings_of, survey
from node.estimators.registry import load
from node.plan import Plan, Schedule
from node.radio.finite.medium import Medium
from node.settings import Settings
from protocol.arrays import Floats, Ints
from protocol.errors import InputError
from protocol.instants import PS_PER_S, to_ps
from protocol.records import PACKET, RANGE

MAX_MEASUREMENTS = 20_000_000  # in one step; each takes about 50 bytes of memory
MAX_DURATION_PS = 2**61  # so that the sum of two stamps fits an int64


def build_network(scenario: Scenario) -> Network:
    assert not scenario.continuous  # see `build_continuous`
    # Separate streams, so that changing the clocks or the channel moves no node.
    layout_random, clock_random = np.random.default_rng(scenario.run.seed).spawn(2)
    geometry = lay_out(scenario, layout_random)
    _check(scenario, geometry)
    nodes, origin_m = survey(scenario, geometry)
    settings, schedule = _settings_and_schedule(scenario, origin_m)
    medium = build_medium(scenario, geometry, schedule, clock_random)
    plan = Plan(
        scenario.run.algorithm,
        settings,
        schedule,
        nodes,
        geometry.node,
        geometry.peer,
        to_hear=_measurements(scenario, geometry, geometry.peer, geometry.node),
        to_be_told=_measurements(scenario, geometry, geometry.node, geometry.peer),
        blocked=medium.blocked,
        travelled_m=_odometry(scenario, geometry.position_m),
        recorded=np.zeros(0, RANGE if scenario.ranging else PACKET),
    )
    warnings = (WALL_WARNING,) if scenario.wall else ()
    return Network(
        scenario.name,
        geometry.ids,
        plan,
        medium,
        _truth(geometry.position_m - origin_m, medium),
        origin_m,
        origins_ps=(scenario.clocks.start_s * PS_PER_S,) * len(nodes),
        wall=scenario.wall,
        round_s=max(scenario.run.round_s, scenario.exchange.spacing_s if scenario.wall else 0.0),
        deadline_s=scenario.run.deadline_s,
        warnings=warnings + _passive_warnings(scenario, geometry),
    )


def _check(scenario: Scenario, geometry: Geometry) -> None:
    if (measurements := len(geometry.node) * scenario.exchange.count) > MAX_MEASUREMENTS:
        raise InputError(
            f"exchange.count: gives {measurements:,} measurements; "
            f"the limit is {MAX_MEASUREMENTS:,}"
        )
    if scenario.wall and scenario.exchange.kind != "two-way":
        raise InputError(WALL_NEEDS_TWO_WAY)
    if scenario.wall and not load(scenario.run.algorithm).synchronises:
        raise InputError(f"{WALL_WARNING}, and {scenario.run.algorithm} does nothing else")


def _settings_and_schedule(scenario: Scenario, origin_m: Floats) -> tuple[Settings, Schedule]:
    """A time step is stretched until it has room for all its rounds."""
    settings = settings_of(scenario, origin_m)
    settings, schedule = prepare(
        scenario.run.algorithm, settings, _schedule(scenario), stamped=not scenario.ranging
    )
    least_step_ps = schedule.step_rounds * to_ps(scenario.exchange.spacing_s)
    schedule = replace(schedule, step_ps=max(schedule.step_ps, least_step_ps))
    if schedule.steps * schedule.step_ps > MAX_DURATION_PS:
        raise InputError("exchange.spacing_s: the run would last over 26 days of modelled time")
    if schedule.steps > 1:
        # Agents walk as far in a stretched step as in any other, so their speed is lower.
        step_s = schedule.step_ps / PS_PER_S
        settings = replace(settings, speed_m_per_s=scenario.mobility.step_sigma_m / step_s)
    return settings, schedule


def _truth(position_m: Floats, medium: Medium) -> Truth:
    steps, nodes, _ = position_m.shape
    numbers = np.arange(nodes)
    starts_ps = [np.full(nodes, step * medium.schedule.step_ps) for step in range(steps)]
    offset_ps = np.array([medium.clocks.offset_at(numbers, at_ps) for at_ps in starts_ps])
    skew = np.array([medium.clocks.skew_at(numbers, at_ps) for at_ps in starts_ps])
    return Truth(position_m, offset_ps / PS_PER_S, skew)


def _passive_warnings(scenario: Scenario, geometry: Geometry) -> tuple[str, ...]:
    """Passive agents relay nothing, so reference time must get from anchor to anchor."""
    if not scenario.passive:
        return ()
    anchor, node, peer = geometry.anchor, geometry.node, geometry.peer
    between_anchors = anchor[node] & anchor[peer]
    component = components(len(anchor), node[between_anchors], peer[between_anchors])
    cut_off = np.flatnonzero(anchor & ~np.isin(component, component[geometry.master]))
    if not len(cut_off):
        return ()
    return (
        "anchors that reach no master through other anchors, so that passive agents cannot use "
        f"them: {named(geometry.ids[k] for k in cut_off)}; raise network.range_m, or add masters",
    )


def _schedule(scenario: Scenario) -> Schedule:
    exchange, channel = scenario.exchange, scenario.channel
    lossy = channel.loss or channel.miss or any(link.loss for link in scenario.links)
    return Schedule(
        beacons=exchange.count + scenario.wall,  # the extra one only tells a departure
        timing_rounds=exchange.piggyback_after or 0,
        message_rounds=0,
        steps=scenario.mobility.steps,
        step_ps=to_ps(scenario.mobility.step_s),
        retries=exchange.retries,
        expect_loss=bool(lossy or scenario.faults or scenario.radio.collisions),
    )


def _measurements(scenario: Scenario, geometry: Geometry, sender: Ints, receiver: Ints) -> Ints:
    """(S, E) how many measurements each receiver takes of each sender."""
    takes = np.isfinite(geometry.distance_m)
    if scenario.passive:
        takes = takes & geometry.anchor[sender]
    elif scenario.exchange.kind != "two-way":
        # Anchors send to agents, and otherwise the lower number sends to the higher.
        rank = np.arange(len(geometry.ids)) + len(geometry.ids) * ~geometry.anchor
        takes = takes & (rank[sender] < rank[receiver])
    return takes.astype(np.int64) * scenario.exchange.count


def _odometry(scenario: Scenario, position_m: Floats) -> Floats:
    travelled_m: Floats = np.linalg.norm(np.diff(position_m, axis=0, prepend=np.nan), axis=-1)
    return travelled_m if scenario.mobility.odometry else np.full_like(travelled_m, np.nan)
