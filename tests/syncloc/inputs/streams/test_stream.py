"""The queue, and the lines of several senders."""

import json
import threading

import pytest
from hypothesis import given
from hypothesis import strategies as st

import syncloc
from syncloc.inputs.recordings.reader import Reader
from syncloc.inputs.streams import senders as senders_module
from syncloc.inputs.streams import stream as stream_module
from syncloc.inputs.streams.opening import is_stream
from syncloc.inputs.streams.senders import OTHER_HEADER, Senders
from syncloc.inputs.streams.stream import OVERFLOW, Stream
from tests.live import NODES
from tests.recorded_rows import rows_read

HEADER = b"time,from,to,range\n"


def read(*sent, header=None):
    """`sent` are pairs of a sender and its bytes, or None where it goes away."""
    stream = Stream("test")
    senders = Senders(stream, header, {})
    for key, data in sent:
        senders.forget(key) if data is None else senders.receive(key, data)
    stream.close()
    rows = rows_read(Reader(stream, NODES, streaming=True))
    return [row[2:5] for row in rows], stream.notes.set_aside


@given(st.lists(st.tuples(st.booleans(), st.integers(1, 30)), max_size=40))
def test_lines_of_two_senders_never_mix_however_they_are_cut(turns):
    texts = ["time,from,to,range\r\n", "Range;To;Time;From\n"]
    texts[0] += "".join(f"{k},å,A,{k}.5\r\n" for k in range(5))
    texts[1] += "".join(f"{k},25;B;{k};u\n" for k in range(5))
    left, sent = [text.encode() for text in texts], []
    for key, size in [*turns, (0, 999), (1, 999)]:
        sent.append((key, left[key][:size]))
        left[key] = left[key][size:]
    rows, set_aside = read(*sent)
    expected = [("u", "B", k + 0.25) for k in range(5)] + [("å", "A", k + 0.5) for k in range(5)]
    assert (sorted(rows), set_aside) == (expected, {})


def test_a_sender_that_comes_back_needs_no_header_and_its_cut_line_is_dropped():
    sent = [HEADER + b"1,t,A,2.5\n2,t,A,1", None, b"3,t,A,3.5\n", None, HEADER + b"4,t,A,4.5\n"]
    rows, set_aside = read(*((0, data) for data in sent))
    assert ([row[2] for row in rows], set_aside) == ([2.5, 3.5, 4.5], {"unreadable": 1})


def test_rows_in_another_unit_are_set_aside_with_a_hint(caplog):
    other = b"time,from,to,range_mm\n1,u,A,2500\n"
    rows, set_aside = read((0, other), (1, b"2,t,A,2.5\n"), header=HEADER.decode().strip())
    assert (rows, set_aside) == ([("t", "A", 2.5)], {OTHER_HEADER: 1})
    assert "range_mm" in caplog.text


def test_a_later_header_that_cannot_be_read_costs_only_its_senders_rows():
    bad = b"time,from,to,range (parsec)\n1,u,A,1e-16\n"
    rows = read((0, HEADER), (1, bad), (0, b"2,t,A,2.5\n"))
    assert rows == ([("t", "A", 2.5)], {OTHER_HEADER: 1})


def test_columns_of_anchors_are_put_in_one_order_too():
    rows, _ = read((0, b"time,A,B\n1,1.5,2.5\n"), (1, b"time,B,A\n2,2.5,1.5\n"))
    assert rows == [("tag", "A", 1.5), ("tag", "B", 2.5)] * 2


def test_a_message_may_spread_its_json_over_lines():
    stream = Stream("test")
    row = {"time": 1, "from": "t", "to": "A", "range": 2.5}
    Senders(stream, None, {}).receive_message(0, json.dumps(row, indent=2).encode(), "tag")
    stream.close()
    assert [it[2:5] for it in rows_read(Reader(stream, streaming=True))] == [("t", "A", 2.5)]


def test_a_sender_may_write_utf_16():
    assert read((0, "range,time,from,to\r\n2.5,1,å,A\r\n".encode("utf-16")))[0] == [("å", "A", 2.5)]


def test_a_stream_that_ends_without_a_header_says_so():
    with pytest.raises(syncloc.InputError, match="ended with no header"):
        read((0, b"time,from,to\n1,t,A\n"))


def test_chatter_is_not_taken_for_a_header():
    chatter = b"ranging from tag to anchor\nid,name,rssi\ntime to start now\n"
    assert read((0, chatter + HEADER + b"1,t,A,2.5\n"))[0] == [("t", "A", 2.5)]


def test_an_endless_line_and_a_crowd_of_senders_take_bounded_memory():
    stream = Stream("test")
    senders = Senders(stream, None, {})
    for _ in range(50):
        assert senders.lines(0, b"x" * 60_000) == []
    assert len(senders._senders[0].splitter.rest) < 200_000
    assert senders.lines(0, b"\n1,t,A,2\n") == ["1,t,A,2"]
    for key in range(1000):
        senders.lines(key, b"1,a")
    assert stream.notes.set_aside == {"unreadable": 1 + 1000 - senders_module.MAX_SENDERS}


@pytest.mark.parametrize("block", [False, True])
def test_a_full_queue_drops_its_oldest_lines_or_holds_up_the_sender(monkeypatch, block):
    monkeypatch.setattr(stream_module, "MAX_QUEUED_BYTES", 10 * 67)
    stream, lines = Stream("test"), [str(k) for k in range(100, 200)]

    def send():
        for line in lines:
            stream.put([line], block=block)
        stream.close()

    sending = threading.Thread(target=send)
    sending.start()
    sending.join(0.05 if block else None)
    taken = [line for batch in stream.batches() for line in batch]
    assert taken == (lines if block else lines[-10:])
    assert stream.notes.set_aside[OVERFLOW] == len(lines) - len(taken)


@pytest.mark.parametrize("name", ["COM3", "/dev/ttyACM7", "/dev/serial/by-id/usb-x", "udp://:1"])
def test_ports_and_addresses_are_streams(name):
    assert is_stream(name)


@pytest.mark.parametrize(
    "name", ["-", "/dev/stdin", "/dev/tty", "/dev/null", "C://a.csv", "com.csv"]
)
def test_files_and_pipes_are_not(name):
    assert not is_stream(name)


@pytest.mark.parametrize(
    ("source", "options", "cause"),
    [
        ("udp://127.0.0.1", {}, "needs a port"),
        ("ftp://ada:hunter2@127.0.0.1/x", {}, "a live input is a serial port"),
        ("mqtt://ada:hunter2@127.0.0.1/x", {}, "SYNCLOC_MQTT_PASSWORD"),
        ("mqtt://ada:hun/ter2@127.0.0.1/x", {}, "SYNCLOC_MQTT_PASSWORD"),
        ("mqtt://127.0.0.1", {}, "needs a topic"),
        ("mqtt://127.0.0.1/a#", {}, "one whole level"),
        ("tcp://127.0.0.1:1", {"baud": 9600}, "only to a serial port"),
        ("tcp://127.0.0.1:1", {"header": "from,to"}, "lacks columns"),
        ("ranges.csv", {"header": "from,to,range"}, "header: applies only"),
        ("ranges.csv", {"publish": "mqtt://127.0.0.1/a/#"}, "topic with + or #"),
        ("ranges.csv", {"publish": "127.0.0.1"}, "a broker is given as"),
        ("/dev/serial/by-id/none", {}, "no such serial port"),
        ("/dev/serial/by-id/none", {"baud": 0}, "baud: must be"),
    ],
)
def test_a_bad_address_names_its_cause_and_no_password(source, options, cause):
    with pytest.raises(syncloc.InputError) as error:
        syncloc.track(source, **options)
    assert cause in str(error.value) and "ter2" not in str(error.value)


def test_solve_says_that_it_takes_no_stream():
    with pytest.raises(syncloc.InputError, match="`syncloc track` reads ports"):
        syncloc.solve("udp://127.0.0.1:1")
