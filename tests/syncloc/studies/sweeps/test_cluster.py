"""Sweeps on a real Dask scheduler and workers, all on loopback."""

import json
import socket
import subprocess
from pathlib import Path

import psutil
import pytest

from protocol.errors import InputError, RunError
from syncloc.studies.sweeps import cluster
from syncloc.studies.sweeps.grid import Grid
from syncloc.studies.sweeps.machines import Machines
from syncloc.studies.sweeps.sweep import sweep

pytest.importorskip("distributed")
pytestmark = pytest.mark.slow
ROOM = str(Path(__file__).parents[3] / "fixtures" / "sweep-1" / "room.toml")
LOCAL = "--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"
RAISING_ESTIMATOR = """
from node.estimators.positions import clbp
from words_of_mine import WORD

class Raising(clbp.Clbp):
    def reset(self):
        raise ValueError("{word} " + WORD)
"""


def quiet(done, total):
    pass


@pytest.fixture
def scheduler(tmp_path, start, until):
    file = tmp_path / "scheduler.json"
    flags = *LOCAL, "--port=0", "--scheduler-file", file
    process = start("distributed.cli.dask_scheduler", *flags, output=subprocess.DEVNULL)
    until(lambda: file.exists() and file.read_text().endswith("}"))
    return process, json.loads(file.read_text())["address"]


@pytest.fixture
def start_worker(tmp_path, start, scheduler):
    flags = *LOCAL, "--nthreads=1", "--local-directory", tmp_path
    return lambda nanny="--no-nanny": start(
        "distributed.cli.dask_worker", scheduler[1], *flags, nanny, output=subprocess.DEVNULL
    )


def test_a_killed_worker_changes_no_byte(
    tmp_path, scheduler, start_worker, here, faulty, start, until, table, contents
):
    workers = {worker.pid: worker for worker in (start_worker(), start_worker())}
    with cluster._connect(scheduler[1]) as client:
        client.wait_for_workers(2)
    hold, out = faulty.inject("hold", 6), tmp_path / "cluster"
    flags = "--algorithm", faulty.path, "--seeds=12", "--details", "--out", out
    process = start("syncloc", "sweep", ROOM, *flags, "--scheduler", scheduler[1])
    victim = workers.pop(psutil.Process(until(lambda: faulty.pid_at(6))).ppid())
    until(lambda: table(out))
    victim.kill()
    victim.wait()
    hold.unlink()
    progress = process.communicate(timeout=120)[1]
    assert process.returncode == 0, progress
    assert len({pid for seed, pid, _ in faulty.starts() if seed == "6"}) == 2
    grid = Grid(ROOM, [str(faulty.path)], seeds=12, details=True)
    sweep(grid, tmp_path / "here", here, quiet)
    assert contents(out) == contents(tmp_path / "here")


def test_an_edited_estimator_and_its_helper_run_as_they_are_now(
    tmp_path, scheduler, start_worker, table, monkeypatch
):
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    monkeypatch.syspath_prepend(tmp_path)
    start_worker()
    for word in ("old", "newer"):
        (tmp_path / "words_of_mine.py").write_text(f"WORD = {word!r}")
        (path := tmp_path / "mine.py").write_text(RAISING_ESTIMATOR.format(word=word))
        sweep(Grid(ROOM, [str(path)]), tmp_path / word, Machines(None, scheduler[1]), quiet)
        assert table(tmp_path / word)[0]["error"] == f"ValueError: {word} {word}"


@pytest.mark.parametrize("fault", ["die", "kill-parent"])
def test_a_trial_that_kills_its_worker_fails_alone(
    tmp_path, scheduler, start_worker, faulty, table, fault
):
    worker = start_worker("--nanny" if fault == "kill-parent" else "--no-nanny")
    faulty.inject(fault, 2)
    grid = Grid(ROOM, [str(faulty.path)], seeds=5)
    sweep(grid, tmp_path / "out", Machines(None, scheduler[1]), quiet)
    assert [row["seed"] for row in table(tmp_path / "out") if row["error"]] == ["2"]
    assert worker.poll() is None
    worker.terminate()
    worker.wait()


def test_a_lost_scheduler_ends_the_sweep_with_its_trials_kept(
    tmp_path, scheduler, start_worker, faulty, start, until, table
):
    start_worker()
    faulty.inject("hold", 3)
    flags = "--algorithm", faulty.path, "--seeds=4", "--out", (out := tmp_path / "out")
    process = start("syncloc", "sweep", ROOM, *flags, "--scheduler", scheduler[1])
    until(lambda: faulty.pid_at(3) and table(out))
    scheduler[0].kill()
    progress = process.communicate(timeout=120)[1]
    assert process.returncode == 1 and "resumes" in progress and "Traceback" not in progress
    assert table(out) and not any(row["error"] for row in table(out))


def test_a_cluster_without_workers_is_given_up(tmp_path, scheduler, monkeypatch):
    monkeypatch.setattr(cluster, "NO_WORKERS_S", 0.1)
    with pytest.raises(RunError, match="no workers"):
        sweep(Grid(ROOM, ["clbp"]), tmp_path / "out", Machines(None, scheduler[1]), quiet)


@pytest.mark.parametrize("address", ["bad://x", "127.0.0.1", "tcp://127.0.0.1:99999"])
def test_a_malformed_address_is_refused(tmp_path, address):
    with pytest.raises(InputError, match="expected an address"):
        sweep(Grid(ROOM, ["clbp"]), tmp_path, Machines(None, address), quiet)


def test_an_address_where_nobody_listens_gives_one_message(tmp_path, start):
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{held.getsockname()[1]}"
        process = start("syncloc", "sweep", ROOM, "--out", tmp_path, "--scheduler", address)
        progress = process.communicate(timeout=120)[1]
    assert process.returncode == 1 and "no Dask scheduler answers" in progress
    assert "Traceback" not in progress
