import csv
import io
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import syncloc
from syncloc.inputs.tables.csv_text import read_rows, write_rows
from syncloc.outputs.storage import run_folder
from syncloc.outputs.storage.run_folder import save_run
from tests.helpers import simulated


@pytest.fixture(scope="module")
def result():
    nodes = [{"id": "=1+1", "position_m": [5, 5]}]
    return simulated("small", {"nodes": nodes, "mobility.steps": 2}, rounds=5)


def test_a_run_opens_as_it_was_stored(result, tmp_path):
    save_run(tmp_path / "run", result, {})
    assert syncloc.open_run(tmp_path / "run") == result
    with (tmp_path / "run" / "estimates.csv").open() as file:
        assert next(csv.DictReader(file))["id"] == "'=1+1"


def test_nothing_is_overwritten(tmp_path):
    (tmp_path / "mine.txt").write_text("keep")
    with pytest.raises(syncloc.InputError, match="already exists"):
        simulated("small", out=tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["mine.txt"]


def test_a_failed_write_leaves_nothing(result, tmp_path, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(run_folder, "write_rows", full)
    with pytest.raises(syncloc.RunError, match="No space"):
        save_run(tmp_path / "run", result, {})
    assert not list(tmp_path.iterdir())


def test_a_run_is_kept_if_its_folder_was_taken_meanwhile(result, tmp_path):
    (tmp_path / "run" / "other").mkdir(parents=True)
    with pytest.raises(syncloc.RunError, match="was kept in"):
        save_run(tmp_path / "run", result, {})
    assert syncloc.open_run(next(tmp_path.glob(".run.*"))) == result


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("result.json", '"format":1', '"format":2', "later version"),
        ("result.json", '"nodes"', '"knots"', "result.json: nodes"),
        ("result.json", "{", "", "damaged"),
        ("history.csv", "\n0,1,", "\n0,x,", "history.csv: line 3: round"),
        ("links.csv", "first,", "sep=;\nfirst;", "links.csv: line 1: .* with commas"),
    ],
)
def test_damage_is_named(result, tmp_path, name, old, new, message):
    save_run(tmp_path / "run", result, {})
    path = tmp_path / "run" / name
    path.write_text(path.read_text().replace(old, new, 1))
    with pytest.raises(syncloc.InputError, match=message):
        syncloc.open_run(tmp_path / "run")


@given(st.text("='+-@ ,\"\na1é", min_size=1))
def test_text_survives_a_csv_file_and_never_begins_a_formula(text):
    file = io.StringIO(newline="")
    write_rows(file, [["id"], [text]])
    assert list(csv.reader(io.StringIO(file.getvalue())))[1][0][0] not in "=+-@"
    file.seek(0)
    assert list(read_rows(file)) == [{"id": text}]


def test_a_run_stored_in_the_working_folder_is_seen_there(result, tmp_path, monkeypatch):
    (tmp_path / "run").mkdir()
    monkeypatch.chdir(tmp_path / "run")
    save_run(Path(), result, {})
    assert syncloc.open_run(".") == result
    assert [path.name for path in tmp_path.iterdir()] == ["run"]
