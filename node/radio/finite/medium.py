"""The truth of a finite run, known to the emulated radio and never to an estimator."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from node.channel import uwb
from node.channel.profile import Profile
from node.plan import Schedule
from node.radio.collisions import backoff_ps
from node.radio.draws import Stream, uniform
from node.radio.faults import Delivery, Fault
from node.radio.finite.clocks import Clocks
from node.radio.paths import Models, lost_by_chance, measured_length_m, models_of
from protocol.arrays import Bools, Floats, Ints, Records
from protocol.instants import M_PER_PS
from protocol.records import LINK, PACKET_FIELDS, RANGE_FIELDS


@dataclass(frozen=True)
class Medium:
    """For a batch's N nodes and E incoming links, in the order of its `Plan`, over S steps."""

    _first_release_fields: ClassVar[int] = 14  # see `protocol.codec`

    seed: int
    schedule: Schedule
    clocks: Clocks
    node: Ints  # (E,) the receiver's row in `clocks`
    paths: Records  # (E,) of PATH
    distance_m: Floats  # (S, E); infinite while out of range
    blocked: Bools  # (S, E) no line of sight
    round_ps: int  # modelled time from one round to the next
    slot_ps: int  # and from one node's turn to the next
    ranging: bool = False  # the radio reports ranges, not stamps
    ranging_model: str = uwb.GAUSSIAN  # or a name for `uwb.model`
    nlos_model: str | None = None  # the same for blocked links
    miss: float = 0.0
    faults: tuple[Fault, ...] = ()
    profile: Profile | None = None

    def emission_ps(self, numbers: Ints, sequence: int) -> Ints:
        """When the nodes' frames leave: in their slots, or with collisions after a random wait."""
        start_ps = self.schedule.start_ps(sequence, self.round_ps)
        if self.profile and self.profile.collisions:
            return start_ps + backoff_ps(self.seed, numbers, sequence, self.round_ps)
        return start_ps + numbers * self.slot_ps

    def in_range(self, sequence: int) -> Bools:
        near: Bools = np.isfinite(self.distance_m[self.schedule.step_of(sequence)])
        return near

    def delivery(self, sequence: int) -> Delivery:
        paths = self.paths
        delivery = Delivery.perfect(len(paths))
        delivery.lost[:] = ~self.in_range(sequence) | lost_by_chance(paths, self.seed, sequence)
        if self.miss:
            draws = uniform(Stream.MISS, self.seed, sequence, paths["sender"], paths["receiver"])
            delivery.missed[:] = draws < self.miss
        delivery.apply_faults(self.faults, self.seed, paths, sequence)
        return delivery

    def measure(self, links: Ints, sequence: int, emission_ps: Ints, tx_ps: Ints) -> Records:
        """What the receivers make of stamped frames: a row for each of `links`."""
        step = self.schedule.step_of(sequence)
        distance_m, models = self.distance_m[step, links], self.models(step, links)
        path_m = measured_length_m(self.paths[links], distance_m, models, self.seed, sequence)
        fields = RANGE_FIELDS if self.ranging else PACKET_FIELDS
        rows = np.zeros(len(links), [LINK, *fields])
        rows["link"] = links
        if self.ranging:
            rows["serial"], rows["range_m"] = sequence, path_m
        else:
            arrival_ps = emission_ps + np.rint(path_m / M_PER_PS).astype(np.int64)
            rows["tx_ps"], rows["rx_ps"] = tx_ps, self.clocks.stamp(self.node[links], arrival_ps)
        return rows

    def models(self, step: int, links: Ints) -> Models:
        """The UWB models in use, each with those of `links` that follow it in this step."""
        blocked = self.blocked[step, links]
        return models_of(self.paths[links], blocked, self.ranging_model, self.nlos_model)

    def select(self, rows: Ints) -> "Medium":
        links = np.flatnonzero(np.isin(self.node, rows))
        return replace(
            self,
            clocks=self.clocks.select(rows),
            node=np.searchsorted(rows, self.node[links]),
            paths=self.paths[links],
            distance_m=self.distance_m[:, links],
            blocked=self.blocked[:, links],
        )
