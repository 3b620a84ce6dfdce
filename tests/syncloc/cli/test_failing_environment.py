"""The command, in a process of its own, where the disk, the terminal or the locale fail it."""

import json
import os
import pty
import resource
import signal
import subprocess
import sys
import time
import tomllib
from pathlib import Path

import pytest

import syncloc

slow = pytest.mark.slow
EXAMPLE = Path(__file__).parents[3] / "examples" / "radios"
CART = EXAMPLE / "ranges.csv", "--nodes", EXAMPLE / "cart.csv"
SMALL = "run", "small", "--engine=simulation"
SYNCLOC = sys.executable, "-m", "syncloc"
C_LOCALE = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
ANSI = {"PYTHONIOENCODING": "cp1252"}  # as Windows redirects
ID = "σé東"
LES = b"0A1F[0.00,0.00,2.20]=3.23 12C4[6.00,0.00,2.20]=4.74 0007[0.00,5.00,2.20]=3.53 le_us=2410\n"


def call(*arguments, env=None, limits=None, **options):
    def restrict():
        for kind, pair in (limits or {}).items():
            resource.setrlimit(kind, pair)

    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | options
    environment = os.environ | (env or {})
    done = subprocess.run(
        [*SYNCLOC, *arguments], env=environment, preexec_fn=restrict, timeout=300, **options
    )
    assert b"TRACEBACK" not in (done.stderr or b"").upper()
    return done


@pytest.fixture
def disk(tmp_path):
    """Mounts a file system of so many kB."""
    (path := tmp_path / "disk").mkdir()

    def mount(size_kb):
        command = ["mount", "-t", "tmpfs", "-o", f"size={size_kb}k", "tmpfs", path]
        if subprocess.run(command, capture_output=True).returncode:
            pytest.skip("mounting needs root")
        return path

    yield mount
    if path.is_mount():
        subprocess.run(["umount", path], check=True)


@slow
@pytest.mark.parametrize("command", [SMALL, ("track", *CART)])
def test_an_empty_mount_point_takes_a_run(disk, command):
    done = call(*command, "--json", "--out", path := disk(5000))
    assert done.returncode == 0 and (path / "report.html").exists()
    assert json.loads(syncloc.open_run(path).to_json()) == json.loads(done.stdout)


@slow
@pytest.mark.parametrize("size_kb", [4, 40])
@pytest.mark.parametrize("command", [SMALL, (*SMALL, "--duration=3"), ("track", *CART)])
def test_a_full_disk_keeps_what_fits_and_the_result_is_printed(disk, command, size_kb):
    done = call(*command, "--json", "--out", out := disk(size_kb) / "run")
    result = json.loads(done.stdout)
    assert done.returncode == 1 and result["nodes"] and not result["partial"]
    assert b"No space left on device" in done.stderr and b"report.html" in done.stderr
    assert list(out.iterdir()) and not list(out.glob("*.new"))
    assert size_kb < 40 or syncloc.open_run(out).nodes


@slow
@pytest.mark.parametrize("command", [SMALL, ("track", *CART)])
def test_a_run_is_stored_though_its_output_fails(tmp_path, command):
    with open("/dev/full", "w") as full:
        done = call(*command, "--out", tmp_path / "first", stdout=full)
        assert done.returncode == 1 and b"standard output: No space" in done.stderr
        assert b"located" in done.stderr and not syncloc.open_run(tmp_path / "first").partial
        done = call(*command, stderr=full)
        assert done.returncode == 0 and b"located" in done.stdout


@pytest.fixture
def tracking(tmp_path):
    """Starts `track --out` on a pipe, and returns once rows are stored."""
    processes, rows = [], tmp_path / "run" / "rows.csv"

    def start(output=subprocess.DEVNULL, **options):
        command = [*SYNCLOC, "track", "-", "--out", rows.parent]
        process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=output, stderr=output, bufsize=0, **options
        )
        processes.append(process)
        give_up_s = time.monotonic() + 120
        while not rows.exists() or rows.read_text().count("\n") < 3:
            assert time.monotonic() < give_up_s and process.poll() is None
            process.stdin.write(LES)
            time.sleep(0.1)
        return process, rows

    yield start
    for process in processes:
        with process:
            process.kill()


def on_a_closed_terminal(start, on_hangup):
    ours, theirs = pty.openpty()
    started = start(theirs, preexec_fn=lambda: signal.signal(signal.SIGHUP, on_hangup))
    os.close(ours)
    os.close(theirs)
    return started


@slow
def test_a_closed_terminal_ends_tracking_with_its_run_stored(tracking):
    process, rows = on_a_closed_terminal(tracking, signal.SIG_DFL)
    while not (rows.parent / "report.html").exists() and process.poll() is None:
        process.send_signal(signal.SIGHUP)  # the shell repeats the terminal's
        time.sleep(0.05)
    assert process.wait(60) >= 0 and syncloc.open_run(rows.parent).partial


@slow
def test_under_nohup_tracking_outlives_its_terminal(tracking):
    process, rows = on_a_closed_terminal(tracking, signal.SIG_IGN)
    process.send_signal(signal.SIGHUP)
    before = rows.read_text().count("\n")
    process.communicate(LES * 20, timeout=120)
    assert rows.read_text().count("\n") > before and not syncloc.open_run(rows.parent).partial


@slow
def test_the_rows_of_a_killed_run_are_in_sight(tracking, tmp_path):
    process, rows = tracking()
    process.kill()
    process.wait()
    assert rows.read_text().startswith("time,id,x") and rows.read_text().endswith("\n")
    assert not list(tmp_path.rglob(".*"))


@pytest.mark.parametrize("env", [C_LOCALE, ANSI])
def test_a_printed_scenario_is_utf_8(env):
    assert (
        "20 × 20"
        in tomllib.loads(call("scenarios", "small", env=env).stdout.decode())["description"]
    )


@slow
@pytest.mark.parametrize("env", [C_LOCALE, ANSI])
def test_data_is_utf_8_and_tables_degrade(tmp_path, env):
    ranges, nodes = tmp_path / "ranges.csv", tmp_path / "nodes.csv"
    rows = "".join(f"0,{ID},{anchor},5\n" for anchor in "ABC")
    ranges.write_text(f"time,from,to,range\n{rows}", "utf-8")
    nodes.write_text("id,x,y\nA,0,0\nB,8,0\nC,0,6\n")
    files = ranges, "--nodes", nodes
    table = call("solve", *files, env=env)
    assert table.returncode == 0 and b"sigma" in table.stdout and rb"\u6771" in table.stdout
    assert call("algorithms", env=env).returncode == 0
    assert f",{ID}," in call("track", *files, env=env).stdout.decode()
    done = call("solve", *files, "--json", "--engine=processes", env=env)
    assert json.loads(done.stdout.decode())["nodes"][-1]["id"] == ID


@slow
@pytest.mark.parametrize(("name", "env"), [(ID.encode(), C_LOCALE), (b"\xe9", {})])
def test_a_files_name_may_be_foreign_to_the_locale(tmp_path, name, env):
    (path := tmp_path / os.fsdecode(name + b".csv")).write_bytes(CART[0].read_bytes())
    out = tmp_path / os.fsdecode(name)
    for command in ("solve", "track"):
        done = call(command, path, *CART[1:], "--json", "--out", out / command, env=env)
        assert done.returncode == 0 and json.loads(done.stdout.decode())["nodes"]


@slow
def test_a_low_limit_on_open_files_is_raised_or_named():
    done = call("run", "small", limits={resource.RLIMIT_NOFILE: (30, 30)})
    assert done.returncode == 2 and b"the limit is 30" in done.stderr
    needed = int(done.stderr.split(b"ulimit -n ")[1].split(b"`")[0])
    done = call("run", "small", "--json", limits={resource.RLIMIT_NOFILE: (30, needed)})
    assert {node["status"] for node in json.loads(done.stdout)["nodes"]} == {"located"}


@pytest.mark.parametrize("name", ["node.py", "protocol/__init__.py", "coordinator/notes.txt"])
def test_a_module_that_hides_one_of_ours_is_named(tmp_path, name):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).touch()
    (tmp_path / "script.py").write_text("import syncloc, coordinator.formatting")
    done = subprocess.run([sys.executable, tmp_path / "script.py"], capture_output=True, text=True)
    if name.endswith(".py"):
        assert f"{tmp_path / Path(name).parts[0]} hides" in done.stderr and "rename" in done.stderr
    else:
        assert done.returncode == 0
