"""`syncloc track` as a command: its printed rows, its folder, and bad input."""

import csv
import io
import json
import math
import re
import signal
import subprocess
import sys
from bisect import bisect_right
from fractions import Fraction
from pathlib import Path
from statistics import median

import pytest
from typer.testing import CliRunner

import syncloc
from syncloc.cli import app
from syncloc.inputs.recordings.reader import Reader
from tests.recorded_rows import rows_read

ROOT = Path(__file__).parents[3]
EXAMPLE = ROOT / "examples" / "radios"
CART = [str(EXAMPLE / "ranges.csv"), "--nodes", str(EXAMPLE / "cart.csv")]
LES = "0A1F[0.00,0.00,2.20]=3.23 12C4[6.00,0.00,2.20]=4.74 0007[0.00,5.00,2.20]=3.53 le_us=2410\n"


def command(*arguments):
    done = CliRunner().invoke(app, [str(it) for it in arguments], catch_exceptions=False)
    assert done.exit_code == 0
    return done


def table(text):
    return list(csv.DictReader(io.StringIO(text)))


def rmse_m(rows, truth):
    """From the printed rows: every true position from 2 s in, against the last row before it."""
    times, squares = [Fraction(row["time"]) for row in rows], []
    for true in table(truth.read_text()):
        if Fraction(true["time"]) >= times[0] + Fraction("1.99"):
            row = rows[bisect_right(times, Fraction(true["time"])) - 1]
            squares.append(sum((float(row[axis]) - float(true[axis])) ** 2 for axis in "xy"))
    return math.sqrt(sum(squares) / len(squares))


def stamp_miss_ns(rows, exchanges):
    """Each poll's receive stamp, by the formula of docs/tracking.md from earlier printed rows."""
    latest, misses, rows = {}, [], rows[::-1]
    for poll in rows_read(Reader(exchanges, tick="dw1000")):
        while rows and Fraction(rows[-1]["time"]) * 10**12 < poll.time_ps:
            row = rows.pop()
            latest[row["id"]] = row
        ends = [latest.get(poll.sender), latest.get(poll.receiver)]
        if all(end and end["at_ps"] and end["x"] for end in ends):
            (at, offset, skew), (to_at, to_offset, to_skew) = (
                (int(end["at_ps"]), int(end["offset_ps"]), Fraction(end["skew_ppm"]) / 10**6)
                for end in ends
            )
            flight_m = math.dist(*([float(end[axis]) for axis in "xyz"] for end in ends))
            flight_m += sum(float(end["antenna_delay_m"]) for end in ends)
            arrival = at + (poll.stamps_ps[0] - offset - at) / (1 + skew)
            arrival += round(flight_m / 299_792_458e-12)
            stamp = arrival + to_offset + to_skew * (arrival - to_at)
            misses.append(float(abs(stamp - poll.stamps_ps[1])) / 1000)
    return median(misses)


@pytest.fixture
def live():
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    started = []

    def start(*arguments):
        line = ["env", "-u", "PYTHONUNBUFFERED", sys.executable, "-m", "syncloc", "track", "-"]
        started.append(subprocess.Popen([*line, *map(str, arguments)], text=True, **pipes))
        return started[-1]

    yield start
    for process in started:
        with process:
            process.kill()


def test_the_example_is_what_its_generator_writes(tmp_path):
    subprocess.run([sys.executable, EXAMPLE / "generate.py", tmp_path], check=True)
    written = {path.name: path.read_text() for path in tmp_path.iterdir()}
    assert written == {path.name: path.read_text() for path in EXAMPLE.glob("*.csv")}


def test_the_score_and_the_folder_agree_with_the_printed_rows(tmp_path):
    truth = EXAMPLE / "cart-truth.csv"
    done = command("track", *CART, "--truth", truth, "--out", tmp_path / "run")
    assert done.stdout.startswith("time,id,x,y,z,status,")
    assert (tmp_path / "run" / "rows.csv").read_text() == done.stdout
    assert [path.name for path in tmp_path.iterdir()] == ["run"]
    result = syncloc.open_run(tmp_path / "run")
    expected_m = rmse_m(table(done.stdout), truth)
    assert result.score.horizontal_rmse_m == pytest.approx(expected_m, abs=1e-4)
    assert f"{result.set_aside['outlying ranges']} outlying ranges" in done.stderr


def test_an_agent_that_is_never_located_still_counts():
    nodes = [{"id": "A", "x": 0, "y": 0}, {"id": "B", "x": 6, "y": 0}, {"id": "mute"}]
    ranges = [{"time": t, "from": "A", "to": "B", "range": 6} for t in range(4)]
    result = syncloc.track(ranges, nodes, truth=[{"time": 3, "id": "mute", "x": 3, "y": 4}])
    assert result.score.position_rmse_m == 4


def test_printed_clocks_predict_stamps_as_well_as_is_reported():
    path = EXAMPLE / "exchanges.csv"
    done = command("track", path, "--nodes", EXAMPLE / "room.csv", "--tick=dw1000", "--calibrate")
    reported_ns = float(re.search(r"median of (\S+) ns", done.stderr)[1])
    assert stamp_miss_ns(table(done.stdout), path) == pytest.approx(reported_ns, rel=0.03)
    assert reported_ns < 0.4


def test_tum():
    lines = command("track", *CART, "--tum", "cart").stdout.splitlines()
    assert len(lines) == 100
    assert all(re.fullmatch(r"(-?\d+\.\d+ ){4}0 0 0 1", line) for line in lines)
    with pytest.raises(syncloc.InputError, match="no node 'car'"):
        command("track", *CART, "--tum", "car")


def test_makerfabs_output_and_an_id_that_looks_like_a_formula(tmp_path):
    links = [{"A": id_, "R": "5.0"} for id_ in ("1782", "1783", "1784")]
    (tmp_path / "tcp").write_text(json.dumps({"links": links}) * 5 + '{"links":[]}')
    nodes = {"id": ["1782", "1783", "1784"], "x": [0, 6, 0], "y": [0, 0, 8]}
    rows = syncloc.track(tmp_path / "tcp", nodes).rows
    assert [row.time for row in rows] == [0, 1, 2, 3, 4]
    assert rows[-1].position == pytest.approx([3, 4], abs=0.02)
    ranges = [{"time": -1.5, "from": "=1,2", "to": "1782", "range": 5}]
    syncloc.track(ranges, nodes, csv=(text := io.StringIO()))
    assert text.getvalue().splitlines()[1].startswith('-1.5,"\'=1,2",')


def test_a_live_device_gets_each_row_at_once_and_ctrl_c_keeps_the_run(live, tmp_path):
    process = live("--out", tmp_path / "run")
    for count in range(3):
        print("dwm> " + LES, end="", file=process.stdin, flush=True)
        if not count:
            header = process.stdout.readline()
        (row,) = table(header + process.stdout.readline())
    assert [float(row[axis]) for axis in "xy"] == pytest.approx([2, 2.3], abs=0.1)
    process.send_signal(signal.SIGINT)
    assert process.wait(60) == 0
    assert "then stopped" in process.stderr.read()
    assert syncloc.open_run(tmp_path / "run").partial
    assert len(table((tmp_path / "run" / "rows.csv").read_text())) == 3


@pytest.mark.slow
def test_a_closed_pipe_ends_it_quietly(live):
    process = live()
    process.stdout.close()
    print(LES, end="", file=process.stdin, flush=True)
    assert process.wait(60) == 0
    assert not re.search("Error|Exception|Traceback", process.stderr.read())


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        ("from,to,range\na,b,1\n", {}, "no column time"),
        ("time,from,to,range\n", {}, "no usable measurements"),
        ("time,from,to,range\n0,a,a,1\n", {}, "1 from a node to itself"),
        ("time,from,to,range\n0,a,b,x\n", {}, "line 2: range"),
        ("time,from,to,range\n0,a,b,1\n", {"speed": 343}, "--speed does not apply"),
        ("time,from,to,range\n0,a,b,1\n", {"sigma": -1}, "sigma"),
    ],
)
def test_bad_input_names_its_cause(tmp_path, text, options, cause):
    (tmp_path / "in.csv").write_text(text)
    with pytest.raises(syncloc.InputError, match=cause):
        syncloc.track(tmp_path / "in.csv", **options)


@pytest.mark.parametrize(("step", "warns"), [(0.1 / 86_400, True), (0.1, False)])
def test_a_spreadsheets_days_get_a_warning(step, warns):
    rows = [{"time": 45_700.5 + n * step, "from": "a", "to": "b", "range": 1} for n in range(30)]
    assert any("days" in it for it in syncloc.track(rows).warnings) == warns


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "limit_m"), [("outdoor-los", 0.85), ("outdoor-nlos", 0.45), ("wifi-office", 3.0)]
)
def test_field_paths(field_data, name, limit_m):
    folder = field_data / name
    done = command("track", folder / "ranges.csv", "--nodes", folder / "nodes.csv")
    assert rmse_m(table(done.stdout), folder / "truth.csv") <= limit_m


@pytest.mark.slow
def test_field_clocks(field_data):
    path, nodes = (field_data / "lab-ticks" / name for name in ("exchanges.csv", "nodes.csv"))
    done = command("track", path, "--nodes", nodes, "--tick", "dw1000", "--calibrate")
    assert stamp_miss_ns(table(done.stdout), path) <= 0.7
