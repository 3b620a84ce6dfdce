"""Shared by tests of live inputs and outputs: ports, a broker, a board, and a running `track`."""

import contextlib
import json
import os
import shutil
import socket
import subprocess
import threading
import time

import pytest
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from examples.radios import board
from syncloc.inputs.recordings.options import Options
from syncloc.inputs.streams.opening import opened
from syncloc.tracking.follow import follow

HOST = "127.0.0.1"
PATIENCE_S = 120  # only a failing test waits so long
USER, PASSWORD = "ada", "s3cret/pass@word"
NODES = {"id": list("ABC"), "x": [0, 8, 0], "y": [0, 0, 6]}  # each is 5 m from (4, 3)


def until(condition, every_s=0.01):
    give_up_s = time.monotonic() + PATIENCE_S
    while not (found := condition()):
        assert time.monotonic() < give_up_s
        time.sleep(every_s)
    return found


def free_port(kind=socket.SOCK_STREAM):
    with socket.socket(type=kind) as probe:
        probe.bind((HOST, 0))
        return probe.getsockname()[1]


@contextlib.contextmanager
def tracking(source, nodes=NODES, header=None):
    """`track` in a thread. Gives its stream, which gains `rows`, and `result` at the end."""
    with opened(source, None, header, {}) as stream:
        stream.rows = []

        def run():
            options = Options(sigma=0.05)
            stream.result = follow(stream, nodes, None, options, None, stream.rows.append, None)

        thread = threading.Thread(target=run, daemon=True)
        thread.start()
        yield stream
    thread.join(PATIENCE_S)


@contextlib.contextmanager
def plugged(path, shell=None):
    shell, unplugged = shell or board.Shell(), threading.Event()
    thread = threading.Thread(target=board.play, args=(path, shell, lambda: not unplugged.is_set()))
    thread.start()
    try:
        until(path.exists)
        yield shell
    finally:
        unplugged.set()
        thread.join()


class Mosquitto:
    """On loopback. `port` is open to all, and `guarded_port` needs TLS and the password."""

    def __init__(self, folder):
        self._program = shutil.which("mosquitto", path=os.environ["PATH"] + ":/usr/sbin")
        if not self._program:
            pytest.skip("mosquitto is not installed")
        self.port, self.guarded_port, self._clients = free_port(), free_port(), []
        self.url = f"mqtt://{HOST}:{self.port}"
        self.certificate, key, users = folder / "broker.pem", folder / "key.pem", folder / "users"
        request = "req -x509 -nodes -days 2 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -subj /CN=t"
        names = ["-addext", f"subjectAltName=IP:{HOST}", "-keyout", key, "-out", self.certificate]
        subprocess.run(["openssl", *request.split(), *names], check=True, capture_output=True)
        subprocess.run(["mosquitto_passwd", "-c", "-b", users, USER, PASSWORD], check=True)
        lines = ["per_listener_settings true", "max_queued_messages 0", "set_tcp_nodelay true"]
        lines += ["user root"] * (os.getuid() == 0)  # or it could not read this folder
        lines += [f"listener {self.port} {HOST}", "allow_anonymous true"]
        lines += [f"listener {self.guarded_port} {HOST}", f"password_file {users}"]
        lines += [f"certfile {self.certificate}", f"keyfile {key}"]
        self._configuration = folder / "mosquitto.conf"
        self._configuration.write_text("\n".join(lines) + "\n")

    def start(self):
        command = [self._program, "-c", self._configuration]
        self.process = subprocess.Popen(command, stderr=subprocess.DEVNULL)

        def answers():
            assert self.process.poll() is None
            with socket.socket() as probe:
                return probe.connect_ex((HOST, self.guarded_port)) == 0

        until(answers)

    def stop(self):
        for client in self._clients:
            client.disconnect()
        self._clients.clear()
        self.process.kill()
        self.process.wait()

    def client(self):
        client = Client(CallbackAPIVersion.VERSION2)
        client.connect(HOST, self.port)
        client.loop_start()
        self._clients.append(client)
        return client

    def listen(self, topic):
        """A list that gains each message's topic and JSON."""
        heard, client, subscribed = [], self.client(), threading.Event()
        client.on_message = lambda _, __, it: heard.append((it.topic, json.loads(it.payload)))
        client.on_subscribe = lambda *_: subscribed.set()
        client.subscribe(topic)
        assert subscribed.wait(PATIENCE_S)
        return heard
