"""What every later release must keep. Add to `tests/fixtures`; never edit what is there."""

import csv
import dataclasses
import inspect
import json
from pathlib import Path

import numpy as np
import pytest
import typer

import syncloc
import syncloc.estimator
from coordinator import result as results
from protocol.keys import read_keys
from syncloc.cli import app
from syncloc.outputs.report.page import render_report
from tests.helpers import simulated

FIXTURES = Path(__file__).parents[1] / "fixtures"
RECORDS = (
    "Result TrackResult TrackRow Progress NodeResult Clock Traffic Score LinkResult TrackPoint "
    "Frame"
)


def surface():
    """Each public name, argument, field and flag, as one line."""
    lines = [f"syncloc.estimator.{name}" for name in syncloc.estimator.__all__]
    for name in syncloc.__all__:
        lines.append(f"syncloc.{name}")
        if inspect.isfunction(function := getattr(syncloc, name)):
            for place, it in enumerate(inspect.signature(function).parameters.values()):
                where = "*" if it.kind is it.KEYWORD_ONLY else place
                default = "" if it.default is it.empty else f"={it.default!r}"
                lines.append(f"syncloc.{name}({where}, {it.name}{default})")
    for kind in (getattr(results, name) for name in RECORDS.split()):
        fields = kind.__annotations__ if dataclasses.is_dataclass(kind) else kind.model_fields
        inherited = results.Result.model_fields if kind is results.TrackResult else ()
        lines += [f"{kind.__name__}.{field}" for field in fields if field not in inherited]
    group = typer.main.get_command(app)
    for name, command in {"": group, **group.commands}.items():
        flags = [it for parameter in command.params for it in parameter.opts if it.startswith("-")]
        lines += [f"$ syncloc {name} {flag}".replace("  ", " ").strip() for flag in ["", *flags]]
    return lines


def test_the_interface_is_the_promised_one():
    """A line that is missing breaks users' programs. A new line is a new promise: append it."""
    promised = (FIXTURES / "interface.txt").read_text().splitlines()
    assert sorted(surface()) == sorted(promised)


@pytest.mark.parametrize("name", ["run-1", "run-1-radio", "solve-1", "track-1"])
def test_a_run_folder_of_format_1_opens_whole(name):
    folder = FIXTURES / name
    opened = syncloc.open_run(folder)
    assert holds(json.loads(opened.to_json()), json.loads((folder / "result.json").read_text()))
    for table in ("history", "links", "tracks"):
        path = folder / f"{table}.csv"
        rows = list(csv.DictReader(path.read_text().splitlines())) if path.exists() else []
        for row, record in zip(rows, getattr(opened, table), strict=True):
            assert cells_of(record, row) == {key: cell.lower() for key, cell in row.items()}
    assert isinstance(opened, syncloc.TrackResult) == (name == "track-1")
    assert f"{opened.name} · " in render_report([opened])


@pytest.mark.parametrize("name", ["continuous-1", "continuous-1-killed"])
def test_a_continuous_runs_folder_of_format_1_opens_whole(name):
    folder = FIXTURES / name
    opened = syncloc.open_run(folder)
    assert holds(json.loads(opened.to_json()), json.loads((folder / "result.json").read_text()))
    assert opened.partial == name.endswith("killed") and opened.rounds == 25
    for table, count in (("history", 25), ("tracks", 50)):
        rows = list(csv.DictReader((folder / f"{table}.csv").read_text().splitlines()))
        assert len(rows) == count
        for row, record in zip(rows, getattr(opened, table), strict=True):
            assert cells_of(record, row) == {key: cell.lower() for key, cell in row.items()}
    assert f"{opened.name} · " in render_report([opened])


def cells_of(record, fields):
    return {field: str(getattr(record, field)).lower().replace("none", "") for field in fields}


def holds(opened, stored):
    """A later release may add fields, but must keep every stored value."""
    if isinstance(stored, dict):
        return all(key in opened and holds(opened[key], value) for key, value in stored.items())
    if isinstance(stored, list):
        return len(opened) == len(stored) and all(map(holds, opened, stored))
    return opened == stored


def test_a_stored_scenario_of_format_1_gives_the_same_network():
    stored, again = (
        syncloc.open_run(FIXTURES / "run-1"),
        simulated(FIXTURES / "run-1/scenario.toml"),
    )
    true_m = [[node.true_position for node in result.nodes] for result in (stored, again)]
    np.testing.assert_allclose(*true_m)


def test_a_key_file_of_format_1_opens(tmp_path):
    secret, public = "0" * 40, "1" * 40
    text = f'{{"format": 1, "role": "node", "secret": "{secret}", "peer_public": "{public}"}}'
    (tmp_path / "node.key").write_text(text)
    keys = read_keys(tmp_path, "node")
    assert (keys.secret, keys.peer_public) == (secret, public)


def test_an_estimator_written_for_the_first_release_still_runs():
    path = str(FIXTURES / "estimator_1.py")
    result = simulated("small", {"options.shift_m": 2.0, "mobility.steps": 2}, algorithm=path)
    anchors_m = [node.position for node in result.nodes if node.role == "anchor"]
    for node in (node for node in result.nodes if node.role == "agent"):
        assert node.status == "ambiguous"
        assert np.subtract(node.alternatives[0], node.position).tolist() == pytest.approx([2, 2])
        assert np.linalg.norm(np.subtract(anchors_m, node.position), axis=1).min() < 1e-6
        assert abs(node.clock_error_s) < 1e-9
