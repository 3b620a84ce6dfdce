"""The truth of a continuous run: where nodes are, what their clocks read, and who hears whom.

Everything is a function of time and of keyed draws, so every process finds the same, whenever it
starts. Period 1 begins at the start of the run. An instant is int64 picoseconds of reference time
since then, which wrap after 106 days, so each comes with a `period` that it is within 53 days of.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from node.channel import uwb
from node.channel.profile import Profile
from node.channel.walls import crosses, crossings
from node.plan import link_key
from node.radio.collisions import backoff_ps
from node.radio.continuous.clocks import DriftingClocks
from node.radio.continuous.routes import Routes
from node.radio.draws import Stream, uniform
from node.radio.faults import Delivery, Fault, down
from node.radio.paths import blocked_by_chance, lost_by_chance, measured_length_m, models_of
from protocol.arrays import Bools, Floats, Ints, Records, look_up
from protocol.instants import M_PER_PS, PS_PER_S, wrapped


@dataclass(frozen=True)
class FrameArrivals:
    """Those of the frames offered to `ContinuousMedium.receive` that get through."""

    frame: Ints  # (E,) its place among those offered, ascending
    rx_ps: Ints  # on the receiver's clock
    range_m: Floats | None  # where the radio reports ranges
    late_periods: Ints  # it is handed to the node this many periods later than usual
    duplicated: Bools
    reached: Bools  # for each frame offered: it was on the air at its receiver, even if then lost


@dataclass(frozen=True)
class ContinuousMedium:
    """For all N nodes, by their numbers. Coordinates are relative to the network's origin.

    `node.radio.continuous.changes` gives the medium after a user's changes.
    """

    _first_release_fields: ClassVar[int] = 15  # see `protocol.codec`

    seed: int
    period_ps: int
    routes: Routes
    clocks: DriftingClocks
    range_m: float
    hub: Bools  # (N,) a link needs such a node at one end at least
    usual_path: Records  # (1,) of PATH
    paths: Records  # of PATH, sorted by sender and receiver: those that differ from the usual
    walls_m: Floats  # (W, 4)
    max_walls: int | None = None  # no frame gets through more; a path through fewer is blocked
    nlos_share: float = 0.0
    ranging: bool = False  # the radio reports ranges
    ranging_model: str = uwb.GAUSSIAN  # or a name for `uwb.model`
    nlos_model: str | None = None  # the same for blocked links
    faults: tuple[Fault, ...] = ()  # their rounds are periods
    profile: Profile | None = None

    @property
    def period_s(self) -> float:
        return self.period_ps / PS_PER_S

    @cached_property
    def numbers(self) -> Ints:
        return np.arange(len(self.hub))

    @property
    def collisions(self) -> bool:
        return bool(self.profile and self.profile.collisions)

    @cached_property
    def phase_ps(self) -> Ints:
        """(N,): how far into each period a node process steps.

        With collisions all step at its start, when every frame of the last period is known.
        """
        if self.collisions:
            return np.zeros(len(self.hub), np.int64)
        return (uniform(Stream.PHASE, self.seed, self.numbers) * self.period_ps).astype(np.int64)

    def start_ps(self, period: int) -> int:
        return wrapped((period - 1) * self.period_ps)

    def wake_ps(self, numbers: Ints, period: int | Ints) -> Ints:
        """When node processes step: each at its own phase."""
        return self.phase_ps[numbers] + np.multiply(period - 1, self.period_ps, dtype=np.int64)

    def emission_ps(self, numbers: Ints, period: int | Ints) -> Ints:
        """When the nodes' frames leave: then, or with collisions after a random wait."""
        wait_ps = backoff_ps(self.seed, numbers, period, self.period_ps) if self.collisions else 0
        return self.wake_ps(numbers, period) + wait_ps

    def time_s(self, period: int, at_ps: Ints) -> Floats:
        """Since the start of the run."""
        return (period - 1) * self.period_s + (at_ps - self.start_ps(period)) / PS_PER_S

    def period_of(self, period: int, at_ps: Ints) -> Ints:
        return period + (at_ps - self.start_ps(period)) // self.period_ps

    def down(self, numbers: Ints, period: int) -> Bools:
        """Which nodes have crashed, or not yet joined."""
        return down(self.faults, numbers, period)

    def position_m(self, numbers: Ints, period: int, at_ps: Ints) -> Floats:
        position_m = self.routes.position_m(numbers, self.time_s(period, at_ps))
        for fault in self._faults_of("move"):
            elapsed = period - fault.first + (at_ps - self.start_ps(period)) / self.period_ps
            done = np.clip(elapsed / fault.length, 0, 1) if fault.length else elapsed >= 0
            position_m += np.outer(done * np.isin(numbers, fault.nodes), fault.by_m)
        for fault, during in self._in_force("place", period, at_ps):
            position_m[during & np.isin(numbers, fault.nodes)] = fault.at_m
        return position_m

    def reach_m(self, period: int) -> float:
        """Nodes farther apart than this at the start of a period are out of range throughout."""
        travel_m = self.routes.top_speed_m_per_s * self.period_s
        for fault in self._faults_of("move"):
            if fault.covers(period):
                travel_m += float(np.linalg.norm(fault.by_m)) / fault.length
        return self.range_m + 2 * travel_m

    def stamp(self, numbers: Ints, period: int, at_ps: Ints) -> Ints:
        """What the nodes' clocks read at these instants."""
        gained_s = self.clocks.gained_s(numbers, self.time_s(period, at_ps))
        local_ps = at_ps + self.clocks.offset_ps[numbers]
        local_ps += np.rint(gained_s * PS_PER_S).astype(np.int64)
        for fault in self._faults_of("clock-step"):
            stepped = np.isin(numbers, fault.nodes) & (self.period_of(period, at_ps) >= fault.first)
            local_ps += stepped * fault.step_ps
        return self.clocks.rounded(local_ps)

    def skew(self, numbers: Ints, period: int, at_ps: Ints) -> Floats:
        return self.clocks.skew_at(numbers, self.time_s(period, at_ps))

    def in_range(self, from_m: Floats, to_m: Floats) -> Bools:
        """Near enough, and behind few enough walls. The places, (..., D), broadcast."""
        near: Bools = np.linalg.norm(from_m - to_m, axis=-1) <= self.range_m
        if self.max_walls is not None:
            near &= crossings(self.walls_m, from_m, to_m) <= self.max_walls
        return near

    def receive(
        self, sender: Ints, receiver: Ints, period: int, emission_ps: Ints
    ) -> FrameArrivals:
        """What becomes of frames, each from one node to one other. Neither may be `down`."""
        ends_m = self.position_m(
            np.concatenate([sender, receiver]), period, np.concatenate([emission_ps, emission_ps])
        )
        from_m, to_m = ends_m[: len(sender)], ends_m[len(sender) :]
        distance_m = np.linalg.norm(from_m - to_m, axis=-1)
        reached = self.in_range(from_m, to_m) & (self.hub[sender] | self.hub[receiver])
        blocked = blocked_by_chance(sender, receiver, self.nlos_share, self.seed)
        if self.nlos_model:
            blocked |= crosses(self.walls_m, from_m, to_m)
        paths = self._paths(sender, receiver)
        for fault, during in self._in_force("channel-loss", period, emission_ps):
            paths["loss"][during] = fault.probability
        delivery = self._delivery(paths, period, emission_ps)
        frame = np.flatnonzero(reached & ~delivery.lost)
        paths, emission_ps = paths[frame], emission_ps[frame]
        models = models_of(paths, blocked[frame], self.ranging_model, self.nlos_model)
        length_m = measured_length_m(paths, distance_m[frame], models, self.seed, emission_ps)
        flight_ps = np.rint(length_m / M_PER_PS).astype(np.int64)
        periods_in_flight = np.maximum(flight_ps, 0) // self.period_ps
        return FrameArrivals(
            frame,
            rx_ps=self.stamp(receiver[frame], period, emission_ps + flight_ps),
            range_m=length_m if self.ranging else None,
            late_periods=delivery.delay_rounds[frame] + periods_in_flight,
            duplicated=delivery.duplicated[frame],
            reached=reached,
        )

    def _faults_of(self, kind: str) -> list[Fault]:
        return [fault for fault in self.faults if fault.kind == kind]

    def _in_force(self, kind: str, period: int, at_ps: Ints) -> Iterator[tuple[Fault, Bools]]:
        """Each fault of this kind that holds at some of the instants, and at which."""
        if (faults := self._faults_of(kind)) and len(at_ps):
            periods = self.period_of(period, at_ps)
            first, last = int(periods.min()), int(periods.max())
            for fault in faults:
                if fault.first <= last and first <= fault.last:
                    yield fault, fault.covers_each(periods)

    def _paths(self, sender: Ints, receiver: Ints) -> Records:
        paths = self.usual_path.repeat(len(sender))
        paths["sender"], paths["receiver"] = sender, receiver
        if len(self.paths):
            known = link_key(self.paths["sender"], self.paths["receiver"])
            place, found = look_up(known, link_key(sender, receiver))
            paths[found] = self.paths[place[found]]
        return paths

    def _delivery(self, paths: Records, period: int, emission_ps: Ints) -> Delivery:
        delivery = Delivery.perfect(len(paths))
        delivery.lost[:] = lost_by_chance(paths, self.seed, emission_ps)
        if self.faults:
            sent_in = self.period_of(period, emission_ps)
            delivery.apply_faults(self.faults, self.seed, paths, sent_in)
        return delivery
