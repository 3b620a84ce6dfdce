"""A network that is ready to run, whether it came from a scenario or from a recording."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from node.channel.profile import Profile
from node.estimators.base import Estimator
from node.estimators.registry import BUILT_IN, load
from node.plan import Plan, Schedule, link_ends, link_key
from node.radio.continuous.medium import ContinuousMedium
from node.radio.faults import Fault
from node.radio.finite.medium import Medium
from node.settings import Nodes, Option, Settings
from protocol.arrays import Bools, Floats, Ints
from protocol.errors import InputError
from protocol.frames import MAX_SEQUENCE

MAX_LINKS = 2_000_000


@dataclass(frozen=True)
class Truth:
    """For scoring only. S steps of N nodes, with NaN where the truth is not known."""

    position_m: Floats  # (S, N, D), relative to the network's origin
    offset_s: Floats | None = None  # (S, N) at the start of each step
    skew: Floats | None = None


@dataclass(frozen=True)
class Gauge:
    """The nodes that fix a relative map's frame. The plan has all of them as surveyed."""

    nodes: Ints  # the origin, then the one that fixes each axis
    provisional: (
        Bools  # for each of them: it is an agent, whose place in the plan came from its ranges
    )
    reasons: dict[int, str]  # why a node is out of the frame's reach, by its number

    @property
    def axes(self) -> int:
        """How many axes were free to turn: 2 where heights are known."""
        return len(self.nodes) - 1


@dataclass(frozen=True)
class Corrections:
    """What was done to a recording's one-way stamps, which its result must allow for."""

    clockless: Bools  # (N,) the node's stamps are made up, so its clock means nothing
    wander: Floats  # (N, 2) what straightening took out, as variances of the offset and the skew
    delay_m: Floats  # (N,) the antenna delay that was measured and taken out, or NaN


@dataclass(frozen=True)
class Network:
    """All nodes in one plan, so a node's number is its row and its place in `ids`."""

    name: str
    ids: tuple[str, ...]
    plan: Plan
    medium: Medium | None  # None replays `plan.recorded`
    truth: Truth | None
    origin_m: Floats  # subtracted from all coordinates, so that float32 suffices
    # Subtracted from each node's stamps, so that int64 suffices. Masters share one value.
    origins_ps: tuple[int, ...]
    wall: bool = False
    round_s: float = 0.0  # the least real time that a round takes in a node process
    deadline_s: float | None = None  # how long a node waits for a neighbour
    set_aside: dict[str, int] = field(default_factory=dict)  # rows of a recording, by reason
    warnings: tuple[str, ...] = ()
    gauge: Gauge | None = None
    origin_lat_lon: tuple[float, float] | None = None  # of x and y, for anchors given in degrees
    corrections: Corrections | None = None

    @property
    def nodes(self) -> Nodes:
        return self.plan.nodes

    @property
    def profile(self) -> Profile | None:
        return self.medium.profile if self.medium else None

    @property
    def faults(self) -> tuple[Fault, ...]:
        return self.medium.faults if self.medium else ()

    @property
    def agent(self) -> Bools:
        """(N,): the nodes that the user has not surveyed."""
        agent = ~self.plan.nodes.anchor
        if self.gauge:
            agent[self.gauge.nodes] = self.gauge.provisional
        return agent


@dataclass(frozen=True)
class ContinuousNetwork:
    """Nodes that keep running. A node's number is its row, and its place in `ids`."""

    name: str
    ids: tuple[str, ...]
    nodes: Nodes
    settings: Settings
    medium: ContinuousMedium
    origin_m: Floats  # subtracted from all coordinates
    origin_ps: int  # reference time at the start, which is subtracted from all stamps
    periods: int | None  # None: until it is stopped


def centre_of(position_m: Floats) -> Floats:
    """The middle of the known coordinates' bounding box; 0 along an axis with none."""
    columns = [axis[~np.isnan(axis)] for axis in position_m.T]
    return np.array([(axis.min() + axis.max()) / 2 if len(axis) else 0.0 for axis in columns])


def both_ways(first: Ints, second: Ints) -> tuple[Ints, Ints]:
    """Pairs of nodes as the sorted (node, peer) of a plan: each pair once in each direction."""
    keys = np.sort(np.concatenate([link_key(first, second), link_key(second, first)]))
    keys = keys[np.diff(keys, prepend=-1) > 0]  # many times faster than np.unique
    if len(keys) > 2 * MAX_LINKS:
        raise InputError(f"{len(keys) // 2:,} links are more than the limit of {MAX_LINKS:,}")
    node, peer = link_ends(keys)
    return node, peer


def prepare(
    algorithm: str, settings: Settings, schedule: Schedule, stamped: bool
) -> tuple[Settings, Schedule]:
    """Check that the algorithm suits the measurements, and add its options and its rounds.

    A `schedule.timing_rounds` of 0 stands for the usual: the beacons, then one round of echoes.
    """
    kind = load(algorithm)
    if kind.needs_stamps and not stamped:
        raise InputError(f"algorithm {algorithm} needs time stamps, but there are only ranges")
    if settings.passive and not kind.locates_listeners:
        able = ", ".join(name for name in BUILT_IN if load(name).locates_listeners)
        raise InputError(
            f'exchange.kind: "passive" agents send nothing, but algorithm {algorithm} needs their '
            f"packets or messages; choose from {able}"
        )
    settings = replace(settings, options=_options(algorithm, kind, settings.options))
    kind.check_options(settings)
    schedule = replace(
        schedule,
        timing_rounds=schedule.timing_rounds or schedule.beacons + kind.needs_echo,
        message_rounds=kind.total_rounds(settings),
    )
    if schedule.last_sequence > MAX_SEQUENCE:
        raise InputError(f"{schedule.last_sequence:,} rounds exceed the limit of {MAX_SEQUENCE:,}")
    return settings, schedule


def _options(name: str, kind: type[Estimator], given: Mapping[str, Option]) -> dict[str, Option]:
    options = dict(kind.options)
    for key, value in given.items():
        if key not in options:
            known = ", ".join(options) or "none"
            raise InputError(f"options.{key}: unknown key; the options of {name} are: {known}")
        wanted = type(options[key])
        int_for_float = wanted is float and type(value) is int
        if type(value) is not wanted and not int_for_float:
            raise InputError(f"options.{key}: must be of type {wanted.__name__}, not {value!r}")
        options[key] = wanted(value)
    return options
