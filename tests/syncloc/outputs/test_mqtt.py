"""`--publish`, against a real broker."""

import csv
import io
import os
import signal
import subprocess
import sys

import pytest
from typer.testing import CliRunner

import syncloc
from syncloc.cli import app
from syncloc.outputs import mqtt
from syncloc.outputs.mqtt import publishing
from tests.live import HOST, NODES, PASSWORD, USER, free_port, until

RADIOS = os.path.join(os.path.dirname(__file__), "../../../examples/radios")
ONLINE, OFFLINE = ({"format": 1, "status": status} for status in ("online", "offline"))


def row_at(time_s):
    return syncloc.TrackRow(time_s * 10**12, "a", "agent", "lost", None, None, None, [], None, None)


def test_every_row_of_a_file_arrives_and_the_password_shows_nowhere(broker, tmp_path, monkeypatch):
    monkeypatch.setattr(mqtt, "MAX_WAITING_ROWS", 5)
    monkeypatch.setenv("SSL_CERT_FILE", str(broker.certificate))
    monkeypatch.setenv("SYNCLOC_MQTT_PASSWORD", PASSWORD)
    heard = broker.listen("lab/#")
    arguments = [f"{RADIOS}/exchanges.csv", f"--nodes={RADIOS}/room.csv", "--tick=dw1000"]
    url = f"mqtts://{USER}@{HOST}:{broker.guarded_port}/lab/"
    done = CliRunner().invoke(app, ["track", *arguments, "--publish", url, f"--out={tmp_path}/run"])
    until(lambda: heard and heard[-1][1] == OFFLINE)
    assert [heard[0], heard[-1]] == [("lab/status/track", ONLINE), ("lab/status/track", OFFLINE)]
    for (topic, row), printed in zip(
        heard[1:-1], csv.DictReader(io.StringIO(done.stdout)), strict=True
    ):
        assert (topic, row["status"]) == (f"lab/{printed['id']}", printed["status"])
        assert row["time"] == pytest.approx(float(printed["time"]))
    assert row["position"] == pytest.approx([float(printed[axis]) for axis in "xyz"], abs=1e-4)
    assert row["clock"]["offset_ps"] == int(printed["offset_ps"])
    stored = "".join(path.read_text() for path in (tmp_path / "run").iterdir())
    assert "s3cret" not in done.output + stored and "did not reach" not in done.output


def test_an_id_is_one_level_of_a_topic(broker):
    heard = broker.listen("lab/+")
    ranges = {"time": [0] * 3, "from": ["a/b+#%é"] * 3, "to": list("ABC"), "range": [5] * 3}
    assert syncloc.track(ranges, NODES, publish=f"{broker.url}/lab").rows == []
    topic, row = until(lambda: heard)[0]
    assert (topic, row["id"]) == ("lab/a%2Fb%2B%23%25é", "a/b+#%é")


def test_a_saved_file_needs_its_broker():
    with pytest.raises(syncloc.RunError, match="cannot reach the broker"):
        syncloc.track(f"{RADIOS}/ranges.csv", publish=f"mqtt://{HOST}:{free_port()}/lab")


@pytest.mark.slow
def test_while_the_broker_is_away_the_newest_rows_wait(broker, monkeypatch, caplog):
    monkeypatch.setattr(mqtt, "MAX_WAITING_ROWS", 10)
    monkeypatch.setattr("syncloc.inputs.streams.broker.RETRY_S", (3, 3))  # to subscribe first
    with publishing(f"{broker.url}/lab", "track") as publisher:
        publisher.start(live=True)
        broker.stop()
        until(lambda: "trying again" in caplog.text)
        for time_s in range(30):
            publisher.publish(row_at(time_s))
        broker.start()
        heard = broker.listen("lab/a")
        until(lambda: len(heard) == 10)
        assert publisher.close() == f"20 of 30 rows did not reach {broker.url}/lab"
    assert [row["time"] for _, row in heard] == list(range(20, 30))


def test_a_broker_that_stalls_holds_up_neither_rows_nor_the_end(broker, monkeypatch):
    monkeypatch.setattr(mqtt, "MAX_WAITING_ROWS", 10)
    monkeypatch.setattr(mqtt, "STALL_S", 0.1)
    with publishing(f"{broker.url}/lab", "track") as publisher:
        publisher.start(live=False)
        broker.process.send_signal(signal.SIGSTOP)
        for time_s in range(500):
            publisher.publish(row_at(time_s))
        assert publisher.close().startswith("500 of 500 rows")


@pytest.mark.slow
def test_the_last_will_tells_of_a_process_that_was_killed(broker):
    heard = broker.listen("lab/status/+")
    arguments = ["track", f"tcp://{HOST}:{free_port()}", f"--publish={broker.url}/lab"]
    with subprocess.Popen([sys.executable, "-m", "syncloc", *arguments]) as process:
        try:
            until(lambda: heard)
        finally:
            process.kill()
    until(lambda: len(heard) == 2)
    late = broker.listen("lab/status/+")
    assert [it for _, it in heard + until(lambda: late)] == [ONLINE, OFFLINE, OFFLINE]
