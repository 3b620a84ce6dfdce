"""Replay protection for stand-alone nodes, with no stored state and no common clock.

Each node draws a challenge every second, and its peers echo it. A frame that echoes a recent one
was made since, and so was every later frame of the same session. A restart draws a new session
and new challenges, so nothing that was recorded before it passes.
"""

import math
import secrets
from collections import deque
from dataclasses import dataclass

from protocol.errors import PeerError
from protocol.peer_frames import MAX_ECHOES, NONCE_BYTES, Belief, PeerFrame

CHALLENGE_S = 1.0  # between new challenges
VALID_S = 5.0  # a challenge is valid for this long after it was drawn
FORGET_S = 2 * VALID_S  # a silent session is dropped; by then its frames echo no valid challenge
MAX_SESSIONS = 256


@dataclass
class _Session:
    counter: int = 0
    challenge: bytes = b""
    heard_s: float = 0.0
    proven_until_s: float = -math.inf


class Freshness:
    """Times are by the node's own timer."""

    def __init__(self, id_: str) -> None:
        self.session = secrets.token_bytes(NONCE_BYTES)
        self._id = id_
        self._counter = 0
        self._challenges: deque[tuple[float, bytes]] = deque(maxlen=round(VALID_S / CHALLENGE_S))
        self._sessions: dict[bytes, _Session] = {}
        self._turn = 0  # where too many challenges are heard for one frame, they take turns

    def frame(self, belief: Belief | None, now_s: float, to: bytes | None = None) -> PeerFrame:
        """This node's next frame: for everyone, or in answer `to` one session."""
        if not self._challenges or now_s >= self._challenges[-1][0] + CHALLENGE_S:
            self._challenges.append((now_s, secrets.token_bytes(NONCE_BYTES)))
        self._forget(now_s)
        heard = [it.challenge for key, it in self._sessions.items() if to in (None, key)]
        if len(heard) > MAX_ECHOES:
            self._turn = (self._turn + MAX_ECHOES) % len(heard)
            heard = (heard + heard)[self._turn : self._turn + MAX_ECHOES]
        self._counter += 1
        challenge = self._challenges[-1][1]
        return PeerFrame(self._id, self.session, self._counter, challenge, heard, belief)

    def is_proven(self, frame: PeerFrame, now_s: float) -> bool:
        """Whether an authentic frame is provably new. If not, it is a first contact or a replay."""
        session = self._sessions.get(frame.session) or self._admit(frame.session, now_s)
        if frame.counter <= session.counter:
            raise PeerError("replayed")
        session.counter = frame.counter
        session.challenge = frame.challenge
        session.heard_s = now_s
        for drawn_s, challenge in self._challenges:
            if challenge in frame.echoes:
                session.proven_until_s = max(session.proven_until_s, drawn_s + VALID_S)
        return now_s < session.proven_until_s

    def _admit(self, key: bytes, now_s: float) -> _Session:
        """Replays of old sessions cannot crowd out one that is proven."""
        sessions = self._sessions
        if len(sessions) >= MAX_SESSIONS:
            unproven = [it for it in sessions if sessions[it].proven_until_s <= now_s]
            if not unproven:
                raise PeerError("crowded")
            del sessions[min(unproven, key=lambda it: sessions[it].heard_s)]
        return sessions.setdefault(key, _Session())

    def _forget(self, now_s: float) -> None:
        sessions = self._sessions.items()
        self._sessions = {key: it for key, it in sessions if now_s < it.heard_s + FORGET_S}
