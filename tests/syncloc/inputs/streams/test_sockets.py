"""UDP and TCP, from the sender to `track`'s rows."""

import socket

import pytest

import syncloc
from syncloc.inputs.streams import sockets
from syncloc.inputs.streams import stream as stream_module
from tests.live import HOST, free_port, tracking, until

HEADER = "time,from,to,range"
LINKS = b'{"links":[{"A":"A","R":"5.0"},{"A":"B","R":"5.0"},{"A":"C","R":"5.0"}]}'


def round_at(time_s, id_="cart"):
    return "\n".join(f"{time_s},{id_},{anchor},5.0" for anchor in "ABC").encode()


def test_the_last_datagram_gives_its_row_without_waiting_for_another():
    port = free_port(socket.SOCK_DGRAM)
    with tracking(f"udp://{HOST}:{port}", header=HEADER) as stream:
        for count in (1, 2):
            with socket.socket(type=socket.SOCK_DGRAM) as sender:
                sender.sendto(round_at(count), (HOST, port))
            until(lambda count=count: len(stream.rows) == count)
    assert [(row.time, row.status) for row in stream.rows] == [(1, "located"), (2, "located")]
    assert stream.rows[-1].position == pytest.approx([4, 3], abs=0.01)


def test_silence_gives_one_row_lost_and_tracking_goes_on_after_it(monkeypatch):
    monkeypatch.setattr("syncloc.tracking.windows.LOST_S", 0.2)
    port = free_port(socket.SOCK_DGRAM)
    with tracking(f"udp://{HOST}:{port}", header="from,to,range") as stream:
        for count in (2, 4):
            with socket.socket(type=socket.SOCK_DGRAM) as sender:
                sender.sendto(b"cart,A,5\ncart,B,5\ncart,C,5", (HOST, port))
            until(lambda count=count: len(stream.rows) == count)
    assert [row.status for row in stream.rows] == ["located", "lost"] * 2
    assert stream.rows[2].time > stream.rows[1].time + 0.2


def test_a_warning_is_told_while_the_input_goes_on(caplog):
    port = free_port()
    with tracking(f"tcp://{HOST}:{port}"), socket.create_connection((HOST, port)) as sender:
        sender.sendall(b"time,to,range,who\n1,A,5,cart\n")
        until(lambda: "no column from" in caplog.text)


def test_tcp_senders_come_and_go(monkeypatch):
    monkeypatch.setattr(sockets, "MAX_CONNECTIONS", 2)
    port = free_port()
    with tracking(f"tcp://{HOST}:{port}") as stream, socket.create_connection((HOST, port)) as idle:
        idle.sendall(HEADER.encode() + b"\n" + round_at(0, "idle") + b"\n")
        until(lambda: stream.rows)
        with socket.create_connection((HOST, port)), socket.create_connection((HOST, port)) as last:
            assert idle.recv(1) == b""
            last.sendall(round_at(1))
        until(lambda: stream.rows[-1].id == "cart" and stream.rows[-1].status == "located")
    assert not stream.result.set_aside


def test_tags_that_print_no_id_are_told_apart_by_their_hosts():
    port = free_port()
    with tracking(f"tcp://{HOST}:{port}") as stream:
        for count, host in enumerate([HOST, "127.0.0.2", HOST], 1):
            with socket.create_connection((HOST, port), source_address=(host, 0)) as sender:
                sender.sendall(LINKS)
                until(lambda count=count: len(stream.rows) == count)
    assert [row.id for row in stream.rows] == ["tag", "tag@127.0.0.2", "tag"]


def test_silence_and_lines_without_a_header_each_get_a_hint(monkeypatch, caplog):
    monkeypatch.setattr(stream_module, "SILENT_S", 0.2)
    port = free_port()
    with (
        tracking(f"tcp://{HOST}:{port}") as stream,
        socket.create_connection((HOST, port)) as sender,
    ):
        until(lambda: f"does the device send to port {port}" in caplog.text)
        sender.sendall(b"1,cart,A,5.0\n" * 1000)
        until(lambda: "'1,cart,A,5.0'" in caplog.text and "--header" in caplog.text)
        sender.sendall(HEADER.encode() + b"\n" + round_at(2) + b"\n")
        until(lambda: stream.rows)
    assert stream.result.set_aside == {"before the header": 1000}
    assert "measurements are arriving" in caplog.text
    assert stream.rows[0].status == "located"


def test_a_port_that_is_taken_is_an_error():
    with (
        socket.create_server((HOST, 0)) as taken,
        pytest.raises(syncloc.InputError, match="in use"),
    ):
        syncloc.track(f"tcp://{HOST}:{taken.getsockname()[1]}")
