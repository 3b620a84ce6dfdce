"""A radio's profile: how large its packets may be, and how long they last."""

from dataclasses import dataclass

import numpy as np

from protocol.arrays import Ints
from protocol.frames import TAG_BYTES, Frame, PacketSizes, encode
from protocol.instants import NS_PER_S


@dataclass(frozen=True)
class Profile:
    """The defaults are a DW1000's, at 6.8 Mb/s with a preamble of 128 symbols."""

    max_frame_bytes: int = 127
    preamble_symbols: int = 136  # with the 8 that mark the start of the frame
    symbol_s: float = 1017.63e-9
    header_bits: int = 21
    header_bit_s: float = 1025.64e-9
    data_bit_s: float = 128.21e-9
    block_bits: int = 330  # of data, in one Reed-Solomon block
    parity_bits: int = 48  # of each started block
    collisions: bool = False  # nodes send at random instants, and frames that overlap are lost

    def packet_ns(self, size_bytes: Ints) -> Ints:
        data_bits = 8 * size_bytes
        blocks = -(-data_bits // self.block_bits)
        lead_s = self.preamble_symbols * self.symbol_s + self.header_bits * self.header_bit_s
        duration_s = lead_s + (data_bits + blocks * self.parity_bits) * self.data_bit_s
        duration_ns: Ints = np.rint(duration_s * NS_PER_S).astype(np.int64)
        return duration_ns

    def frames_ns(self, packets: PacketSizes) -> Ints:
        """The airtime of each frame, whose packets follow each other without a pause."""
        return packets.total(self.packet_ns(packets.size_bytes))

    def frame_ns(self, frame: Frame) -> int:
        """The same for one frame. An empty one is not on the air."""
        if not frame.parts:
            return 0
        sizes = [len(fragment) + TAG_BYTES for fragment in encode(frame, self.max_frame_bytes)]
        return int(self.packet_ns(np.array(sizes)).sum())


def frame_limit(profile: Profile | None) -> int | None:
    """The bytes that one packet may have; None where only a datagram's size limits them."""
    return profile.max_frame_bytes if profile else None
