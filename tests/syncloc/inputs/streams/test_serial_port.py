"""Serial devices: the rules of waking in made-up time, and then on pseudo-terminals."""

import os
import random
import tty

import numpy as np
import pytest

import syncloc
from examples.radios import board
from syncloc.inputs.streams import dwm1001
from syncloc.inputs.streams.dwm1001 import ShellStarter
from tests.live import plugged, tracking, until

REPORT = board.report(board.tag_m(0), random.Random(1))
NODES = [dict(zip("xyz", place, strict=True), id=id_) for id_, place in board.ANCHORS.items()]
NODES.append({"id": "tag", "z": board.TAG_HEIGHT_M})


def shell_in(is_open=False, reporting=False, last=b""):
    shell = board.Shell()
    shell.is_open, shell.reporting, shell.last = is_open, reporting, last
    return shell


def converse(answer, speak, seconds):
    """Returns all that was written, and the times of the reports. A step is 10 ms."""
    starter, written, reports_s, said = ShellStarter(0.0), b"", [], b""
    for step in range(seconds * 100):
        said += speak(step)
        reports_s += [step / 100] * (REPORT in said)
        command = starter.step(said, step / 100)
        said = b"".join(answer(bytes([key]), step / 100) for key in command)
        written += command
    return written, reports_s


def woken(shell, seconds=60, period=10, in_range=lambda step: True):
    def speak(step):
        return REPORT * (shell.reporting and step % period == period - 1 and in_range(step))

    return converse(shell.type, speak, seconds)


@pytest.mark.parametrize("state", [(), (True,), (True, False, b"lec"), (True, False, b"si")])
def test_a_dwm1001_is_brought_to_report_from_any_state(state):
    written, reports_s = woken(shell_in(*state))
    assert written == b"\r\rlec\r"
    assert np.diff([0, *reports_s, 60]).max() < 2.5


def test_one_that_sleeps_gets_a_third_return():
    shell, keys = shell_in(), iter(range(99))
    written, reports_s = converse(
        lambda key, now_s: shell.type(key, now_s) if next(keys) else b"",
        lambda step: REPORT * shell.reporting,
        5,
    )
    assert written == b"\r\r\rlec\r" and reports_s


@pytest.mark.parametrize("period", [10, 100])
def test_one_that_reports_already_is_left_alone(period):
    assert woken(shell_in(True, True, b"lec"), period=period)[0] == b""


def test_one_that_reports_rarely_is_soon_on_for_good():
    _, reports_s = woken(shell_in(True, True, b"lec"), seconds=100, period=1000)
    assert [round(it) for it in reports_s] == list(range(20, 101, 10))


@pytest.mark.parametrize("state", [(), (True, True, b"lec")])
@pytest.mark.parametrize("back_s", [20, 33, 47])
def test_one_that_was_out_of_range_reports_as_soon_as_it_is_back(state, back_s):
    away = range(100 * bool(state), 100 * back_s)
    _, reports_s = woken(shell_in(*state), in_range=lambda step: step not in away)
    assert np.diff([back_s, *(it for it in reports_s if it > back_s), 60]).max() < 0.6


def test_one_that_is_reset_is_woken_again():
    shell = shell_in()

    def speak(step):
        if step == 1000:
            shell.__init__()
        return REPORT * shell.reporting

    written, reports_s = converse(shell.type, speak, 60)
    assert written == b"\r\rlec\r" * 2 and np.diff(reports_s).max() < 2 * dwm1001.RETRY_S


@pytest.mark.parametrize(
    ("greeting", "answer", "expected"),
    [(b"from: 7D Range: 2.50 m\n", b"", b""), (b"", b"error: no such command\r\n", b"\r\r\r")],
)
def test_another_device_never_gets_a_command(greeting, answer, expected):
    assert converse(lambda *_: answer, lambda step: greeting * (step == 50), 60)[0] == expected


def test_a_board_is_woken_and_found_again_after_it_was_unplugged(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(dwm1001, "LISTEN_S", 0.2)
    path = tmp_path / "board"
    first = plugged(path)
    first.__enter__()
    with tracking(path, NODES) as stream:
        until(lambda: len(stream.rows) > 2)
        with pytest.raises(syncloc.InputError, match="another program"):
            syncloc.track(path)
        first.__exit__(None, None, None)
        until(lambda: "the device has gone" in caplog.text)
        with plugged(path, shell_in(True, True)):
            before = len(stream.rows)
            until(lambda: len(stream.rows) > before + 2)
    assert "the device is back" in caplog.text
    assert stream.rows[2].position == pytest.approx(board.tag_m(1.2), abs=0.5)


def test_a_port_may_carry_csv():
    device, port = os.openpty()
    tty.setraw(port)
    with tracking(os.ttyname(port)) as stream:
        os.write(device, b"time,from,to,range\r\n" + b"1,t,A,5\r\n1,t,B,5\r\n1,t,C,5\r\n")
        until(lambda: stream.rows)
    os.close(device)
    os.close(port)
    assert stream.rows[0].position == pytest.approx([4, 3], abs=0.01)
