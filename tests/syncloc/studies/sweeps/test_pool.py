"""Sweeps with real worker processes, mostly through the command."""

import os
import signal
from pathlib import Path

import psutil
import pytest

import syncloc
from protocol.errors import InputError
from syncloc.studies.sweeps.grid import Grid
from syncloc.studies.sweeps.machines import Machines
from syncloc.studies.sweeps.pool import Worker
from syncloc.studies.sweeps.sweep import sweep

ROOM = str(Path(__file__).parents[3] / "fixtures" / "sweep-1" / "room.toml")


def quiet(done, total):
    pass


def alive(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_workers_change_no_byte_even_if_one_is_killed(tmp_path, here, faulty, contents, until):
    grid, hold = Grid(ROOM, [str(faulty.path)], seeds=5, details=True), faulty.inject("hold", 1)

    def kill_the_first(done, total):
        if done == 3:  # so the trials also end out of order
            os.kill(until(lambda: faulty.pid_at(1)), signal.SIGKILL)
            hold.unlink()

    sweep(grid, tmp_path / "two", Machines(2), kill_the_first)
    starts = faulty.starts()
    assert sorted(seed for seed, _, _ in starts) == list("112345")
    assert all(threads == "1" and not alive(int(pid)) for _, pid, threads in starts)
    sweep(grid, tmp_path / "none", here, quiet)
    assert contents(tmp_path / "two") == contents(tmp_path / "none")


def test_a_worker_outlasts_a_death_while_idle_and_a_call_of_exit(faulty, until):
    (case,) = Grid(ROOM, [str(faulty.path)], seeds=3).cases()
    faulty.inject("exit", 2)
    worker = Worker()
    try:
        records = [worker.run(case.trials[0])]
        os.kill(faulty.pid_at(1), signal.SIGKILL)
        until(lambda: not alive(faulty.pid_at(1)))
        records += map(worker.run, case.trials[1:])
    finally:
        worker.reap()
    assert [record.cells.get("error") for record in records] == [None, "SystemExit: 3", None]


def test_a_worker_that_dies_halfway_through_its_record_fails_only_that_trial(faulty):
    (case,) = Grid(ROOM, [str(faulty.path)], seeds=2).cases()
    faulty.inject("cut", 1)
    worker = Worker()
    try:
        errors = [worker.run(trial).cells.get("error") for trial in case.trials]
    finally:
        worker.reap()
    assert errors == ["its worker died 3 times, last with status 9", None]


@pytest.mark.slow
def test_ctrl_c_at_a_terminal_reaches_the_workers_too_and_gives_one_message(
    tmp_path, faulty, start, until
):
    faulty.inject("hold", 2)
    flags = "--algorithm", faulty.path, "--seeds=2", "--workers=2", "--out", tmp_path / "out"
    process = start("syncloc", "sweep", ROOM, *flags, start_new_session=True)
    workers = [until(lambda: faulty.pid_at(1)), until(lambda: faulty.pid_at(2))]
    os.killpg(process.pid, signal.SIGINT)
    progress = process.communicate(timeout=120)[1]
    assert process.returncode == 1 and progress.endswith("the same command resumes\n")
    assert "Traceback" not in progress and not any(map(alive, workers))


def test_an_edit_changes_the_next_run_and_not_the_sweep_under_way(tmp_path, here, faulty, table):
    def edit(done, total):
        faulty.path.write_text(faulty.path.read_text().replace("super().reset()", "1 / 0"))

    sweep(Grid(ROOM, [str(faulty.path)], seeds=2), tmp_path / "out", here, edit)
    assert [row["error"] for row in table(tmp_path / "out")] == ["", ""]
    with pytest.raises(ZeroDivisionError):
        syncloc.run(ROOM, algorithm=faulty.path, engine="simulation")


@pytest.mark.slow
def test_a_trial_that_kills_its_workers_is_recorded(tmp_path, faulty, table, start):
    faulty.inject("die", 2)
    out = tmp_path / "out"
    process = start("syncloc", "sweep", ROOM, "--algorithm", faulty.path, "--seeds=3", "--out", out)
    printed, progress = process.communicate(timeout=120)
    assert process.returncode == 1 and "1 trials failed" in progress and "chatter" not in printed
    cause = "its worker died 3 times, last with status 7"
    assert [row["error"] for row in table(out)] == ["", cause, ""]


@pytest.mark.slow
@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT])
def test_a_stopped_sweep_leaves_no_process_and_resumes(
    tmp_path, here, faulty, table, start, until, stop
):
    hold, out = faulty.inject("hold", 3), tmp_path / "out"
    flags = "--algorithm", faulty.path, "--seeds=4", "--workers=1", "--out", out
    process = start("syncloc", "sweep", ROOM, *flags)
    worker = until(lambda: faulty.pid_at(3))
    until(lambda: len(table(out)) == 2)
    process.send_signal(stop)
    progress = process.communicate(timeout=120)[1]
    assert "0 of 4 trials" in progress and "Traceback" not in progress
    assert stop == signal.SIGKILL or (process.returncode == 1 and "resumes" in progress)
    until(lambda: not alive(worker))
    hold.unlink()
    sweep(Grid(ROOM, [str(faulty.path)], seeds=4), out, here, quiet)
    assert [id_[-1] for id_ in here.ran] == ["3", "4"]
    assert [row["seed"] for row in table(out)] == list("1234")


@pytest.mark.slow
def test_trials_run_as_node_processes(tmp_path, here, table):
    sweep(Grid(ROOM, ["clbp"], engine="processes"), tmp_path / "real", Machines(), quiet)
    sweep(Grid(ROOM, ["clbp"]), tmp_path / "model", here, quiet)
    (real,), (model,) = table(tmp_path / "real"), table(tmp_path / "model")
    assert int(real["socket_bytes"]) > int(real["air_bytes"]) == int(model["air_bytes"])


@pytest.mark.parametrize("keys", [(0,), (10**6,), (2, "tcp://127.0.0.1:1"), (None, " ")])
def test_bad_machines_are_refused(keys):
    with pytest.raises(InputError):
        Machines(*keys)
