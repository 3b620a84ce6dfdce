"""The keys of a scenario. `docs/scenarios.md` describes them for users."""

import math
from operator import attrgetter
from typing import Annotated, Any, Literal, Self, get_args

import numpy as np
from pydantic import Field, StrictBool, StrictInt, field_validator, model_validator

from coordinator.validation import (
    MAX_METRES,
    MAX_ROUNDS,
    Length,
    Number,
    OptionKeys,
    Ppm,
    Round,
    Section,
    Seed,
)
from node.channel import uwb
from node.channel.profile import Profile
from node.estimators.registry import DEFAULT
from node.radio.faults import MAX_DELAY_ROUNDS
from protocol.arrays import Floats
from protocol.frames import MAX_NODES

MAX_SECONDS = 1e5
MAX_WALLS = 1000
MAX_DURATION_S = 1e9  # short of `inf`
MIN_PERIOD_S = 1e-3
MAX_DRIFT_PPM = 10  # in a continuous run, where the skew wanders without end
MAX_FAULTS = 1000
WALL_NEEDS_TWO_WAY = 'exchange.kind: wall timing cannot range, so it must be "two-way"'

Coordinate = Annotated[Number, Field(ge=-MAX_METRES, le=MAX_METRES)]
Duration = Annotated[Number, Field(ge=0, le=MAX_SECONDS)]
Delay = Annotated[Duration, Field(le=10)]
ClockStep = Annotated[Number, Field(ge=-1000, le=1000)]
Share = Annotated[Number, Field(ge=0, le=1)]
SignedPpm = Annotated[Number, Field(ge=-1e4, le=1e4)]
Count = Annotated[StrictInt, Field(ge=0, le=MAX_NODES)]
BitTime = Annotated[Number, Field(ge=1e-9, le=1e-3)]
Period = Annotated[StrictInt, Field(ge=1, le=10**12)]  # or a round
Point = Annotated[list[Coordinate], Field(min_length=2, max_length=3)]
Wall = Annotated[list[Coordinate], Field(min_length=4, max_length=4)]
UwbModel = Literal["lids-los", "lids-nlos", "csail-los", "csail-nlos", "hangar"]
NodeId = Annotated[str, Field(min_length=1, max_length=64, pattern=r"^[^\x00-\x1f\x7f]+$")]


class RunKeys(Section):
    algorithm: str = DEFAULT
    rounds: Round | None = None
    seed: Seed = 1
    round_s: Annotated[Duration, Field(le=60)] = 0.0
    deadline_s: Annotated[Duration, Field(gt=0, le=600)] | None = None
    duration_s: Annotated[Number, Field(gt=0, allow_inf_nan=True)] | None = None

    @field_validator("duration_s", mode="before")
    @classmethod
    def _endless_or_in_bounds(cls, value: Any) -> Any:
        if value == "inf":  # JSON and YAML have no such number
            return math.inf
        if isinstance(value, int | float) and MAX_DURATION_S < value < math.inf:
            raise ValueError(f"must be at most {MAX_DURATION_S:,.0f} seconds, or inf")
        return value


class NetworkKeys(Section):
    size_m: Annotated[list[Length], Field(min_length=2, max_length=3)] = [50.0, 50.0]
    agents: Count = 0
    anchors_m: list[Point] = []
    anchor_spacing_m: Length | None = None
    random_anchors: Count = 0
    range_m: Length = 20.0
    links: Literal["all", "anchors"] = "all"
    known_heights: StrictBool = False
    connected: StrictBool = False


class NodeKeys(Section):
    id: NodeId
    position_m: Point
    anchor: StrictBool = False
    master: StrictBool | None = None


class ChannelKeys(Section):
    sigma_m: Length | None = 1.0  # None under a UWB model
    model: Literal["gaussian", UwbModel] = "gaussian"
    outliers: StrictBool = False
    nlos_model: UwbModel = "lids-nlos"
    nlos_share: Share = 0.0
    walls_m: Annotated[list[Wall], Field(max_length=MAX_WALLS)] = []
    max_walls: Annotated[StrictInt, Field(ge=0, le=MAX_WALLS)] | None = None
    delay_s: Delay = 0.0
    jitter_s: Delay = 0.0
    loss: Share = 0.0
    miss: Share = 0.0

    @model_validator(mode="before")
    @classmethod
    def _one_kind_of_noise(cls, keys: Any) -> Any:
        """Of `sigma_m` and a UWB `model` the later one holds, so `--set` can switch either way."""
        if not isinstance(keys, dict) or keys.get("model") not in get_args(UwbModel):
            return keys
        given = [key for key in keys if key in ("sigma_m", "model") and keys[key] is not None]
        if given[-1] == "model":
            return keys | {"sigma_m": None}
        return keys | {"model": uwb.GAUSSIAN}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.model == uwb.GAUSSIAN and self.sigma_m is None:
            raise ValueError("Gaussian noise needs `sigma_m`")
        if self.outliers and self.model == uwb.GAUSSIAN and not self.obstructed:
            raise ValueError("`outliers` belong to the UWB models; choose a `model`")
        return self

    @property
    def wall_rows_m(self) -> Floats:
        """(W, 4), even without walls."""
        return np.reshape(self.walls_m, (-1, 4))

    @property
    def obstructed(self) -> bool:
        """Whether any link can lack a line of sight."""
        return bool(self.nlos_share or (self.walls_m and self.max_walls != 0))

    @property
    def typical_sigma_m(self) -> float:
        """The noise in line of sight."""
        return self.sigma_m or uwb.model(self.model).typical_sigma_m

    @property
    def model_names(self) -> tuple[str, str | None]:
        """For clear links and for blocked ones, as `uwb.model` takes them."""
        ending = uwb.WITH_OUTLIERS if self.outliers else ""
        clear = self.model if self.model == uwb.GAUSSIAN else self.model + ending
        blocked = self.nlos_model + ending if self.obstructed else None
        return clear, blocked


class LinkKeys(Section):
    between: Annotated[list[NodeId], Field(min_length=2, max_length=2)]
    one_way: StrictBool = False
    sigma_m: Length | None = None
    delay_s: Delay | None = None
    jitter_s: Delay | None = None
    loss: Share | None = None


class RadioKeys(Section):
    profile: Literal["none", "dw1000"] = "none"
    collisions: StrictBool = False
    max_frame_bytes: Annotated[StrictInt, Field(ge=48, le=1023)] = Profile.max_frame_bytes
    preamble_symbols: Count = Profile.preamble_symbols
    symbol_s: BitTime = Profile.symbol_s
    header_bits: Count = Profile.header_bits
    header_bit_s: BitTime = Profile.header_bit_s
    data_bit_s: BitTime = Profile.data_bit_s
    block_bits: Annotated[Count, Field(ge=1)] = Profile.block_bits
    parity_bits: Annotated[Count, Field(le=1000)] = Profile.parity_bits

    @model_validator(mode="after")
    def _has_profile(self) -> Self:
        if self.profile == "none" and (given := self.model_dump(exclude_defaults=True)):
            raise ValueError(f'`{next(iter(given))}` needs a profile: set radio.profile = "dw1000"')
        return self

    @property
    def resolved(self) -> Profile | None:
        return None if self.profile == "none" else Profile(**self.model_dump(exclude={"profile"}))


class ExchangeKeys(Section):
    kind: Literal["two-way", "one-way", "range", "passive"] = "two-way"
    count: Annotated[StrictInt, Field(ge=1, le=1000)] = 1
    spacing_s: Annotated[Duration, Field(ge=1e-6, le=60)] = 0.02
    retries: Annotated[StrictInt, Field(ge=0, le=1000)] = 30
    piggyback_after: Round | None = None


class ClockKeys(Section):
    masters: Literal["anchors", "first"] = "anchors"
    offset_s: Annotated[Duration, Field(le=1000)] = 0.0
    skew_sigma_ppm: Ppm = 0.0
    skew_range_ppm: Annotated[list[SignedPpm], Field(min_length=2, max_length=2)] | None = None
    drift_ppm: Ppm = 0.0
    tick_s: Annotated[Duration, Field(le=1)] = 0.0
    start_s: Annotated[StrictInt, Field(ge=0, le=10**10)] = 0


class MobilityKeys(Section):
    steps: Annotated[StrictInt, Field(ge=1, le=1000)] = 1
    step_s: Annotated[Duration, Field(gt=0, le=60)] = 1.0
    step_sigma_m: Annotated[Number, Field(ge=0, le=MAX_METRES)] = 0.0
    odometry: StrictBool = True
    surveyed_start: StrictBool = False  # in the first step, every anchor is in range
    speed_m_per_s: Annotated[Number, Field(ge=0, le=1000)] = 0.0
    moving: Share = 1.0


class PriorKeys(Section):
    mean_m: Point | None = None
    sigma_m: Length | None = None
    offset_sigma_s: Annotated[Duration, Field(gt=0)] | None = None
    skew_sigma_ppm: Ppm | None = None
    know_area: StrictBool = True
    know_range: StrictBool = True
    know_noise: StrictBool = True
    calibrate: StrictBool = False


# The keys that each kind of fault takes, besides `at` and `nodes`.
_FAULT_KEYS = {
    "loss": {"until", "peers", "probability", "rounds"},
    "delay": {"until", "peers", "probability", "rounds"},
    "duplicate": {"until", "peers", "probability"},
    "one-way": {"until", "peers"},
    "partition": {"until"},
    "crash": {"until"},
    "late-join": set(),
    "clock-step": {"step_s"},
    "move": {"until", "by_m"},
}


class FaultKeys(Section):
    kind: Literal[
        "loss",
        "delay",
        "duplicate",
        "one-way",
        "partition",
        "crash",
        "late-join",
        "clock-step",
        "move",
    ]
    at: Period = 1
    until: Period | None = None
    nodes: list[NodeId] = []
    peers: list[NodeId] = []
    probability: Share = 1.0
    rounds: Round = 1
    step_s: ClockStep = 0.0
    by_m: Point | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.kind not in ("loss", "delay", "duplicate") and not self.nodes:
            raise ValueError(f"a {self.kind} fault needs `nodes`")
        if self.until is not None and self.until <= self.at:
            raise ValueError("`until` must come after `at`")
        if self.kind == "delay" and self.rounds > MAX_DELAY_ROUNDS:
            raise ValueError(f"a delay may last at most {MAX_DELAY_ROUNDS} `rounds`")
        if self.kind == "clock-step" and not self.step_s:
            raise ValueError("a clock-step fault needs `step_s`")
        if self.kind == "move" and not self.by_m:
            raise ValueError("a move fault needs `by_m`")
        given = set(self.model_dump(exclude_defaults=True)) - {"kind", "at", "nodes"}
        if unused := sorted(given - _FAULT_KEYS[self.kind]):
            raise ValueError(f"a {self.kind} fault takes no `{unused[0]}`")
        return self


# Keys that must keep their defaults in a continuous run, and why.
_FINITE_ONLY = {
    "run.algorithm": "its nodes run the tracking filter, and other algorithms need fixed links",
    "run.rounds": "it has periods, and no rounds",
    "run.round_s": "exchange.spacing_s sets its pace",
    "run.deadline_s": "its nodes wait for nobody",
    "options": "the tracking filter has none",
    "channel.miss": "a beacon is heard whole or not at all; use channel.loss",
    "exchange.count": "each node beacons once in every period",
    "exchange.retries": "nothing is sent twice",
    "exchange.piggyback_after": "every beacon carries a belief",
    **{
        f"mobility.{key}": "its agents move by mobility.speed_m_per_s, and are not told how"
        for key in ("steps", "step_s", "step_sigma_m", "surveyed_start")
    },
}
_CONTINUOUS_ONLY = ("mobility.speed_m_per_s", "mobility.moving", "channel.max_walls")
_NEEDS_DURATION = "needs a continuous run: give --duration, or run.duration_s"


class Scenario(Section):
    format: Literal[1] = 1
    name: Annotated[str, Field(max_length=200)] = "scenario"
    description: Annotated[str, Field(max_length=1000)] = ""
    timing: Literal["modelled", "wall"] = "modelled"
    run: RunKeys = RunKeys()
    network: NetworkKeys = NetworkKeys()
    channel: ChannelKeys = ChannelKeys()
    radio: RadioKeys = RadioKeys()
    exchange: ExchangeKeys = ExchangeKeys()
    clocks: ClockKeys = ClockKeys()
    mobility: MobilityKeys = MobilityKeys()
    prior: PriorKeys = PriorKeys()
    options: OptionKeys = {}
    nodes: Annotated[list[NodeKeys], Field(max_length=MAX_NODES)] = []
    links: list[LinkKeys] = []
    faults: Annotated[list[FaultKeys], Field(max_length=MAX_FAULTS)] = []

    @property
    def continuous(self) -> bool:
        return self.run.duration_s is not None

    @property
    def wall(self) -> bool:
        return self.timing == "wall"

    @property
    def ranging(self) -> bool:
        """Whether the radio reports ranges, and not stamps."""
        return self.exchange.kind == "range"

    @property
    def dimensions(self) -> int:
        return len(self.network.size_m)

    @property
    def passive(self) -> bool:
        return self.exchange.kind == "passive"

    @property
    def agents_meet(self) -> bool:
        """Whether two agents in range have a link."""
        return self.network.links == "all" and not self.passive

    @model_validator(mode="after")
    def _one_kind_of_run(self) -> Self:
        if self.wall and self.radio.resolved:
            raise ValueError("radio.profile: wall timing uses the real network, and no radio")
        if self.continuous:
            self._check_continuous()
        else:
            self._check_finite()
        return self

    def _check_continuous(self) -> None:
        run = "a continuous run (run.duration_s)"
        for key, reason in _FINITE_ONLY.items():
            if self._is_set(key):
                raise ValueError(f"{key}: cannot be set in {run}: {reason}")
        if self.exchange.kind == "one-way":
            raise ValueError(f'exchange.kind: must be "two-way", "range" or "passive" in {run}')
        if self.wall and self.exchange.kind != "two-way":
            raise ValueError(WALL_NEEDS_TWO_WAY)
        if self.exchange.spacing_s < MIN_PERIOD_S:
            raise ValueError(f"exchange.spacing_s: must be at least {MIN_PERIOD_S} in {run}")
        if self.clocks.drift_ppm > MAX_DRIFT_PPM:
            raise ValueError(f"clocks.drift_ppm: must be at most {MAX_DRIFT_PPM} in {run}")

    def _check_finite(self) -> None:
        for key in _CONTINUOUS_ONLY:
            if self._is_set(key):
                raise ValueError(f"{key}: {_NEEDS_DURATION}")
        for place, fault in enumerate(self.faults, 1):
            if fault.kind == "move":
                raise ValueError(f"faults[{place}]: a move fault {_NEEDS_DURATION}")
            for key in ("at", "until"):
                if (getattr(fault, key) or 0) > MAX_ROUNDS:
                    raise ValueError(f"faults[{place}].{key}: must be at most {MAX_ROUNDS} rounds")

    def _is_set(self, key: str) -> bool:
        """Whether a dotted key, or a whole section, differs from its default."""
        section, _, name = key.partition(".")
        default = Scenario.model_fields[section].default
        return bool(attrgetter(key)(self) != (getattr(default, name) if name else default))
