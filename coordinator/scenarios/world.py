"""Turn a scenario and its seed into a network: the nodes' orders, and the truth kept from them."""

from dataclasses import replace

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from coordinator.network import Network, Truth, centre_of, prepare
from coordinator.phrases import WALL_WARNING, named
from coordinator.scenarios.air import build_medium
from coordinator.scenarios.geometry import Geometry, lay_out
from coordinator.scenarios.keys import Scenario
from node.channel.uwb import GAUSSIAN
from node.estimators.registry import load
from node.plan import Plan, Schedule
from node.settings import Nodes, Settings
from protocol.arrays import Floats, Ints
from protocol.errors import InputError
from protocol.instants import PPM, PS_PER_S, to_ps
from protocol.records import PACKET, RANGE

MAX_MEASUREMENTS = 20_000_000  # in one step; each takes about 50 bytes of memory


def build_network(scenario: Scenario) -> Network:
    assert not scenario.continuous  # see `build_continuous`
    # Separate streams, so that changing the clocks or the channel moves no node.
    placing, equipping = np.random.default_rng(scenario.run.seed).spawn(2)
    geometry = lay_out(scenario, placing)
    if (measurements := len(geometry.node) * scenario.exchange.count) > MAX_MEASUREMENTS:
        raise InputError(
            f"exchange.count: gives {measurements:,} measurements; "
            f"the limit is {MAX_MEASUREMENTS:,}"
        )
    surveyed_m = survey_of(scenario, geometry)
    origin_m = centre_of(surveyed_m)
    stamped, wall = scenario.exchange.kind != "range", scenario.timing == "wall"
    if wall:
        _check_wall(scenario)
    settings, schedule = prepare(
        scenario.run.algorithm, settings_of(scenario, origin_m), _schedule(scenario), stamped
    )
    least_step_ps = schedule.step_rounds * to_ps(scenario.exchange.spacing_s)
    schedule = replace(schedule, step_ps=max(schedule.step_ps, least_step_ps))
    if schedule.steps * schedule.step_ps > 2**61:
        raise InputError("exchange.spacing_s: the run would last over 26 days of modelled time")
    if schedule.steps > 1:
        # A step is as long however many rounds it has room for, so a slower step is a lower speed.
        step_s = schedule.step_ps / PS_PER_S
        settings = replace(settings, speed_m_per_s=scenario.mobility.step_sigma_m / step_s)
    medium = build_medium(scenario, geometry, schedule, equipping)
    numbers = np.arange(len(geometry.ids))
    plan = Plan(
        scenario.run.algorithm,
        settings,
        schedule,
        Nodes(numbers, surveyed_m - origin_m, geometry.master),
        geometry.node,
        geometry.peer,
        to_hear=_measurements(scenario, geometry, geometry.peer, geometry.node),
        to_be_told=_measurements(scenario, geometry, geometry.node, geometry.peer),
        blocked=medium.blocked,
        travelled_m=_odometry(scenario, geometry.position_m),
        recorded=np.zeros(0, PACKET if stamped else RANGE),
    )
    starts = [np.full(len(numbers), step * schedule.step_ps) for step in range(schedule.steps)]
    truth = Truth(
        geometry.position_m - origin_m,
        np.array([medium.clocks.offset_at(numbers, at_ps) for at_ps in starts]) / PS_PER_S,
        np.array([medium.clocks.skew_at(numbers, at_ps) for at_ps in starts]),
    )
    return Network(
        scenario.name,
        geometry.ids,
        plan,
        medium,
        truth,
        origin_m,
        origins_ps=(scenario.clocks.start_s * PS_PER_S,) * len(numbers),
        wall=wall,
        round_s=max(scenario.run.round_s, scenario.exchange.spacing_s * wall),
        deadline_s=scenario.run.deadline_s,
        warnings=(WALL_WARNING,) * wall + _passive_warnings(scenario, geometry),
    )


def survey_of(scenario: Scenario, geometry: Geometry) -> Floats:
    """(N, D): the coordinates that nodes are told, and NaN for the others."""
    surveyed_m = np.where(geometry.anchor[:, None], geometry.position_m[0], np.nan)
    if scenario.network.known_heights:
        surveyed_m[:, 2:] = geometry.position_m[0, :, 2:]
    return surveyed_m


def _check_wall(scenario: Scenario) -> None:
    if scenario.exchange.kind != "two-way":
        raise InputError('exchange.kind: wall timing cannot range, so it must be "two-way"')
    if not load(scenario.run.algorithm).synchronises:
        raise InputError(f"{WALL_WARNING}, and {scenario.run.algorithm} does nothing else")


def _passive_warnings(scenario: Scenario, geometry: Geometry) -> tuple[str, ...]:
    """Passive agents relay nothing, so reference time must get from anchor to anchor."""
    if not scenario.passive:
        return ()
    ends, count = np.array([geometry.node, geometry.peer]), len(geometry.ids)
    ends = ends[:, geometry.anchor[ends].all(axis=0)]
    graph = coo_array((np.ones(ends.shape[1]), tuple(ends)), (count, count))
    island = connected_components(graph)[1]
    cut_off = np.flatnonzero(geometry.anchor & ~np.isin(island, island[geometry.master]))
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
        beacons=exchange.count + (scenario.timing == "wall"),  # the last only tells a departure
        timing_rounds=exchange.piggyback_after or 0,
        message_rounds=0,
        steps=scenario.mobility.steps,
        step_ps=to_ps(scenario.mobility.step_s),
        retries=exchange.retries,
        expect_loss=bool(lossy or scenario.faults or scenario.radio.collisions),
    )


def settings_of(scenario: Scenario, origin_m: Floats) -> Settings:
    prior, clocks, mobility = scenario.prior, scenario.clocks, scenario.mobility
    size_m = np.array(scenario.network.size_m)
    if prior.mean_m is not None and len(prior.mean_m) != len(size_m):
        raise InputError(f"prior.mean_m: needs {len(size_m)} coordinates, like network.size_m")
    mean_m = np.zeros_like(origin_m) if prior.mean_m is None else prior.mean_m - origin_m
    area_m = np.concatenate([np.zeros(2), size_m[:2]]) - np.tile(origin_m[:2], 2)
    skew_sigma_ppm = prior.skew_sigma_ppm
    if skew_sigma_ppm is None:
        widest_ppm = max(map(abs, clocks.skew_range_ppm or [0.0]))
        skew_sigma_ppm = float(np.hypot(clocks.skew_sigma_ppm, widest_ppm)) + clocks.drift_ppm
    # A uniform draw on ±a has a sigma of a / √3. Where clocks may be stepped, nothing is known.
    stepped = any(fault.kind == "clock-step" for fault in scenario.faults)
    predictable = not stepped and not (skew_sigma_ppm and mobility.steps > 1)
    offset_sigma_s = clocks.offset_s / 3**0.5 if predictable and clocks.offset_s else None
    wall, channel = scenario.timing == "wall", scenario.channel
    ranging_model, nlos_model = channel.model_names if prior.know_noise else (GAUSSIAN, None)
    know_range = prior.know_range and not mobility.surveyed_start
    return Settings(
        dimensions=len(size_m),
        prior_mean_m=tuple(mean_m.tolist()),
        prior_sigma_m=prior.sigma_m or float(size_m.max()) / 2,
        sigma_m=channel.typical_sigma_m if prior.know_noise and not wall else None,
        area_m=tuple(area_m.tolist()) if prior.know_area else None,
        radio_range_m=scenario.network.range_m if know_range else None,
        offset_sigma_s=prior.offset_sigma_s or (None if wall else offset_sigma_s),
        skew_sigma=skew_sigma_ppm * PPM,
        queued=wall,
        one_way=scenario.exchange.kind in ("one-way", "passive"),
        passive=scenario.passive,
        calibrate=prior.calibrate,
        ranging_model=ranging_model,
        nlos_model=nlos_model,
        # How many links the walls block is not known beforehand: SPAWN (45) then takes a half.
        nlos_share=0.5 if channel.walls_m else channel.nlos_share,
        walls_m=tuple((np.reshape(channel.walls_m, (-1, 2)) - origin_m[:2]).ravel().tolist()),
        seed=scenario.run.seed,
        rounds=scenario.run.rounds,
        options=dict(scenario.options),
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
