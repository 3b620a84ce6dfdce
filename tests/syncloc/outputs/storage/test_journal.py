"""A continuous run's folder: stored as it goes, opened at any time, and continued."""

import errno
import math
import shutil
import subprocess
import sys
import time

import pytest

import syncloc
from coordinator.engines.continuous import play_periods
from coordinator.engines.outcome import Outcome
from coordinator.scenarios.continuous import build_continuous
from coordinator.scenarios.files import load_scenario
from protocol.errors import InputError
from syncloc._run import run_continuous
from syncloc.outputs.storage import journal, period_tables

SCENARIO = load_scenario(
    "warehouse",
    {"run.duration_s": 3, "mobility.moving": 0, "nodes": [{"id": "=cart,1", "position_m": [3, 3]}]},
)


@pytest.fixture(scope="module")
def snapshots():
    return [period.snapshot for period in play_periods(build_continuous(SCENARIO))]


def play(folder, snapshots, resume=False, then=lambda follower: None, scenario=SCENARIO):
    def runner(network, follower):
        for snapshot in snapshots:
            follower.watch(snapshot)
        then(follower)
        return Outcome()

    return run_continuous(scenario, folder, runner, "simulation", None, resume)


@pytest.fixture(scope="module")
def remains(tmp_path_factory, snapshots):
    """As a kill leaves it: a checkpoint at period 23, then rows that end in mid-line."""
    folder = tmp_path_factory.mktemp("killed")

    def die(follower):
        follower.keep({"origin_ns": 5})
        raise SystemExit

    with pytest.raises(SystemExit):
        play(folder, snapshots[:23], then=die)
    for name in ("history.csv", "tracks.csv"):
        text = (folder / name).read_text()
        last = text.splitlines()[-1]
        (folder / name).write_text(f"{text}{last.replace('23,', '24,', 1)}\n{last[:20]}")
    return folder


@pytest.fixture
def killed(tmp_path, remains, undrawn):
    return shutil.copytree(remains, tmp_path / "killed")


def test_the_folder_gives_back_the_result(tmp_path, snapshots, undrawn):
    result = play(tmp_path / "run", snapshots)
    assert syncloc.open_run(tmp_path / "run").model_dump() == result.model_dump()
    assert syncloc.open_run(tmp_path / "run").history == result.history
    assert syncloc.open_run(tmp_path / "run").tracks == result.tracks
    assert len(result.tracks) == 30 * 9
    assert not journal.is_unfinished(tmp_path / "run")
    assert ',"\'=cart,1",' in (tmp_path / "run" / "tracks.csv").read_text()


@pytest.mark.slow
def test_the_report_shows_the_run_over_time(tmp_path, snapshots):
    play(tmp_path, snapshots)
    report = (tmp_path / "report.html").read_text()
    for title in ("Map", "Position error", "Clock error", "Bytes over time"):
        assert f"<h2>{title}</h2>" in report


def test_a_killed_run_opens_as_of_its_checkpoint(killed):
    result = syncloc.open_run(killed)
    assert result.partial
    assert result.rounds == result.history[-1].round == result.tracks[-1].step == 23
    assert result.warnings[0] == journal.UNFINISHED


def test_a_continued_run_equals_one_that_was_never_killed(tmp_path, killed, snapshots):
    kept = []
    result = play(killed, snapshots[10:], resume=True, then=lambda it: kept.append(it.kept))
    whole = play(tmp_path / "whole", snapshots)
    assert kept == [{"origin_ns": 5}]
    assert result.history == whole.history
    for name in ("result.json", "history.csv", "tracks.csv", "estimates.csv"):
        assert (killed / name).read_text() == (tmp_path / "whole" / name).read_text()


def test_a_continued_run_says_what_is_missing(killed, snapshots):
    assert play(killed, snapshots[27:], resume=True).missing_periods == [(24, 27)]


def test_a_continued_run_that_hears_nobody_keeps_its_nodes(killed):
    nodes = syncloc.open_run(killed).nodes
    assert play(killed, [], resume=True).nodes == nodes


def test_a_folder_that_cannot_be_continued_is_left_as_it_is(killed):
    def contents():
        return {path.name: path.read_bytes() for path in killed.iterdir()}

    before = contents()
    with pytest.raises(InputError, match="holds an unfinished run; "):
        play(killed, [])
    with pytest.raises(InputError, match="another scenario"):
        play(killed, [], resume=True, scenario=load_scenario("warehouse"))
    assert contents() == before
    checkpoint = before["checkpoint.json"]
    for damaged in (checkpoint[:-9], checkpoint.replace(b'"down":[', b'"down":[0,'), b"[]"):
        (killed / "checkpoint.json").write_bytes(damaged)
        with pytest.raises(InputError, match=r"checkpoint\.json: damaged"):
            play(killed, [], resume=True)
    (killed / "checkpoint.json").write_bytes(checkpoint)
    (killed / "tracks.csv").write_text("")
    with pytest.raises(InputError, match="has lost rows"):
        play(killed, [], resume=True)


@pytest.mark.skipif(sys.platform == "win32", reason="needs flock")
def test_two_runs_never_share_a_folder(tmp_path, snapshots, undrawn):
    def intrude(follower):
        with pytest.raises(InputError, match="another run is being stored here"):
            play(tmp_path, [], resume=True)

    assert play(tmp_path, snapshots[:2], then=intrude).rounds == 2


def test_a_run_that_never_begins_leaves_nothing(tmp_path):
    with pytest.raises(ZeroDivisionError):
        play(tmp_path / "run", [], then=lambda follower: 1 / 0)
    assert not (tmp_path / "run").exists()


def test_a_full_disk_does_not_end_the_run(tmp_path, snapshots, undrawn, monkeypatch):
    def rows(network, scored):
        if scored.progress.round == 5:
            raise OSError(errno.ENOSPC, "No space left on device")
        return []

    monkeypatch.setattr(journal, "point_rows", rows)
    result = play(tmp_path, snapshots)
    assert result.rounds == 30
    assert result.warnings[0].endswith("No space left on device; storing stopped by period 5")
    assert syncloc.open_run(tmp_path).score == result.score


def test_long_tables_are_thinned_and_read_from_their_end(tmp_path, snapshots, undrawn, monkeypatch):
    monkeypatch.setattr(journal, "CHECKPOINT_S", 0)
    monkeypatch.setattr(journal, "CHECKPOINT_SHARE", math.inf)
    monkeypatch.setattr(journal, "HALVING_BYTES", {"history.csv": 1000, "tracks.csv": 6000})
    monkeypatch.setattr(period_tables, "TAIL_BYTES", 2000)
    play(tmp_path, snapshots)
    stored = syncloc.open_run(tmp_path)
    assert 10 < len(stored.history) < 25
    assert stored.history[-1].round == 30
    assert (tmp_path / "tracks.csv").stat().st_size < 18_000
    assert 15 < len(stored.tracks) < 30


@pytest.mark.slow
def test_sigkill_loses_little_and_the_report_opens(tmp_path):
    command = [sys.executable, "-m", "syncloc"]
    arguments = ["run", "warehouse", "--engine", "simulation", "--out", tmp_path]
    with subprocess.Popen([*command, *arguments], stderr=subprocess.DEVNULL) as process:
        try:
            deadline_s, tracks = time.monotonic() + 120, tmp_path / "tracks.csv"
            while not (tmp_path / "result.json").exists() or syncloc.open_run(tmp_path).rounds < 50:
                assert time.monotonic() < deadline_s
                time.sleep(0.2)
        finally:
            process.kill()
    result = syncloc.open_run(tmp_path)
    assert result.partial
    assert tracks.read_text().count("\n") > 8 * result.rounds
    subprocess.run([*command, "report", tmp_path], check=True)
    assert "its coordinator was killed" in (tmp_path / "report.html").read_text()


def test_changes_survive_a_kill_and_reach_the_report(tmp_path, snapshots):
    def change_and_die(follower):
        follower.changes.request({"kind": "move", "node": "=cart,1", "to_m": [5, 6]})
        follower.changes.schedule(4)
        raise SystemExit

    with pytest.raises(SystemExit):
        play(tmp_path, snapshots[:2], then=change_and_die)
    assert not syncloc.open_run(tmp_path).changes  # its period had not come
    play(tmp_path, snapshots[2:5], resume=True)
    result = syncloc.open_run(tmp_path)
    assert [(it.period, it.node, it.to_m) for it in result.changes] == [(4, "=cart,1", [5, 6])]
    assert [it.true_x for it in result.tracks if it.id == "=cart,1"] == [3, 3, 3, 5, 5]
    assert "=cart,1 moved to 5.00, 6.00" in (tmp_path / "report.html").read_text()


def test_a_continued_run_keeps_its_airtime_and_collisions(tmp_path, undrawn):
    keys = {"run.duration_s": 0.8, "radio.profile": "dw1000", "radio.collisions": True}
    scenario = load_scenario("warehouse", keys)
    snapshots = [period.snapshot for period in play_periods(build_continuous(scenario))]
    whole = play(tmp_path / "whole", snapshots, scenario=scenario)
    with pytest.raises(ZeroDivisionError):
        play(tmp_path / "cut", snapshots[:5], then=lambda follower: 1 / 0, scenario=scenario)
    play(tmp_path / "cut", snapshots[3:], resume=True, scenario=scenario)
    opened = syncloc.open_run(tmp_path / "cut")
    assert (opened.traffic, opened.history) == (whole.traffic, whole.history)
    assert opened.history[-1].collisions == whole.traffic.collisions > 0
