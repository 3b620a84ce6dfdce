"""In a simulation with a radio profile: how busy each node's radio is, and which frames collide."""

import numpy as np

from node.channel.profile import Profile
from node.radio.collisions import Intervals, collided
from protocol.arrays import Bools, Ints
from protocol.control import AIRTIME, BUSY, COLLISIONS, RADIO_COUNTERS
from protocol.instants import PS_PER_NS


class SharedChannel:
    """One round or period. Each node sends one burst, which reaches others over E links."""

    def __init__(
        self,
        profile: Profile,
        round_ps: int,
        emission_ps: Ints,
        burst_ns: Ints,
        ends: tuple[Ints, Ints],
        reached: Bools,
    ) -> None:
        """`ends` are the links' senders and receivers. One that is down is not `reached`."""
        sender, receiver = ends
        own = Intervals(np.arange(len(burst_ns)), emission_ps // PS_PER_NS, burst_ns)
        others = Intervals(receiver, own.start_ns[sender], burst_ns[sender] * reached)
        self._bursts, self._reached = others.joined(own), reached
        self._collisions, self._round_ns = profile.collisions, round_ps // PS_PER_NS
        self.use = np.zeros((len(burst_ns), RADIO_COUNTERS), np.int64)
        self.use[:, AIRTIME] = burst_ns
        np.add.at(self.use[:, BUSY], self._bursts.receiver, self._bursts.length_ns)

    def collide(self, offered: Bools, after_ns: Ints | int, length_ns: Ints) -> Bools:
        """(E,): which of the links' frames are lost, of those `offered` to their receivers.

        Each begins `after_ns` into its sender's burst. The losses are counted.
        """
        lost = np.zeros(len(offered), bool)
        if not self._collisions:
            return lost
        receiver, start_ns, _ = self._bursts.select(np.arange(len(offered)))
        links = np.flatnonzero(offered & self._reached)
        frames = Intervals(receiver, start_ns + after_ns, length_ns).select(links)
        lost[links] = collided(frames, links, self._bursts, self._round_ns)
        np.add.at(self.use[:, COLLISIONS], receiver[lost], 1)
        return lost
