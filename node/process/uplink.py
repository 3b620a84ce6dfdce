"""A node's connection to the coordinator."""

import contextlib
import secrets
import time

import zmq

from protocol import control
from protocol.addresses import Address
from protocol.control import HEARTBEAT_S, MAX_MESSAGE_BYTES, Message, Refuse
from protocol.errors import PeerError, RunError
from protocol.keys import Keys

MAX_QUEUED = 20_000  # messages kept for a coordinator that is away; later ones are dropped
LINGER_MS = 3000
CONNECT_MS = 3000  # then try afresh, since TCP's own retries come ever further apart
DEAD_LINE_MS = 10_000  # a connection that answers no ping for this long is made anew


class Uplink:
    def __init__(self, address: Address, keys: Keys | None) -> None:
        self._address = address
        self._context = zmq.Context()
        self.socket = self._context.socket(zmq.DEALER)
        self.socket.routing_id = secrets.token_hex(8).encode()  # stays the same over a reconnect
        self.socket.linger, self.socket.sndhwm = LINGER_MS, MAX_QUEUED
        self.socket.maxmsgsize = MAX_MESSAGE_BYTES
        self.socket.heartbeat_ivl, self.socket.heartbeat_timeout = DEAD_LINE_MS // 2, DEAD_LINE_MS
        self.socket.connect_timeout = CONNECT_MS
        self.socket.ipv6 = ":" in address.host
        if keys:
            self.socket.curve_secretkey = keys.secret.encode()
            self.socket.curve_publickey = keys.public
            self.socket.curve_serverkey = keys.peer_public.encode()
        self.socket.connect(f"tcp://{address}")
        self._answered = False

    def send(self, *messages: Message) -> None:
        """As the frames of one ZMQ message. A first-release coordinator reads only the first."""
        with contextlib.suppress(zmq.Again):
            self.socket.send_multipart(list(map(control.encode, messages)), zmq.DONTWAIT)

    def receive(self) -> Message:
        try:
            message = control.decode(self.socket.recv())
        except PeerError as error:
            raise RunError(f"cannot understand the coordinator: {error}") from error
        if isinstance(message, Refuse):
            raise RunError(f"the coordinator refused this node: {message.reason}")
        self._answered = True
        return message

    def await_message(self, kinds: tuple[type, ...], timeout_s: float) -> Message:
        """Give up after `timeout_s` without a word. A waiting coordinator sends heartbeats."""
        heard_s = time.monotonic()
        while time.monotonic() < heard_s + timeout_s:
            if self.socket.poll(int(min(HEARTBEAT_S, timeout_s) * 1000)):
                message = self.receive()
                if isinstance(message, kinds):
                    return message
                heard_s = time.monotonic()
        self.socket.linger = 0
        hint = "" if self._answered else "; is it running, and are both keys from one keygen?"
        raise RunError(f"no word from the coordinator at {self._address} for {timeout_s:g} s{hint}")

    def close(self) -> None:
        self.socket.close()
        self._context.term()
