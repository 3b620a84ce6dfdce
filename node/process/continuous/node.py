"""One running node, without I/O: datagrams go in; a broadcast and an estimate come out."""

from typing import NamedTuple

import numpy as np

from node.continuous.batch import ContinuousBatch, track_dtype
from node.continuous.beacons import BeaconFormat, Receptions
from node.estimates import Status
from node.process.continuous.radio import EmulatedRadio, Reception
from node.process.continuous.receiver import BeaconReceiver
from node.rounds.framing import HEADERS
from node.settings import Nodes, Settings, transmitting
from protocol.arrays import Records
from protocol.datagrams import Sealer
from protocol.frames import EVERYONE, Frame

AIR_KINDS = (*BeaconFormat.part_names, HEADERS)


class Step(NamedTuple):
    datagrams: list[bytes]  # the broadcast; none from a node that is down, or only listens
    estimate: Records  # one record of `track_dtype`
    air_bytes: dict[str, int]  # by kind


class RunningNode:
    """Under modelled timing. Its driver sends the datagrams of each step."""

    def __init__(
        self,
        node: Nodes,
        settings: Settings,
        period_s: float,
        radio: EmulatedRadio,
        sealer: Sealer,
        senders: int,
    ) -> None:
        self.sequence = 0  # of the latest step
        self._number = int(node.number[0])
        self._period_s = period_s
        self._radio = radio
        self._sealer = sealer
        self._format = BeaconFormat(settings, radio.ranging, radio.max_frame_bytes)
        self._receiver = BeaconReceiver(sealer, self._number, senders, self._format.check)
        self.rejected = self._receiver.rejected
        self._batch = ContinuousBatch(
            node, settings, period_s, radio.ranging, radio.max_frame_bytes
        )
        self._transmits = bool(transmitting(node, settings)[0])
        self._was_down = False
        self._lost = lost_estimate(settings)

    def receive(self, datagram: bytes, period: int) -> Frame | None:
        if frame := self._receiver.take(datagram, period):
            self._radio.offer(frame)
        return frame

    def step(self, sequence: int) -> Step:
        """Sequences ascend, and may skip."""
        elapsed_periods = sequence - self.sequence if self.sequence else 1
        self.sequence = sequence
        received = self._radio.heard(sequence)
        if self._radio.is_down(sequence):
            self._was_down = True
            return Step([], self._lost, {})
        if self._was_down:
            self._was_down = False
            self._batch.restart(np.zeros(1, np.int64))
        if duplicates := sum(it.duplicated for it in received):
            self.rejected["replayed"] += duplicates
        elapsed_s = elapsed_periods * self._period_s
        now_ps, tx_ps = np.array(self._radio.stamps_ps(sequence))[:, None]
        beacons = self._format.read([it.frame for it in received])
        receptions = self._as_arrays(received)
        own = self._batch.step(elapsed_s, now_ps, tx_ps, sequence, beacons, receptions)
        if not self._transmits:
            return Step([], self._batch.estimates(), {})
        frame = Frame(self._number, EVERYONE, sequence, self._format.parts(own))
        self._radio.transmit(frame)
        datagrams = self._sealer.seal_frame(frame, self._radio.max_frame_bytes)
        return Step(datagrams, self._batch.estimates(), air_bytes_of(frame.parts, datagrams))

    def _as_arrays(self, received: list[Reception]) -> Receptions:
        """The batch has one node, and each reception is of another beacon."""
        return Receptions(
            np.zeros(len(received), np.int64),
            np.arange(len(received)),
            np.array([it.rx_ps for it in received], np.int64),
            np.array([it.range_m for it in received], float) if self._radio.ranging else None,
        )


def lost_estimate(settings: Settings) -> Records:
    lost = np.zeros(1, track_dtype(settings.dimensions))
    lost["status"] = Status.LOST
    return lost


def air_bytes_of(parts: dict[int, bytes], datagrams: list[bytes]) -> dict[str, int]:
    air_bytes = {AIR_KINDS[code]: len(data) for code, data in parts.items()}
    air_bytes[HEADERS] = sum(map(len, datagrams)) - sum(air_bytes.values())
    return air_bytes
