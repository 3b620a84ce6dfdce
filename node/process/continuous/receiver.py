"""From a datagram to a checked beacon. Whatever fails is counted by reason, and dropped."""

from collections import Counter
from collections.abc import Callable

from protocol.datagrams import WINDOW_ROUNDS, Assembler, Sealer
from protocol.errors import PeerError
from protocol.frames import EVERYONE, Frame, decode_fragment


class BeaconReceiver:
    """Only the numbers below `senders` may send, which bounds the assembler's tables."""

    def __init__(
        self, sealer: Sealer, number: int, senders: int, check: Callable[[dict[int, bytes]], None]
    ) -> None:
        self.rejected: Counter[str] = Counter()
        self._sealer = sealer
        self._assembler = Assembler()
        self._check_parts = check
        self._number = number
        self._senders = senders

    def take(self, datagram: bytes, period: int) -> Frame | None:
        """The frame, once it is whole, if it is authentic, valid and new. `period` is now."""
        try:
            return self._decode(datagram, period)
        except PeerError as error:
            self.rejected[error.reason] += 1
            return None

    def _decode(self, datagram: bytes, period: int) -> Frame | None:
        fragment = decode_fragment(self._sealer.open(datagram))
        sender, to, sequence = fragment[:3]
        if to != EVERYONE or sender >= self._senders or sender == self._number:
            raise PeerError("misaddressed")
        # Sequences tell the time, so this holds for a node that has just been restarted too.
        if sequence <= period - WINDOW_ROUNDS:
            raise PeerError("stale")
        return self._assembler.add(fragment, lambda frame: self._check_parts(frame.parts))
