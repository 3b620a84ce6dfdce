"""`--publish`: each row as JSON on an MQTT topic of its node, and whether we are online."""

import json
import re
import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import closing, contextmanager
from urllib.parse import quote

from pydantic import TypeAdapter

from coordinator.result import TrackRow
from protocol.errors import InputError, RunError
from syncloc.inputs.streams.broker import Broker, parse_url
from syncloc.inputs.streams.stream import log

MESSAGE_FORMAT = 1
MAX_WAITING_ROWS = 10_000  # beyond that, the oldest are dropped
MAX_UNCONFIRMED = 100
STALL_S = 3.0  # without a confirmation, after which nobody waits for the broker
_ROW = TypeAdapter(TrackRow)
_NOT_IN_A_LEVEL = re.compile(r"[/+#%]")


class Publisher:
    """Sends from a thread of its own, so that no broker can stall live tracking."""

    def __init__(self, address: str, name: str) -> None:
        """`name` tells this publisher's status from that of others with the same prefix."""
        self._url = url = parse_url(address)
        self._prefix = url.topic.rstrip("/")
        if re.search("[+#]", self._prefix):
            raise InputError(f"{url}: rows cannot be published to a topic with + or #")
        self._status_topic = f"{self._prefix}/status/{_topic_level(name)}"
        self._rows: deque[TrackRow] = deque(maxlen=MAX_WAITING_ROWS)
        self._changed = threading.Condition()
        self._given = self._dropped = 0  # rows
        self._confirmed = self._unconfirmed = 0  # messages, of rows and of the status
        self._blocking = False  # `publish` waits for room, and drops no row
        self._was_disconnected = False
        self._closed = False
        self._broker = Broker(url, self._on_connect, self._on_disconnect)
        client = self._broker.client
        client.will_set(self._status_topic, _status("offline"), qos=1, retain=True)
        client.max_inflight_messages_set(2 * MAX_UNCONFIRMED)
        client.on_publish = lambda *_: self._on_confirmation()
        self._broker.connect()

    def start(self, live: bool) -> None:
        """A saved file is read only as fast as the broker takes it, and needs it from the start."""
        if not live and self._broker.trouble:
            raise RunError(f"{self._url}: {self._broker.trouble}")
        self._blocking = not live
        self._broker.report()
        threading.Thread(target=self._send_rows, name="publisher", daemon=True).start()

    def publish(self, row: TrackRow) -> None:
        with self._changed:
            if self._blocking and not self._wait_until_fewer(MAX_WAITING_ROWS):
                self._blocking = False
            self._given += 1
            if len(self._rows) == MAX_WAITING_ROWS:
                self._dropped += 1
            self._rows.append(row)
            self._changed.notify_all()

    def close(self) -> str | None:
        """Returns a warning if rows were lost."""
        with self._changed:
            if self._closed:
                return None
            flushed = self._wait_until_fewer(1)
            self._closed = True
            lost = min(self._dropped + len(self._rows) + self._unconfirmed, self._given)
            self._changed.notify_all()
        if not self._broker.trouble:
            # A broker discards the last will of a client that disconnects cleanly.
            self._publish_status("offline")
            with self._changed:
                self._changed.wait_for(lambda: not self._unconfirmed, STALL_S if flushed else 0)
        self._broker.close()
        return f"{lost:,} of {self._given:,} rows did not reach {self._url}" if lost else None

    def _wait_until_fewer(self, messages: int) -> bool:
        """Until fewer are on their way. False if the broker is lost or has stalled."""
        confirmed = -1
        while len(self._rows) + self._unconfirmed >= messages:
            if self._confirmed > confirmed:
                confirmed, give_up_s = self._confirmed, time.monotonic() + STALL_S
            if self._broker.trouble or not self._changed.wait(give_up_s - time.monotonic()):
                return False
        return True

    def _send_rows(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._closed or self._may_send())
                if self._closed:
                    return
                row = self._rows.popleft()
                self._unconfirmed += 1
            self._broker.client.publish(
                f"{self._prefix}/{_topic_level(row.id)}", _message(row), qos=1
            )

    def _may_send(self) -> bool:
        return bool(self._rows) and self._unconfirmed < MAX_UNCONFIRMED and not self._broker.trouble

    def _on_confirmation(self) -> None:
        with self._changed:
            self._confirmed += 1
            self._unconfirmed -= 1
            self._changed.notify_all()

    def _publish_status(self, status: str) -> None:
        with self._changed:
            self._unconfirmed += 1
        self._broker.client.publish(self._status_topic, _status(status), qos=1, retain=True)

    def _on_connect(self) -> None:
        self._publish_status("online")
        if self._was_disconnected:
            log.warning("%s: connected to the broker", self._url)
        with self._changed:
            self._changed.notify_all()

    def _on_disconnect(self, trouble: str) -> None:
        self._was_disconnected = True
        log.warning("%s: %s", self._url, trouble)


@contextmanager
def publishing(address: str | None, name: str) -> Iterator[Publisher | None]:
    if address is None:
        yield None
    else:
        with closing(Publisher(address, name)) as publisher:
            yield publisher


def _topic_level(id_: str) -> str:
    """Percent-encoded where MQTT would read a separator or a wildcard."""
    return "".join(
        quote(it, safe="") if _NOT_IN_A_LEVEL.match(it) or not it.isprintable() else it
        for it in id_
    )


def _message(row: TrackRow) -> str:
    fields = json.loads(_ROW.dump_json(row))  # which writes null for what is not finite
    return json.dumps({"format": MESSAGE_FORMAT, "time": row.time, **fields}, separators=(",", ":"))


def _status(status: str) -> str:
    return json.dumps({"format": MESSAGE_FORMAT, "status": status})
