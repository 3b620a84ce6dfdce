"""Nodes that are started by hand: restarts, a dead coordinator, strangers and bad frames."""

import math
import socket
import threading
from collections import Counter
from dataclasses import replace

import msgpack
import pytest

import syncloc
from coordinator.engines.processes import roster
from protocol.datagrams import AIR_KEY_BYTES, MAX_DATAGRAM_BYTES, TRAILER_BYTES, Sealer
from protocol.frames import (
    FIRST_MESSAGE,
    TAG_BYTES,
    WIRE_VERSION,
    Frame,
    decode_fragment,
    decode_parts,
    encode,
)
from protocol.keys import read_keys, write_key, write_keys

PAIR = {"network.anchors_m": [[0, 0]], "network.agents": 1}
TRIANGLE = {"network.anchors_m": [[0, 0], [20, 0], [10, 20]], "network.agents": 1}


def test_a_restarted_node_rejoins(rig):
    nodes = {id_: rig.node(id_) for id_ in ("A1", "A2", "A3", "a1")}
    first = nodes["a1"]

    def restart(progress):
        if nodes["a1"] is first:
            first.kill()
            nodes["a1"] = rig.node("a1")

    overrides = TRIANGLE | {"run.round_s": 0.05, "run.rounds": 1000, "run.deadline_s": 1}
    result = rig.coordinate(overrides, restart)
    agent = result.nodes[-1]
    assert agent.status == "located" and math.dist(agent.position, agent.true_position) < 0.5
    assert result.traffic.air_bytes_by_kind["retries"] > 0  # it had to measure its links again
    assert [node.wait(60) for node in nodes.values()] == [0] * 4


def test_nodes_finish_their_rounds_and_exit_without_the_coordinator(rig):
    coordinator = rig.coordinator(PAIR | {"run.round_s": 0.04})
    assert "waiting" in coordinator.stderr.readline()
    with Relay(rig) as relay:
        nodes = [rig.node("A1", "--timeout=2"), rig.node("a1", "--timeout=2", *relay.options)]
        assert "round" in coordinator.stderr.readline()
        coordinator.kill()
        errors = [node.communicate(timeout=60)[1] for node in nodes]
    assert [node.returncode for node in nodes] == [1, 1]
    assert all("no word from the coordinator" in text for text in errors)
    assert relay.frames[-1].sequence > 30


def test_only_a_node_with_the_key_is_let_in(rig, tmp_path):
    write_keys(tmp_path / "other")
    # This one knows the coordinator's public key, so only the authenticator can stop it.
    ours, other = (read_keys(path, "node") for path in (rig.keys, tmp_path / "other"))
    write_key(tmp_path / "half.key", replace(ours, secret=other.secret))
    strangers, members = [], []

    def admit_in_turn():
        common = ["node", "--id=a1", f"--coordinator={rig.address}", "--timeout=1"]
        for key in ([], [f"--keys={tmp_path / 'other'}"], [f"--keys={tmp_path / 'half.key'}"]):
            strangers.append(rig.start(*common, *key))
        for stranger in strangers:
            stranger.wait(60)
        members.append(rig.node("a1"))

    members.append(rig.node("A1"))
    thread = threading.Thread(target=admit_in_turn)
    thread.start()
    result = rig.coordinate(PAIR)
    thread.join()
    assert [node.wait(60) for node in strangers + members] == [1, 1, 1, 0, 0]
    assert result.traffic.rejected["control stranger"] >= 1
    said = [node.stderr.read() for node in strangers + members]
    assert all("keygen" in text for text in said[:3])
    assert not any(key in "".join(said) + result.to_json() for key in (ours.secret, other.secret))


def test_bad_frames_are_counted_by_reason_and_change_no_estimate(rig, monkeypatch):
    key = bytes(range(AIR_KEY_BYTES))
    monkeypatch.setattr(roster.secrets, "token_bytes", lambda _: key)
    sent = Counter()

    def among_bad_ones(datagram, frame):
        if frame.sequence > 8:
            return [datagram]
        trailer = datagram[-TAG_BYTES - TRAILER_BYTES : -TAG_BYTES]
        fields = msgpack.unpackb(encode(frame)[0])
        bad = {
            "forged": Sealer(bytes(AIR_KEY_BYTES)).seal(datagram[:-TAG_BYTES]),
            "truncated": datagram[:TAG_BYTES],
            "oversized": Sealer(key).seal(bytes(MAX_DATAGRAM_BYTES)),
            "version": Sealer(key).seal(msgpack.packb([WIRE_VERSION + 1, *fields[1:]]) + trailer),
        }
        if message := frame.parts.get(FIRST_MESSAGE):
            nans = replace(frame, parts={FIRST_MESSAGE: b"\xff" * len(message)})
            bad["non-finite"] = Sealer(key).seal(encode(nans)[0] + trailer)
        sent.update([*bad, "replayed"])
        return [*bad.values(), datagram, datagram]

    # A scheduled fault that does nothing keeps the run going until every bad frame has been read.
    overrides = TRIANGLE | {"faults": [{"kind": "loss", "probability": 0, "until": 10}]}
    with Relay(rig, among_bad_ones) as relay:
        for id_ in ("A1", "A2", "A3"):
            rig.node(id_)
        rig.node("a1", *relay.options)
        result = rig.coordinate(overrides)
    clean = syncloc.run(rig.scenario, overrides=overrides, engine="simulation")
    assert len(sent) == 6 and result.traffic.rejected == sent
    assert result.nodes[-1].position == pytest.approx(clean.nodes[-1].position, abs=1e-6)
    assert result.traffic.air_bytes == clean.traffic.air_bytes


class Relay:
    """The address that one node advertises. Its neighbours' frames pass through `change`."""

    def __init__(self, rig, change=lambda datagram, frame: [datagram]):
        self.frames, self._change = [], change
        self._socket = socket.socket(type=socket.SOCK_DGRAM)
        self._socket.bind(("127.0.0.1", 0))
        self._node = ("127.0.0.1", rig.free_port(socket.SOCK_DGRAM))
        self._thread = threading.Thread(target=self._forward)
        self.options = [
            f"--bind=127.0.0.1:{self._node[1]}",
            f"--advertise=127.0.0.1:{self._socket.getsockname()[1]}",
        ]

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._socket.sendto(b"", self._socket.getsockname())
        self._thread.join()
        self._socket.close()

    def _forward(self):
        while datagram := self._socket.recv(MAX_DATAGRAM_BYTES):
            fragment = decode_fragment(datagram[: -TAG_BYTES - TRAILER_BYTES])
            self.frames.append(Frame(*fragment[:3], decode_parts(fragment.chunk)))
            for data in self._change(datagram, self.frames[-1]):
                self._socket.sendto(data, self._node)
