"""`syncloc node --source`, as users start it."""

import csv
import json
import math
import signal
import socket
import subprocess
import sys
import threading
import urllib.request
from pathlib import Path

import pytest
import typer
from typer.testing import CliRunner

import syncloc
from examples.radios import board, fleet
from protocol.keys import write_keys
from syncloc.cli import app
from tests.live import HOST, free_port, plugged, until

RADIOS = Path(fleet.__file__).parent


class Node:
    """A process, and the radio that feeds it if it has an `ahead_s` for that radio's clock."""

    def __init__(self, id_, *arguments, ahead_s=None):
        self.rows, self._radio = [], None
        if ahead_s is not None:
            command = [sys.executable, RADIOS / "fleet.py", id_, str(ahead_s)]
            self._radio = subprocess.Popen(command, stdout=subprocess.PIPE)
        self.process = subprocess.Popen(
            [sys.executable, "-m", "syncloc", "node", f"--id={id_}", *arguments],
            stdin=self._radio and self._radio.stdout,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )
        rows = csv.DictReader(self.process.stdout)
        threading.Thread(target=self.rows.extend, args=[rows], daemon=True).start()

    def stop(self, how=signal.SIGKILL):
        """Returns what it said on standard error."""
        self.process.send_signal(how)
        if self._radio:
            self._radio.kill()
            self._radio.wait()
        said = self.process.stderr.read()
        self.process.wait()
        return said

    def has_been(self, status, rows):
        return [row["status"] for row in self.rows[-rows:]] == [status] * rows


@pytest.fixture
def start():
    nodes = []
    yield lambda *arguments, **options: nodes.append(Node(*arguments, **options)) or nodes[-1]
    for node in nodes:
        print(node.stop())


def test_it_takes_every_option_of_track_that_a_live_input_can():
    commands = typer.main.get_command(app).commands
    track, node = ({it.name for it in commands[name].params} for name in ("track", "node"))
    assert track - node == {"file", "smooth"}


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("", "give --source"),
        ("--coordinator=127.0.0.1 --source=-", "--source is for a node without --coordinator"),
        ("--source=- --timeout=3", "--timeout is for a node with --coordinator"),
        (f"--source={RADIOS}/ranges.csv", "is not live"),
        ("--source=- --bind=0.0.0.0", "beyond loopback"),
        ("--source=- --keys=nowhere", "keygen"),
    ],
)
def test_bad_options_name_their_cause(arguments, cause):
    with pytest.raises(syncloc.InputError, match=cause):
        CliRunner().invoke(app, ["node", "--id=cart", *arguments.split()], catch_exceptions=False)


@pytest.mark.slow
@pytest.mark.parametrize("meeting", ["peers", "group"])
def test_a_node_with_one_anchor_is_located_through_two_peers_and_survives_a_restart(
    start, tmp_path, meeting
):
    write_keys(tmp_path)
    binds = {id_: f"{HOST}:{free_port(socket.SOCK_DGRAM)}" for id_ in fleet.HEARS}
    others = ",".join(binds.values())
    if meeting == "group":
        others = f"239.255.74.48:{free_port(socket.SOCK_DGRAM)}"
    common = ["--source=-", f"--nodes={RADIOS}/floor.csv", f"--keys={tmp_path}"]

    def vehicle(id_, ahead_s):
        return start(id_, *common, f"--bind={binds[id_]}", f"--{meeting}={others}", ahead_s=ahead_s)

    def await_rows(more):
        count = len(cart.rows)
        until(lambda: len(cart.rows) > count + more)

    def rmse_m():
        until(lambda: cart.has_been("located", 50))
        rows = cart.rows[-40:]
        true_m = [fleet.place_m("cart", float(row["time"])) for row in rows]
        found_m = [(float(row["x"]), float(row["y"])) for row in rows]
        return math.hypot(*map(math.dist, true_m, found_m)) / len(rows) ** 0.5

    cart, forklift, robot = map(vehicle, ["cart", "forklift", "robot"], [0, -86_400, 3600])
    before_m = rmse_m()
    robot.stop()
    await_rows(40)  # until its last belief has expired
    robot = vehicle("robot", 7)
    until(lambda: robot.has_been("located", 10))
    forklift.stop()  # now the cart stays located only if it hears the new robot
    await_rows(80)
    after_m = rmse_m()
    print(f"RMSE {before_m:.3f} m before the restart, and {after_m:.3f} m after it")
    assert max(before_m, after_m) < 0.2
    assert {row["id"] for row in cart.rows} == {"cart"}
    assert "s of cart" in cart.stop(signal.SIGTERM) and cart.process.returncode == 0


@pytest.mark.slow
def test_a_board_becomes_the_node_on_the_map_and_at_the_broker(start, tmp_path, broker):
    lines = [f"{id_},{x},{y},{z}" for id_, (x, y, z) in board.ANCHORS.items()]
    (tmp_path / "nodes.csv").write_text("\n".join(["id,x,y,z", *lines, "cart,,,1"]))
    heard, port = broker.listen("lab/#"), free_port()
    files = [f"--source={tmp_path}/board", f"--nodes={tmp_path}/nodes.csv", f"--out={tmp_path}/run"]
    with plugged(tmp_path / "board"):
        node = start("cart", *files, f"--publish={broker.url}/lab", f"--live={port}")
        until(lambda: node.has_been("located", 5))
        with urllib.request.urlopen(f"http://{HOST}:{port}/api/state") as answer:
            shown = {it["id"]: it["status"] for it in json.load(answer)["nodes"]}
        node.stop(signal.SIGINT)
    assert shown == dict.fromkeys([*board.ANCHORS, "cart"], "located")
    until(lambda: heard[-1] == ("lab/status/cart", {"format": 1, "status": "offline"}))
    assert {topic for topic, _ in heard} == {"lab/status/cart", "lab/cart"}
    assert syncloc.open_run(tmp_path / "run").name == "cart"
