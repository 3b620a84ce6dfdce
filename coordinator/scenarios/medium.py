"""Draw a scenario's true clocks, paths and faults: the medium that the radios emulate."""

import numpy as np

from coordinator.scenarios.geometry import Geometry, numbers_of
from coordinator.scenarios.keys import Scenario
from node.channel.uwb import GAUSSIAN
from node.channel.walls import crosses
from node.plan import Schedule
from node.radio.faults import Fault
from node.radio.finite.clocks import Clocks
from node.radio.finite.medium import Medium
from node.radio.paths import PATH, blocked_by_chance
from protocol.arrays import Bools, Floats, Ints, Records
from protocol.errors import InputError
from protocol.frames import MAX_SEQUENCE
from protocol.instants import PPM, PS_PER_S, to_ps

MAX_KNOTS = 2000  # of the clocks' random walk
_PATH_KEYS = ("sigma_m", "delay_s", "jitter_s", "loss")


def build_medium(
    scenario: Scenario, geometry: Geometry, schedule: Schedule, random: np.random.Generator
) -> Medium:
    round_ps = to_ps(scenario.exchange.spacing_s)
    ranging_model, nlos_model = scenario.channel.model_names
    faults = faults_of(scenario, geometry, never=MAX_SEQUENCE)
    medium = Medium(
        seed=scenario.run.seed,
        schedule=schedule,
        clocks=_clocks(scenario, geometry, schedule, faults, random),
        node=geometry.node,
        paths=paths_of(scenario, geometry, geometry.peer, geometry.node),
        distance_m=geometry.distance_m,
        blocked=_blocked(scenario, geometry),
        round_ps=round_ps,
        slot_ps=round_ps // len(geometry.ids),
        ranging=scenario.ranging,
        ranging_model=ranging_model,
        nlos_model=nlos_model,
        miss=scenario.channel.miss,
        faults=tuple(fault for fault in faults if fault.kind != "clock-step"),
        profile=scenario.radio.resolved,
    )
    _set_modelled_sigmas(medium)
    return medium


def _set_modelled_sigmas(medium: Medium) -> None:
    """The bound reads each path's sigma. A path that is Gaussian in some step keeps its own."""
    modelled = medium.blocked.all(axis=0) | (medium.ranging_model != GAUSSIAN)
    for model, chosen in medium.models(-1, np.arange(len(medium.node))):
        chosen &= modelled
        medium.paths["sigma_m"][chosen] = model.sigma_m(medium.distance_m[-1, chosen])


def _blocked(scenario: Scenario, geometry: Geometry) -> Bools:
    """(S, E), alike in both directions. Chance blocks a link for the whole run."""
    channel, node, peer = scenario.channel, geometry.node, geometry.peer
    low, high = np.minimum(node, peer), np.maximum(node, peer)
    by_chance = blocked_by_chance(node, peer, channel.nlos_share, scenario.run.seed)
    walls_m = channel.wall_rows_m
    return np.array([by_chance | crosses(walls_m, at[low], at[high]) for at in geometry.position_m])


def draw_clocks(
    scenario: Scenario, geometry: Geometry, random: np.random.Generator
) -> tuple[Ints, Floats]:
    """Offsets in picoseconds and skews, at the start."""
    keys, free, count = scenario.clocks, ~geometry.master, len(geometry.ids)
    offset_ps = np.rint(random.uniform(-1, 1, count) * keys.offset_s * PS_PER_S).astype(np.int64)
    skew_ppm = random.normal(0, keys.skew_sigma_ppm, count)
    low_ppm, high_ppm = sorted(keys.skew_range_ppm or (0.0, 0.0))
    skew_ppm += random.uniform(low_ppm, high_ppm, count)
    return offset_ps * free, skew_ppm * PPM * free


def _clocks(
    scenario: Scenario,
    geometry: Geometry,
    schedule: Schedule,
    faults: tuple[Fault, ...],
    random: np.random.Generator,
) -> Clocks:
    keys, free, count = scenario.clocks, ~geometry.master, len(geometry.ids)
    round_ps = to_ps(scenario.exchange.spacing_s)
    offset_ps, skew = draw_clocks(scenario, geometry, random)

    # The skew takes a random walk, of `drift_ppm` after one second; the offset sums it up.
    duration_ps = schedule.steps * schedule.step_ps
    knots = min(duration_ps // round_ps + 2, MAX_KNOTS) if keys.drift_ppm else 2
    knot_ps = duration_ps // (knots - 1)
    skew_steps = random.normal(
        0, keys.drift_ppm * PPM * (knot_ps / PS_PER_S) ** 0.5, (count, knots)
    )
    skew_steps[:, :2] = 0  # so the offset and the skew at the start are the drawn ones
    wander_ps = skew_steps.cumsum(axis=1).cumsum(axis=1) * knot_ps * free[:, None]

    jumps = [fault for fault in faults if fault.kind == "clock-step"]
    jump_at_ps, jump_ps = np.zeros(len(jumps), np.int64), np.zeros((count, len(jumps)), np.int64)
    for column, fault in enumerate(jumps):
        jump_at_ps[column] = min(schedule.start_ps(fault.first, round_ps), 2**62)
        jump_ps[fault.nodes, column] = fault.step_ps
    return Clocks(offset_ps, skew, wander_ps, knot_ps, jump_at_ps, jump_ps, keys.tick_s * PS_PER_S)


def usual_paths(scenario: Scenario, count: int) -> Records:
    """Paths as `[channel]` has them, without their ends."""
    paths = np.zeros(count, PATH)
    for key in _PATH_KEYS:
        paths[key] = getattr(scenario.channel, key) or 0.0
    return paths


def paths_of(scenario: Scenario, geometry: Geometry, sender: Ints, receiver: Ints) -> Records:
    """The usual paths, except where a `[[links]]` table says otherwise."""
    paths = usual_paths(scenario, len(sender))
    paths["sender"], paths["receiver"] = sender, receiver
    for place, link in enumerate(scenario.links, 1):
        first, second = numbers_of(geometry, link.between, f"links[{place}].between")
        chosen = (sender == first) & (receiver == second)
        if first == second or not chosen.any():
            raise InputError(f"links[{place}].between: these two nodes have no link")
        if not link.one_way:
            chosen |= (sender == second) & (receiver == first)
        for key in _PATH_KEYS:
            if (value := getattr(link, key)) is not None:
                paths[key][chosen] = value
        paths["plain"][chosen] |= link.sigma_m is not None
    return paths


def faults_of(scenario: Scenario, geometry: Geometry, never: int) -> tuple[Fault, ...]:
    """`never` is the last round of a fault that does not end."""
    faults = []
    for place, keys in enumerate(scenario.faults, 1):
        kind, first = keys.kind, keys.at
        last = keys.until - 1 if keys.until else never
        if kind == "late-join":
            kind, first, last = "crash", 1, keys.at - 1
        elif kind == "move" and not keys.until:
            last = first - 1  # a jump
        nodes = numbers_of(geometry, keys.nodes, f"faults[{place}].nodes")
        peers = numbers_of(geometry, keys.peers, f"faults[{place}].peers")
        if kind == "clock-step" and geometry.master[nodes].any():
            raise InputError(f"faults[{place}].nodes: a master's clock is the reference")
        by_m, dimensions = tuple(keys.by_m or ()), scenario.dimensions
        if by_m and len(by_m) != dimensions:
            raise InputError(
                f"faults[{place}].by_m: needs {dimensions} coordinates, like network.size_m"
            )
        chance, rounds, step_ps = keys.probability, keys.rounds, to_ps(keys.step_s)
        faults.append(Fault(kind, first, last, nodes, peers, chance, rounds, step_ps, by_m))
    return tuple(faults)
