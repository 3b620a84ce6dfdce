"""Lines from the messages of an MQTT topic."""

import re
from typing import Any

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.reasoncodes import ReasonCode

from protocol.errors import InputError
from syncloc.inputs.notes import UNREADABLE
from syncloc.inputs.streams.broker import Broker, Url
from syncloc.inputs.streams.senders import Senders
from syncloc.inputs.streams.stream import DEFAULT_TAG, Stream

MAX_MESSAGE_BYTES = 2**20


class Subscription:
    """A message holds whole lines, and each topic is a sender."""

    def __init__(self, url: Url, stream: Stream, senders: Senders) -> None:
        self._url, self._stream, self._senders = url, stream, senders
        self._levels = levels = url.topic.split("/")
        if "#" in levels[:-1] or any(len(it) > 1 and re.search("[+#]", it) for it in levels):
            raise InputError(f"{url}: + stands for one whole level, and # for all the last ones")
        stream.advice = f"does the device publish to {url.topic}?"
        self._broker = broker = Broker(url, self._subscribe, stream.lose)
        broker.client.on_message, broker.client.on_subscribe = self._take, self._subscribed
        broker.connect()
        broker.report()

    def run(self) -> None:
        self._stream.closed.wait()
        self._broker.close()

    def _subscribe(self) -> None:
        self._broker.client.subscribe(self._url.topic)
        self._stream.regain("connected to the broker")

    def _subscribed(
        self, client: Client, data: Any, number: int, reasons: list[ReasonCode], _: Any
    ) -> None:
        if reasons[0].is_failure:
            self._stream.close(InputError(f"{self._url}: the broker refused this subscription"))

    def _take(self, client: Client, data: Any, message: MQTTMessage) -> None:
        topic, payload = message.topic, bytes(message.payload)
        if len(payload) > MAX_MESSAGE_BYTES:
            self._stream.notes.count(UNREADABLE)
        elif message.retain:  # of any age
            self._senders.receive_header(topic, payload)
        else:
            self._senders.receive_message(topic, payload, self._tag(topic))

    def _tag(self, topic: str) -> str:
        """A device that prints no id is named by what the wildcards stand for."""
        levels = topic.split("/")
        patterns = self._levels + self._levels[-1:] * len(levels)  # a last # takes all the rest
        matched = [
            it for it, pattern in zip(levels, patterns, strict=False) if pattern in ("+", "#")
        ]
        return "/".join(matched) or DEFAULT_TAG
