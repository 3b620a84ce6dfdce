"""Beliefs to and from peers, in a thread of its own, so that a silent radio does not stop it."""

import math
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from typing import NamedTuple

from coordinator.result import Traffic
from protocol.addresses import Address
from protocol.errors import PeerError
from protocol.freshness import FORGET_S, MAX_SESSIONS, Freshness
from protocol.keys import Keys
from protocol.peer_frames import Belief, PeerFrame, decode, encode, peer_sealer
from syncloc.standalone.network import Addresses, Network

SHORTEST_INTERVAL_S, LONGEST_INTERVAL_S = 0.04, 0.25  # between frames
OLDEST_S = 3.0  # of a belief that is sent or used
_HINTS = {
    "forged": "frames from {} have a wrong tag; do all nodes have the same --keys?",
    "version": "frames from {} are of another version of syncloc",
    "crowded": f"frames from {{}} are refused, since a node takes at most {MAX_SESSIONS} peers",
}


class Heard(NamedTuple):
    """A peer's latest frame."""

    session: bytes
    heard_s: float  # by `time.monotonic`
    belief: Belief | None
    belief_s: float  # when that held
    address: Address | None  # where it came from, unless through the group


class Peers:
    def __init__(
        self, id_: str, network: Network, keys: Keys | None, hint: Callable[[str], None]
    ) -> None:
        self._id, self._network, self._hint = id_, network, hint
        self._sealer, self._freshness = peer_sealer(keys), Freshness(id_)
        self._heard: dict[str, Heard] = {}
        self._replaced: dict[str, bytes] = {}  # each peer's session before its latest restart
        self._own: tuple[float, Belief] | None = None  # with the time at which it held
        self._sent_s = -math.inf
        self._traffic: Counter[str] = Counter()
        self._rejected: Counter[str] = Counter()
        self._lock, self._closed = threading.Lock(), threading.Event()
        self._thread = threading.Thread(target=self._run, name="peers", daemon=True)
        self._thread.start()

    def share(self, belief: Belief, at_s: float) -> None:
        with self._lock:
            self._own = at_s, belief
            self._broadcast_if_due(SHORTEST_INTERVAL_S)

    def latest(self, id_: str) -> Heard | None:
        return self._heard.get(id_)

    def reject(self, reason: str) -> None:
        with self._lock:
            self._rejected[reason] += 1

    def traffic(self) -> Traffic:
        udp = self._network.udp
        with self._lock:
            return Traffic(
                air_bytes=self._traffic["bytes"],
                air_packets=self._traffic["frames"],
                socket_bytes=udp.sent_bytes,
                socket_datagrams=udp.sent_datagrams,
                rejected=dict(self._rejected),
            )

    def close(self) -> None:
        self._closed.set()
        self._thread.join()

    def _run(self) -> None:
        while not self._closed.is_set():
            wait_s = self._sent_s + LONGEST_INTERVAL_S - time.monotonic()
            for datagram, source, in_group in self._network.receive(wait_s):
                with self._lock:
                    self._receive(datagram, source, in_group)
            with self._lock:
                self._broadcast_if_due(LONGEST_INTERVAL_S)

    def _receive(self, datagram: bytes, source: Address, in_group: bool) -> None:
        try:
            self._take(decode(self._sealer.open(datagram)), source, in_group)
        except PeerError as error:
            # One hint for each reason, since anyone can send from any address.
            if error.reason in _HINTS and error.reason not in self._rejected:
                self._hint(_HINTS[error.reason].format(source.host))
            self._rejected[error.reason] += 1

    def _take(self, frame: PeerFrame, source: Address, in_group: bool) -> None:
        now_s, known = time.monotonic(), self._heard.get(frame.id)
        if frame.session == self._freshness.session:
            return  # our own, through the group or a list of peers that all nodes share
        if not self._freshness.is_proven(frame, now_s):
            # One answer for one frame, since its source may be false
            if not in_group:
                self._send(self._freshness.frame(None, now_s, frame.session), {source})
            if frame.belief:
                raise PeerError("stale")
            return
        if frame.id == self._id or frame.session == self._replaced.get(frame.id):
            self._hint(f"two nodes have the id {frame.id}")
            raise PeerError("misaddressed")
        belief, belief_s = None, 0.0
        if known and known.session != frame.session:
            self._replaced[frame.id] = known.session
        elif known:  # an answer to a greeting carries no belief
            belief, belief_s = known.belief, known.belief_s
        if frame.belief:
            belief, belief_s = frame.belief, now_s - frame.belief.age_s
        address = None if in_group else source
        self._heard[frame.id] = Heard(frame.session, now_s, belief, belief_s, address)

    def _broadcast_if_due(self, interval_s: float) -> None:
        now_s, belief = time.monotonic(), None
        if now_s < self._sent_s + interval_s:
            return
        self._sent_s = now_s
        for id_ in [it for it, peer in self._heard.items() if now_s > peer.heard_s + FORGET_S]:
            del self._heard[id_]
            self._replaced.pop(id_, None)
        if self._own and (age_s := max(now_s - self._own[0], 0.0)) < OLDEST_S:
            belief = self._own[1]._replace(age_s=age_s)
        # A peer that names us need not be named, and one that moves is followed at once.
        learnt = {peer.address for peer in self._heard.values() if peer.address}
        self._send(self._freshness.frame(belief, now_s), self._network.targets | learnt)

    def _send(self, frame: PeerFrame, targets: set[Address]) -> None:
        datagram = self._sealer.seal(encode(frame))
        sent = [self._network.udp.send(datagram, target) for target in targets]
        if any(sent):
            self._traffic.update(bytes=len(datagram), frames=1)


@contextmanager
def open_peers(
    id_: str, addresses: Addresses, keys: Keys | None, insecure: bool, hint: Callable[[str], None]
) -> Iterator[Peers | None]:
    """A node that is given no address opens no socket."""
    if not any(addresses):
        yield None
        return
    with (
        closing(Network(addresses, bool(keys) or insecure, hint)) as network,
        closing(Peers(id_, network, keys, hint)) as peers,
    ):
        yield peers
