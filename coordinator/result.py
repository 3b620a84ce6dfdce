"""The result of a run, as users get it. `docs/formats.md` describes its stored form."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Annotated, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, InstanceOf

from coordinator.formatting import point, seconds
from protocol.instants import PS_PER_S
from protocol.release import VERSION

Engine = Literal["processes", "simulation"]
Role = Literal["anchor", "agent"]
NodeStatus = Literal["located", "ambiguous", "unlocated", "lost"]
ChangeKind = Literal["off", "on", "move", "return", "clock-step", "loss"]

SETTLING_S = 2.0  # the start of a continuous run, which is not scored


class _Record(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class Clock(_Record):
    """Local minus reference time at the reference instant `at_ps`."""

    at_ps: int
    offset_ps: int
    offset_sigma_ps: int | None
    skew_ppm: float
    skew_sigma_ppm: float | None


class NodeResult(_Record):
    id: str
    role: Role
    status: NodeStatus
    position: list[float] | None
    covariance: list[list[float]] | None
    alternatives: list[list[float]] = []
    clock: Clock | None = None
    antenna_delay_m: float | None = None
    reason: str | None = None  # why it is not located
    true_position: list[float] | None = None
    clock_error_s: float | None = None
    velocity: list[float] | None = None  # in m/s, in a continuous run
    # On WGS 84, where the anchors were given so; `height` only for a position with a z
    lat: float | None = None
    lon: float | None = None
    height: float | None = None


class Frame(_Record):
    """The ids of the nodes that fix the coordinates of a relative map."""

    origin: str
    x_axis: str
    y_side: str
    z_side: str | None = None

    def __str__(self) -> str:
        above = f"; {self.z_side} above" if self.z_side else ""
        return f"origin {self.origin}; baseline to {self.x_axis}; {self.y_side} on its left{above}"


class Traffic(_Record):
    air_bytes: int = 0
    air_packets: int = 0
    socket_bytes: int = 0
    socket_datagrams: int = 0
    emulation_bytes: int = 0
    control_bytes: int = 0
    air_bytes_by_kind: dict[str, int] = {}
    rejected: dict[str, int] = {}  # datagrams that nodes refused, by reason
    # With a radio profile
    airtime_s: float | None = None  # of all transmissions
    channel_load: float | None = None  # the busiest receiver's share of time, with its own sending
    collisions: int | None = None  # receptions that were lost


class Score(_Record):
    position_rmse_m: float | None = None
    horizontal_rmse_m: float | None = None
    position_bound_m: float | None = None
    outage_1m: float | None = None  # the share of agents that are off by more than 1 m
    coverage_95: float | None = None  # the share of located agents inside their 95% ellipse
    clock_rmse_s: float | None = None
    clock_bound_s: float | None = None
    skew_rmse_ppm: float | None = None
    skew_bound_ppm: float | None = None


class Progress(_Record):
    """The network after one round. Round 0 is the end of the timing exchange."""

    step: int
    round: int
    located: int  # agents
    air_bytes: int  # so far
    air_packets: int
    position_rmse_m: float | None = None
    outage_1m: float | None = None
    clock_rmse_s: float | None = None
    skew_rmse_ppm: float | None = None
    # With a radio profile
    airtime_s: float | None = None  # so far
    channel_load: float | None = None  # in this round alone
    collisions: int | None = None  # so far


RADIO_FIGURES = ("airtime_s", "channel_load", "collisions")
ProgressHook = Callable[[Progress], object]


@dataclass
class LinkResult:
    """A plain dataclass, which is several times quicker to build by the hundred thousand."""

    first: str
    second: str
    measurements: int
    range_m: float | None
    residual_m: float | None  # measured minus estimated
    poor: bool = False


class TrackPoint(_Record):
    """A moving agent at the end of one time step."""

    step: int
    id: str
    status: NodeStatus
    x: float | None
    y: float | None
    z: float | None = None
    true_x: float | None = None
    true_y: float | None = None
    true_z: float | None = None

    @property
    def error_m(self) -> float | None:
        """Over the coordinates that have both an estimate and a truth."""
        pairs = (self.x, self.true_x), (self.y, self.true_y), (self.z, self.true_z)
        misses_m = [ours - true for ours, true in pairs if ours is not None and true is not None]
        return math.hypot(*misses_m) if misses_m else None


class Result(_Record):
    format: Literal[1] = 1
    version: str = VERSION  # of the syncloc that gave it
    name: str
    algorithm: str
    engine: Engine
    seed: int
    rounds: int  # of messages, in the last time step
    timing_rounds: int  # that came before them
    steps: int = 1
    partial: bool = False  # the run was interrupted
    nodes: list[NodeResult]
    frame: Frame | None = None
    origin_lat_lon: tuple[float, float] | None = None  # of x (east) and y (north)
    traffic: Traffic
    score: Score | None
    set_aside: dict[str, int] = {}  # rows of a recording, by reason
    warnings: list[str] = []
    unwritten: list[str] = Field(default=[], exclude=True)  # failed outputs; a warning says why
    # Long tables. A run folder keeps them as CSV files beside the JSON.
    history: list[Progress] = Field([], exclude=True, repr=False)
    links: list[LinkResult] = Field([], exclude=True, repr=False)
    tracks: list[TrackPoint] = Field([], exclude=True, repr=False)

    def to_json(self) -> str:
        return self.model_dump_json()

    def lacking(self, outputs: Iterable[str], warning: str) -> Self:
        """A copy of this result that says which outputs could not be written."""
        update = {"unwritten": [*self.unwritten, *outputs], "warnings": [warning, *self.warnings]}
        return self.model_copy(update=update)


class PeriodProgress(Progress):
    """The network in one period of a continuous run. `round` is that period, from 1."""

    time_s: float
    coverage_95: float | None = None
    clock_spread_s: float | None = None  # the clocks' errors against their own mean


class PeriodPoint(TrackPoint):
    """An agent in one period of a continuous run. `step` is that period."""

    time_s: float
    vx: float | None = None
    vy: float | None = None
    vz: float | None = None
    sigma_x: float | None = None
    sigma_y: float | None = None
    sigma_z: float | None = None
    inside_95: bool | None = None
    clock_error_s: float | None = None


class Change(_Record):
    """What a user did to the emulated network. It holds from the start of `period`."""

    period: int
    time_s: float
    kind: ChangeKind
    node: str | None = None
    to_m: list[float] | None = None
    step_s: float | None = None
    probability: float | None = None

    def __str__(self) -> str:
        match self.kind:
            case "off" | "on":
                return f"{self.node} switched {self.kind}"
            case "move":
                return f"{self.node} moved to {point(self.to_m)}"
            case "return":
                return f"{self.node} put back"
            case "clock-step":
                return f"{self.node}'s clock stepped by {seconds(self.step_s)}"
            case "loss":
                return f"loss set to {100 * (self.probability or 0):.3g}%"


class ContinuousResult(Result):
    """`nodes` are as at the end, `rounds` counts periods, and `score` is over the whole run."""

    duration_s: float
    period_s: Annotated[float, Field(gt=0)]
    missing_periods: list[tuple[int, int]] = []  # the first and last of each gap
    walls_m: list[tuple[float, float, float, float]] = []
    changes: list[Change] = []  # made through the live map
    history: list[PeriodProgress] = Field([], exclude=True, repr=False)  # type: ignore[assignment]
    tracks: list[PeriodPoint] = Field([], exclude=True, repr=False)  # type: ignore[assignment]


@dataclass(frozen=True, slots=True)
class TrackRow:
    """One node at one time, from the input up to that time. Names are as in the result."""

    time_ps: int  # on the input's time base
    id: str
    role: Role
    status: NodeStatus
    position: list[float] | None
    covariance: list[list[float]] | None
    velocity: list[float] | None
    alternatives: list[list[float]]
    clock: Clock | None
    antenna_delay_m: float | None
    lat: float | None = None
    lon: float | None = None
    height: float | None = None

    @property
    def time(self) -> float:
        """In seconds."""
        return self.time_ps / PS_PER_S


class TrackResult(Result):
    """`nodes` are as they were last seen, and `steps` counts windows of input."""

    duration_s: float
    noise_m: float | None  # of one measurement, as last estimated
    stamp_miss_s: float | None  # the median, in predicting receive stamps from earlier rows
    range_scale: float | None = None  # measured over true distance, with `calibrate`
    rows: list[InstanceOf[TrackRow]] = Field([], exclude=True, repr=False)
