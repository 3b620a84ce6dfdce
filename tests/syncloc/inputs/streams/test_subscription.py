"""Measurements from a real broker."""

import itertools

import pytest

import syncloc
from tests.live import HOST, PASSWORD, USER, tracking, until
from tests.syncloc.inputs.streams.test_sockets import HEADER, LINKS, round_at


def send_until_tracked(client, stream, id_, times):
    """A subscriber misses what is sent before it has subscribed."""

    def tracked():
        client.publish("uwb/ranges", round_at(next(times) / 10, id_))
        return any(row.id == id_ for row in stream.rows)

    until(tracked)


def test_a_retained_header_counts_but_no_retained_row(broker):
    client = broker.client()
    old = HEADER.encode() + b"\n" + round_at(0, "old")
    client.publish("uwb/header", old, qos=1, retain=True).wait_for_publish()
    with tracking(f"{broker.url}/uwb/#") as stream:
        send_until_tracked(client, stream, "cart", itertools.count())
    assert {row.id for row in stream.rows} == {"cart"}
    assert stream.rows[0].position == pytest.approx([4, 3], abs=0.01)


def test_a_wildcard_names_the_tags(broker):
    client = broker.client()
    with tracking(f"{broker.url}/uwb/+/links") as stream:
        for id_ in ("cart", "drone"):
            topic = f"uwb/{id_}/links"
            until(lambda: client.publish(topic, LINKS) and id_ in [it.id for it in stream.rows])  # noqa: B023
    assert {row.id for row in stream.rows} == {"cart", "drone"}


@pytest.mark.slow
def test_a_broker_may_come_late_and_restart(broker, caplog):
    broker.stop()
    times = itertools.count()
    with tracking(f"{broker.url}/uwb/ranges", header=HEADER) as stream:
        assert "cannot reach the broker (Connection refused); trying again" in caplog.text
        broker.start()
        send_until_tracked(broker.client(), stream, "first", times)
        broker.stop()
        broker.start()
        send_until_tracked(broker.client(), stream, "second", times)
    assert caplog.text.count("was closed") == 1
    assert caplog.text.count("connected to the broker") == 2


def test_tls_and_the_password_are_checked(broker, monkeypatch):
    url = f"mqtts://{USER}@{HOST}:{broker.guarded_port}/uwb/ranges"
    with pytest.raises(syncloc.InputError, match="certificate is not trusted"):
        syncloc.track(url)
    monkeypatch.setenv("SSL_CERT_FILE", str(broker.certificate))
    monkeypatch.setenv("SYNCLOC_MQTT_PASSWORD", "wrong")
    with pytest.raises(syncloc.InputError, match=r"refused us \(not authorized\)"):
        syncloc.track(url)
    monkeypatch.setenv("SYNCLOC_MQTT_PASSWORD", PASSWORD)
    with tracking(url, header=HEADER) as stream:
        send_until_tracked(broker.client(), stream, "cart", itertools.count())
