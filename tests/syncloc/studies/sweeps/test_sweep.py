import math
import shutil
from dataclasses import replace
from pathlib import Path

import pytest

import syncloc
from protocol.errors import InputError
from syncloc.studies.sweeps.grid import Grid
from syncloc.studies.sweeps.store import open_store
from syncloc.studies.sweeps.sweep import sweep

FIXTURE = Path(__file__).parents[3] / "fixtures" / "sweep-1"
ROOM = str(FIXTURE / "room.toml")
GRID = Grid(ROOM, ["clbp", "bp-sync"], {"channel.sigma_m": [0.1, 0.3]}, seeds=2, details=True)


def quiet(done, total):
    pass


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(FIXTURE / "result", tmp_path / "stored")


def test_rows_are_those_of_single_runs(tmp_path, here, table):
    summaries = sweep(GRID, tmp_path, here, quiet)
    rows = table(tmp_path)
    assert len(rows) == 8
    for row in rows[2:4]:
        keys = {"algorithm": "clbp", "seed": int(row["seed"]), "engine": "simulation"}
        result = syncloc.run(ROOM, overrides={"channel.sigma_m": 0.3}, **keys)
        assert (row["algorithm"], row["channel.sigma_m"]) == ("clbp", "0.3")
        assert float(row["position_rmse_m"]) == result.score.position_rmse_m
        assert float(row["coverage_95"]) == result.score.coverage_95
        assert int(row["air_bytes"]) == result.traffic.air_bytes
        assert int(row["links"]) == len(result.links)
        history = [r for r in table(tmp_path, "history") if r["trial"] == row["trial"]]
        assert [float(r["position_rmse_m"]) for r in history] == [
            progress.position_rmse_m for progress in result.history
        ]
    squares = [float(row["position_rmse_m"]) ** 2 for row in rows[2:4]]
    assert summaries[1].position_rmse_m == pytest.approx(math.sqrt(sum(squares) / 2))
    assert 0 < float(rows[4]["spectral_radius"]) < 1


@pytest.mark.parametrize("steps", [1, 3])
def test_agents_errors_add_up_to_the_score_with_the_unplaced(tmp_path, here, table, steps):
    keys = {"network.range_m": 7, "mobility.steps": steps, "mobility.step_sigma_m": 0.5}
    grid = Grid("small", ["noncoop-mmse"], overrides=keys | {"run.rounds": 1}, details=True)
    sweep(grid, tmp_path, here, quiet)
    agents = [row for row in table(tmp_path, "agents") if row["step"] == str(steps - 1)]
    assert len(agents) == 8 and any(not row["x"] for row in agents)
    rmse_m = math.sqrt(sum(float(row["error_m"]) ** 2 for row in agents) / 8)
    assert rmse_m == pytest.approx(float(table(tmp_path)[0]["position_rmse_m"]))


def test_the_stored_format_1_opens_and_resumes(stored, here, table):
    """Never make this fixture anew: users have such folders."""
    before = {name: table(stored, name) for name in ("trials", "history", "agents")}
    sweep(GRID, stored, here, quiet)
    assert not here.ran
    sweep(replace(GRID, seeds=3), stored, here, quiet)
    assert [id_[-2:] for id_ in here.ran] == ["-3"] * 4
    for name, rows in before.items():
        assert [row for row in table(stored, name) if not row["trial"].endswith("-3")] == rows


def test_a_stored_sweep_with_a_radio_profile_opens_and_resumes(tmp_path, here, table):
    stored = shutil.copytree(FIXTURE.with_name("sweep-1-radio"), tmp_path / "stored")
    before = {name: table(stored, name) for name in ("trials", "history", "agents")}
    radio = {"radio.profile": "dw1000", "radio.collisions": True}
    sweep(Grid(ROOM, ["clbp"], overrides=radio, seeds=3, details=True), stored, here, quiet)
    assert [id_[-2:] for id_ in here.ran] == ["-3"]
    for name, rows in before.items():
        assert table(stored, name)[: len(rows)] == rows
    assert all(float(row["airtime_s"]) > 0 for row in table(stored))


def test_a_kill_at_any_byte_loses_and_repeats_nothing(tmp_path, here, contents):
    grid = replace(GRID, vary={}, algorithms=["clbp"])
    sweep(grid, tmp_path, here, quiet)
    whole, (first, last) = contents(tmp_path), here.ran
    order = ["history.csv", "agents.csv", "trials.csv"]  # as they are written
    for place, torn in enumerate(order):
        start = whole[torn].index(last.encode())
        for cut in (start, start + 5, whole[torn].index(b"\n", start), len(whole[torn]) - 1):
            for name in order[place:]:
                end = cut if name == torn else whole[name].index(last.encode())
                (tmp_path / name).write_bytes(whole[name][:end])
            sweep(grid, tmp_path, here, quiet)
            assert contents(tmp_path) == whole
    assert here.ran == [first] + [last] * 13


@pytest.mark.parametrize(
    "change",
    [
        {"overrides": {"channel.loss": 0.1}},
        {"algorithms": ["clbp"]},
        {"vary": {"channel.sigma_m": [0.1, 0.3], "channel.loss": [0]}},
        {"scenario": "small"},
        {"seeds": 1},
        {"details": False},
        {"engine": "processes"},
    ],
)
def test_a_different_sweep_is_refused_and_changes_nothing(stored, here, contents, change):
    before = contents(stored)
    with pytest.raises(InputError, match="holds a different sweep"):
        sweep(replace(GRID, **change), stored, here, quiet)
    assert contents(stored) == before


@pytest.mark.parametrize(
    ("name", "edit", "message"),
    [
        ("trials", lambda text: text.replace(b"-1,1,", b"-1,2,"), "format 2 needs a later"),
        ("trials", lambda text: text.replace(b",", b";"), "line 1: not a sweep's table"),
        ("trials", lambda text: text.replace(b",7,3,", b",7,", 1), "line 2: damaged"),
        ("trials", lambda text: text.replace(b",7,3,", b",7,x,", 1), "line 2: agents: 'x'"),
        ("trials", lambda text: text + text.splitlines(True)[1], "line 10: .* twice"),
        ("trials", lambda text: text + b"\xff\n", "line 10: not CSV"),
        ("trials", lambda text: b"my notes", "not a sweep's table"),
        ("history", lambda text: text.splitlines(True)[0], "lacks trial"),
    ],
)
def test_damage_is_named_and_left_as_it_is(stored, here, contents, name, edit, message):
    path = stored / f"{name}.csv"
    path.write_bytes(edit(path.read_bytes()))
    before = contents(stored)
    with pytest.raises(InputError, match=message):
        sweep(GRID, stored, here, quiet)
    assert contents(stored) == before


def test_a_deleted_line_runs_again_after_an_editor_saved_the_file(stored, here, table):
    path = stored / "trials.csv"
    lines = path.read_bytes().splitlines()
    deleted = lines.pop(3).split(b",")[0].decode()
    path.write_bytes(b"\xef\xbb\xbf" + b"\r\n".join([*lines, b"", b""]))
    sweep(GRID, stored, here, quiet)
    assert here.ran == [deleted] == [table(stored)[2]["trial"]]
    assert [row["trial"] for row in table(stored, "agents")].count(deleted) == 3


def test_other_peoples_places_are_refused(tmp_path, stored, here):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(InputError, match="holds other files"):
        sweep(GRID, tmp_path, here, quiet)
    with pytest.raises(InputError, match="is a file"):
        sweep(GRID, tmp_path / "notes.txt", here, quiet)
    with (
        open_store(stored, list(GRID.vary), True, None),
        pytest.raises(InputError, match="another sweep is running"),
    ):
        sweep(GRID, stored, here, quiet)


def test_a_failed_trial_is_recorded_once_as_text(tmp_path, here, table, faulty):
    faulty.inject("raise", 2)
    grid = Grid(ROOM, [str(faulty.path)], overrides={"name": "=sum\n()"}, seeds=3, details=True)
    for _ in range(2):
        (summary,) = sweep(grid, tmp_path / "out", here, quiet)
    rows = table(tmp_path / "out")
    assert [row["error"] for row in rows] == ["", "ValueError: =two lines", ""]
    assert rows[1]["scenario"] == "'=sum ()" and not rows[1]["position_rmse_m"]
    assert len(summary.errors) == 1 and len(here.ran) == 3


def test_a_radio_profile_fills_its_columns(tmp_path, here, table):
    keys = {"radio.profile": "dw1000", "exchange.spacing_s": 0.005}
    grid = Grid(ROOM, vary={"radio.collisions": [False, True]}, overrides=keys, details=True)
    ideal, aloha = sweep(grid, tmp_path, here, quiet)
    row, keys = table(tmp_path)[1], keys | {"radio.collisions": True}
    traffic = syncloc.run(ROOM, engine="simulation", overrides=keys).traffic
    assert float(row["airtime_s"]) == traffic.airtime_s
    assert float(table(tmp_path, "history")[-1]["airtime_s"]) == traffic.airtime_s
    assert aloha.as_dict()["channel_load"] == traffic.channel_load
    assert aloha.airtime_s_per_node == traffic.airtime_s / int(row["nodes"])
    assert ideal.collisions_per_node == 0 < int(row["collisions"]) == traffic.collisions
