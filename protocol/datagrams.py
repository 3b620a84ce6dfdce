"""A fragment on a UDP socket: its bytes, an emulation trailer where there is one, and a tag."""

import hashlib
import hmac
from collections import defaultdict
from collections.abc import Callable

from protocol.errors import PeerError
from protocol.frames import CHUNK_BYTES, TAG_BYTES, Fragment, Frame, decode_parts, encode

AIR_KEY_BYTES = 32
TRAILER_BYTES = 8
MAX_DATAGRAM_BYTES = CHUNK_BYTES + 48  # with the header, the trailer and the tag
WINDOW_ROUNDS = 16  # frames older than this, behind a sender's newest, count as replayed
MAX_UNFINISHED_FRAMES = 4  # for each sender


class Sealer:
    """Tags are keyed BLAKE2s. The key is new for each run, which binds a frame to its run."""

    def __init__(self, air_key: bytes) -> None:
        self._keyed = hashlib.blake2s(key=air_key, digest_size=TAG_BYTES)

    def seal(self, data: bytes) -> bytes:
        tag = self._keyed.copy()
        tag.update(data)
        return data + tag.digest()

    def seal_frame(
        self, frame: Frame, max_bytes: int | None = None, trailer: bytes = b""
    ) -> list[bytes]:
        """The frame's datagrams. Without its trailer, each is within `max_bytes`."""
        return [self.seal(fragment + trailer) for fragment in encode(frame, max_bytes)]

    def open(self, datagram: bytes) -> bytes:
        """Nothing is parsed before its tag is checked."""
        if len(datagram) > MAX_DATAGRAM_BYTES:
            raise PeerError("oversized")
        if len(datagram) <= TAG_BYTES:
            raise PeerError("truncated")
        data = datagram[:-TAG_BYTES]
        if not hmac.compare_digest(self.seal(data), datagram):
            raise PeerError("forged")
        return data


class Assembler:
    """Joins fragments into frames, and refuses replays with a sliding window for each sender.

    In each round a sender has at most one broadcast and one addressed frame.
    """

    def __init__(self) -> None:
        # All three are by sender.
        self._newest: dict[int, int] = defaultdict(int)
        self._accepted: dict[int, set[tuple[int, bool]]] = defaultdict(set)  # sequence, broadcast
        self._unfinished: dict[int, dict[tuple[int, ...], dict[int, bytes]]] = defaultdict(dict)

    def add(self, fragment: Fragment, check: Callable[[Frame], None]) -> Frame | None:
        """The frame, once it is whole. One that `check` refuses does not move the window."""
        sender, to, sequence = fragment[:3]
        too_old = sequence <= self._newest[sender] - WINDOW_ROUNDS
        if too_old or (sequence, to < 0) in self._accepted[sender]:
            raise PeerError("replayed")
        body = fragment.chunk if fragment.fragments == 1 else self._join(fragment)
        if body is None:
            return None
        frame = Frame(sender, to, sequence, decode_parts(body))
        check(frame)
        self._accept(frame)
        return frame

    def _join(self, fragment: Fragment) -> bytes | None:
        unfinished = self._unfinished[fragment.sender]
        key = fragment.sequence, fragment.to, fragment.fragments
        chunks = unfinished.setdefault(key, {})
        if fragment.place in chunks:
            raise PeerError("replayed")
        chunks[fragment.place] = fragment.chunk
        if len(chunks) == fragment.fragments:
            del unfinished[key]
            return b"".join(chunks[place] for place in range(fragment.fragments))
        if len(unfinished) > MAX_UNFINISHED_FRAMES:
            del unfinished[min(unfinished)]
        return None

    def _accept(self, frame: Frame) -> None:
        sender = frame.sender
        accepted = self._accepted[sender]
        accepted.add((frame.sequence, frame.to < 0))
        newest = self._newest[sender] = max(self._newest[sender], frame.sequence)
        if len(accepted) > 4 * WINDOW_ROUNDS:
            self._accepted[sender] = {key for key in accepted if key[0] > newest - WINDOW_ROUNDS}
