"""What a source gives the live map. The fields of a `Scene` and a `View` make up `/api/state`."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import Literal

from coordinator.result import Change, NodeResult, Score, Traffic

MAX_LINKS = 20_000  # in one state

Phase = Literal["starting", "running", "ended"]


@dataclass(frozen=True)
class Scene:
    """What stays the same throughout. Lengths are in the user's coordinates."""

    name: str = ""
    source: str = ""  # in words, such as "16 node processes"
    area_m: Sequence[float] | None = None  # x0, y0, x1, y1
    walls_m: Sequence[Sequence[float]] = ()


@dataclass(frozen=True, slots=True)
class Link:
    first: str
    second: str


@dataclass(frozen=True, slots=True)
class Detail:
    """What a result does not say of a node. Counters are totals so far."""

    master: bool = False
    off: bool = False  # switched off in the emulated world
    moved: bool = False  # held where a user has put it
    neighbours: int | None = None  # by its own count
    air_bytes: int | None = None
    measurements: int | None = None
    silent: bool = False  # it has been in no measurement lately


@dataclass(frozen=True)
class View:
    """The network at one time."""

    time_s: float = 0.0
    nodes: Sequence[NodeResult] = ()
    details: Sequence[Detail] = ()  # in the order of `nodes`
    links: Sequence[Link] = ()
    traffic: Traffic = field(default_factory=Traffic)
    score: Score | None = None  # so far
    loss: float | None = None  # of an emulated channel
    changes: Sequence[Change] = ()  # the latest
    warnings: Sequence[str] = ()


@dataclass(frozen=True, slots=True)
class Sample:
    """One point of the charts. Sigmas stand in for errors where there is no truth."""

    time_s: float
    round: int | None = None  # of a finite run, counted through all time steps
    position_rmse_m: float | None = None
    clock_rmse_s: float | None = None
    position_sigma_m: float | None = None
    clock_sigma_s: float | None = None
    air_bytes: int | None = None  # so far
    channel_load: float | None = None  # in this round or period, with a radio profile
    measurements: int | None = None


def links_of(ids: Sequence[str], pairs: Iterable[Sequence[int]]) -> list[Link]:
    """The first `MAX_LINKS` of these pairs of node numbers."""
    return [Link(ids[first], ids[second]) for first, second in islice(pairs, MAX_LINKS)]
