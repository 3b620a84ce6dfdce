import csv
import resource
import signal
from contextlib import contextmanager
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import syncloc
from syncloc.outputs.report import page
from syncloc.outputs.storage import writing
from syncloc.outputs.storage.run_folder import store
from syncloc.outputs.storage.writing import GrowingFile
from tests.helpers import simulated

pytestmark = pytest.mark.usefixtures("undrawn")


@contextmanager
def file_size_limit(size):
    """Writes then fail as on a full disk: in part first, and then with an error."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.fixture(scope="module")
def result():
    nodes = [{"id": "=1+1", "position_m": [5, 5]}]
    return simulated("small", {"nodes": nodes, "mobility.steps": 2}, rounds=5)


def test_a_run_opens_as_it_was_stored(result, tmp_path):
    store(tmp_path / "run", result, {})
    assert syncloc.open_run(tmp_path / "run") == result
    with (tmp_path / "run" / "estimates.csv").open() as file:
        assert next(csv.DictReader(file))["id"] == "'=1+1"


def test_nothing_is_overwritten(tmp_path):
    (tmp_path / "mine.txt").write_text("keep")
    with pytest.raises(syncloc.InputError, match="already exists"):
        simulated("small", out=tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["mine.txt"]


def test_what_does_not_fit_is_named_and_the_rest_is_kept(result, tmp_path):
    with file_size_limit(len(result.to_json()) + 1000):
        told = store(tmp_path / "run", result, {"big.txt": "x" * 10**6, "small.txt": "x"})
    assert told.unwritten == ["big.txt"] and told.nodes == result.nodes
    assert "not stored: big.txt; stored: result.json" in told.warnings[0]
    assert syncloc.open_run(tmp_path / "run").warnings == told.warnings
    names = {path.name for path in (tmp_path / "run").iterdir()}
    assert "small.txt" in names and not any(name.startswith("big") for name in names)


def test_a_result_outlives_its_folders_place(tmp_path):
    def take_the_place(_):
        if (tmp_path / "disk").is_dir():
            (tmp_path / "disk").rmdir()
            (tmp_path / "disk").touch()

    told = simulated("small", rounds=3, out=tmp_path / "disk" / "run", on_progress=take_the_place)
    assert told.score and told.unwritten and "nothing is stored" in told.warnings[0]


def test_a_report_that_cannot_be_drawn_costs_nothing_else(result, tmp_path, monkeypatch):
    monkeypatch.setattr(page, "render_report", lambda results: 1 / 0)
    assert store(tmp_path, result, {}).unwritten == ["report.html"]
    assert syncloc.open_run(tmp_path).history == result.history


def test_a_signal_does_not_cut_into_storing(result, tmp_path, monkeypatch):
    monkeypatch.setattr(page, "render_report", lambda _: signal.raise_signal(signal.SIGINT) or "x")
    assert not store(tmp_path, result, {}).unwritten and (tmp_path / "report.html").exists()


def test_a_run_is_kept_in_sight_if_its_folder_was_taken_meanwhile(result, tmp_path):
    (tmp_path / "run" / "other").mkdir(parents=True)
    (tmp_path / "run-2").touch()
    assert "stored in" in store(tmp_path / "run", result, {}).warnings[0]
    assert syncloc.open_run(tmp_path / "run-3").nodes == result.nodes
    assert [path.name for path in (tmp_path / "run").iterdir()] == ["other"]


def test_the_search_for_a_free_folder_ends(result, tmp_path, monkeypatch):
    monkeypatch.setattr(writing, "MAX_FOLDERS", 2)
    for name in ("run", "run-2"):
        (tmp_path / name).touch()
    assert "run-2; nothing is stored" in store(tmp_path / "run", result, {}).warnings[0]


def test_a_new_disk_counts_as_empty(tmp_path):
    (tmp_path / "lost+found").mkdir()
    assert simulated("small", rounds=3, out=tmp_path) == syncloc.open_run(tmp_path)


@given(st.lists(st.text("aé\n", max_size=9).map("{}\n".format), max_size=9), st.integers(0, 40))
def test_a_growing_file_keeps_every_whole_line_that_fits(tmp_path_factory, pieces, room):
    path, data = tmp_path_factory.mktemp("rows") / "rows.csv", "".join(pieces).encode()
    file = GrowingFile(path)
    with file_size_limit(room):
        for piece in pieces:
            file.write(piece)
    file.close()
    assert path.read_bytes() == data[: data.rfind(b"\n", 0, room) + 1]
    assert bool(file.failure) == (len(data) > room)
    assert file.lines == path.read_bytes().count(b"\n")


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
    store(tmp_path / "run", result, {})
    path = tmp_path / "run" / name
    path.write_text(path.read_text().replace(old, new, 1))
    with pytest.raises(syncloc.InputError, match=message):
        syncloc.open_run(tmp_path / "run")


def test_a_run_stored_in_the_working_folder_is_seen_there(result, tmp_path, monkeypatch):
    (tmp_path / "run").mkdir()
    monkeypatch.chdir(tmp_path / "run")
    store(Path(), result, {})
    assert syncloc.open_run(".") == result
    assert [path.name for path in tmp_path.iterdir()] == ["run"]
