"""What a node may know before it has heard anyone. None of it is ground truth."""

from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from protocol.arrays import Bools, Floats, Ints

Option = bool | int | float | str
VAGUE_OFFSET_S = 1e-3  # stands in where an offset needs a prior and none is given


@dataclass(frozen=True)
class Nodes:
    """A batch of N nodes in D dimensions. Coordinates are relative to the middle of the anchors."""

    _first_release_fields: ClassVar[int] = 3  # see `protocol.codec`

    number: Ints  # (N,) the node's number in the network, and on the air
    position_m: Floats  # (N, D) surveyed coordinates; NaN where unknown
    master: Bools  # (N,) keeps reference time
    sigma_m: Floats | None = None  # (N, D) of the surveyed coordinates; None if all are exact

    def __len__(self) -> int:
        return len(self.number)

    @property
    def known(self) -> Bools:
        """(N, D): all of an anchor's coordinates, and the height of an agent that has one."""
        return ~np.isnan(self.position_m)

    @property
    def anchor(self) -> Bools:
        return self.known[:, 0]

    @property
    def survey_sigma_m(self) -> Floats:
        """(N, D): 0 where a coordinate is exact, or not known at all."""
        return np.zeros(self.position_m.shape) if self.sigma_m is None else self.sigma_m

    def select(self, rows: Ints) -> "Nodes":
        sigma_m = None if self.sigma_m is None else self.sigma_m[rows]
        return Nodes(self.number[rows], self.position_m[rows], self.master[rows], sigma_m)


@dataclass(frozen=True)
class Settings:
    """Priors and tunables, the same at every node."""

    _first_release_fields: ClassVar[int] = 20  # see `protocol.codec`

    dimensions: int
    prior_mean_m: tuple[float, ...]
    prior_sigma_m: float  # per axis
    sigma_m: float | None = None  # noise of one packet or one range; None: estimate it
    biased_links: bool = False  # links may have errors besides, which repeats do not average away
    area_m: tuple[float, ...] | None = None  # x0, y0, x1, y1
    radio_range_m: float | None = None
    offset_sigma_s: float | None = None  # None: nothing is known
    skew_sigma: float = 0.0  # in s/s; 0: every clock runs at the reference rate
    queued: bool = False  # packets wait in queues, so delay has one long tail and is no range
    one_way: bool = False  # links that matter carry packets in one direction only
    calibrate: bool = False  # estimate antenna delay
    speed_m_per_s: float | None = None  # how fast agents may move
    ranging_model: str = "gaussian"  # the kind of radio, for estimators that model its errors
    nlos_model: str | None = None  # the same for blocked links, where there are any
    nlos_share: float = 0.0  # the prior probability that a link is blocked
    walls_m: tuple[float, ...] = ()  # the floor plan: x0, y0, x1, y1 of each wall
    seed: int = 0
    rounds: int | None = None  # the limit on each stage's rounds of messages; None: its default
    options: dict[str, Option] = field(default_factory=dict)  # see `Estimator.options`
    link_sigma_m: float | None = None  # the error that repeats do not average out; None: learn it
    passive: bool = False  # agents only listen, and send nothing
    site_sigma_m: tuple[float, ...] | None = None  # of agents around the prior's mean, on each axis


def transmitting(nodes: Nodes, settings: Settings) -> Bools:
    """(N,): the nodes that may send."""
    return nodes.anchor | (not settings.passive)


def prior_positions_m(nodes: Nodes, settings: Settings) -> Floats:
    """(N, D): the surveyed coordinates, and the prior's mean in place of the others."""
    return np.where(nodes.known, nodes.position_m, settings.prior_mean_m)
