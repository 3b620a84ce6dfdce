"""A connection to an MQTT broker that reconnects by itself, for subscribing and for publishing."""

import os
import re
import socket
import ssl
import sys
import threading
from collections.abc import Callable
from typing import Any, NamedTuple
from urllib.parse import unquote

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.reasoncodes import ReasonCode

from protocol.addresses import Address, parse_address
from protocol.errors import InputError

PASSWORD_VARIABLE = "SYNCLOC_MQTT_PASSWORD"
PORTS = {"mqtt": 1883, "mqtts": 8883}
KEEPALIVE_S = 10  # the broker sends the last will after 1.5 times this in silence
RETRY_S = (1, 5)  # the first wait, which doubles, and the longest
FIRST_ANSWER_S = 3.0
MAX_TOPIC_BYTES = 1024


class Url(NamedTuple):
    scheme: str
    user: str
    address: Address
    topic: str

    def __str__(self) -> str:
        return f"{self.scheme}://{self.address}/{self.topic}"


def parse_url(text: str) -> Url:
    """No message quotes the whole text, in case it holds a password."""
    scheme, _, rest = text.partition("://")
    if scheme not in PORTS:
        raise InputError("a broker is given as mqtt://HOST[:PORT]/TOPIC, or with mqtts://")
    if re.match(r"[^/@]*:.*@|[^/]*:[^/]*@", rest):
        raise InputError(
            f"others could read a password in an address; write {scheme}://USER@HOST/TOPIC, "
            f"and set {PASSWORD_VARIABLE}"
        )
    authority, _, topic = rest.partition("/")
    user, _, host = authority.rpartition("@")
    url = Url(scheme, unquote(user), parse_address(host, PORTS[scheme]), unquote(topic))
    if not (url.topic and url.topic.isprintable()) or len(url.topic.encode()) > MAX_TOPIC_BYTES:
        raise InputError(
            f"{url}: needs a topic after the slash, of at most {MAX_TOPIC_BYTES} bytes"
        )
    if not url.address.port:
        raise InputError(f"{url}: a broker's port cannot be 0")
    return url


class Broker:
    """Set up the `client`, and then `connect`. The callbacks run in the client's thread."""

    def __init__(
        self, url: Url, on_connect: Callable[[], None], on_loss: Callable[[str], None]
    ) -> None:
        self.client = client = Client(CallbackAPIVersion.VERSION2)
        self.trouble: str | None = "the broker does not answer"  # None while connected
        self._url, self._on_connect, self._on_loss = url, on_connect, on_loss
        self._answered = threading.Event()
        self._refused = self._reports_losses = False
        if url.user:
            client.username_pw_set(url.user, os.environ.get(PASSWORD_VARIABLE))
        if url.scheme == "mqtts":
            client.tls_set_context(ssl.create_default_context())
        client.reconnect_delay_set(*RETRY_S)
        client.on_socket_open = _send_at_once
        client.on_connect, client.on_connect_fail = self._connected, self._failed
        client.on_disconnect = lambda *_: self._lose("the connection to the broker was closed")

    def connect(self) -> None:
        """A broker that refuses us at first is an error. All else is tried again for ever."""
        try:
            self._url.address.host.encode("idna")
        except UnicodeError:
            raise InputError(f"{self._url}: not a host name") from None
        self.client.connect_async(*self._url.address, KEEPALIVE_S)
        self.client.loop_start()
        self._answered.wait(FIRST_ANSWER_S)
        if self._refused:
            trouble = self.trouble
            self.close()
            raise InputError(f"{self._url}: {trouble}")

    def report(self) -> None:
        """From now on, `on_loss` hears of each loss once."""
        self._reports_losses = True
        if trouble := self.trouble:
            self._on_loss(f"{trouble}; trying again")

    def close(self) -> None:
        self._reports_losses = False
        self.client.disconnect()
        # The client's thread may be waiting for a host that does not answer.
        stopping = threading.Thread(target=self.client.loop_stop, daemon=True)
        stopping.start()
        stopping.join(1.0 if self.client.socket() else 0.0)

    def _connected(self, client: Client, data: Any, flags: Any, reason: ReasonCode, _: Any) -> None:
        if reason.is_failure:
            self._refused = reason != "Server unavailable"
            self._lose(
                f"the broker refused us ({str(reason).lower()}); "
                f"it takes USER@HOST in the address, and the password in {PASSWORD_VARIABLE}"
            )
        else:
            self.trouble = None
            self._on_connect()
            self._answered.set()

    def _failed(self, client: Client, data: Any) -> None:
        error = sys.exception()  # paho calls this while it handles the error
        if isinstance(error, ssl.SSLCertVerificationError):
            self._refused = True
            self._lose(
                f"the broker's certificate is not trusted ({error.verify_message}); "
                "SSL_CERT_FILE can name your own authority"
            )
        else:
            self._lose(f"cannot reach the broker ({getattr(error, 'strerror', None) or error})")

    def _lose(self, trouble: str) -> None:
        if self.trouble is None or not self._answered.is_set():
            self.trouble = trouble
            if self._reports_losses:
                self._on_loss(f"{trouble}; trying again")
        self._answered.set()


def _send_at_once(client: Client, data: Any, connection: Any) -> None:
    """Or a row could wait 40 ms for the last one's acknowledgement."""
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
