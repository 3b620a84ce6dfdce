"""Run folders: written whole or not at all, and opened again."""

import codecs
import csv
import io
import json
import os
import secrets
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path

from pydantic import ValidationError

from coordinator.result import (
    ContinuousResult,
    LinkResult,
    NodeResult,
    Progress,
    Result,
    TrackPoint,
    TrackResult,
)
from protocol.errors import InputError, RunError
from syncloc.inputs.tables.csv_text import read_rows, write_rows
from syncloc.outputs.storage.period_tables import FOREIGN_HEADER, read_history, read_tracks

RESULT_FILE, REPORT_FILE = "result.json", "report.html"
SCENARIO_FILE, ESTIMATES_FILE = "scenario.toml", "estimates.csv"
MAX_FILE_BYTES = 2**30
_TABLES: dict[str, type] = {
    "history": Progress,
    "links": LinkResult,
    "tracks": TrackPoint,
}


def check_target(folder: Path) -> None:
    """Refuse before the run, not after it. Nothing of the user's is ever overwritten."""
    try:
        if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
            raise InputError(f"{folder}: already exists and is not an empty folder")
        parent = folder.resolve().parent
        parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: {error.strerror}") from None
    if not os.access(parent, os.W_OK | os.X_OK):
        raise InputError(f"{folder}: no permission to write in {parent}")


def draft_beside(path: Path) -> Path:
    """A hidden name on the same file system, from which a rename is atomic."""
    path = path.resolve()
    return path.with_name(f".{path.name:.40}.{secrets.token_hex(4)}")


def store(folder: Path, result: Result, texts: Mapping[str, str]) -> None:
    """If drawing the report fails, the run is stored all the same."""
    texts = dict(texts)
    try:
        from syncloc.outputs.report.page import render_report  # matplotlib takes a second to load

        texts[REPORT_FILE] = render_report([result])
    finally:
        save_run(folder, result, texts)


def save_run(folder: Path, result: Result, texts: Mapping[str, str]) -> None:
    """`texts` are more files, by name: the resolved scenario or options, and the report."""
    folder = folder.resolve()
    draft = draft_beside(folder)
    try:
        draft.mkdir(parents=True)
        for name, text in {RESULT_FILE: result.to_json() + "\n", **texts}.items():
            (draft / name).write_text(text, "utf-8")
        (draft / ESTIMATES_FILE).write_bytes(estimates_text(result.nodes).encode())
        for name, kind in _TABLES.items():
            rows = [list(vars(row).values()) for row in getattr(result, name)]
            if rows:
                _write_table(draft / f"{name}.csv", [list(kind.__annotations__), *rows])
    except BaseException as error:
        shutil.rmtree(draft, ignore_errors=True)
        if isinstance(error, OSError):
            raise RunError(f"{folder}: cannot write the run folder: {error.strerror}") from error
        raise
    try:
        _move(draft, folder)
    except OSError as error:
        raise RunError(f"{folder}: {error.strerror}; the run was kept in {draft}") from error


def _move(draft: Path, folder: Path) -> None:
    if folder == Path.cwd() and not any(folder.iterdir()):
        # Replacing it would leave the user's shell in a folder that is gone.
        for path in sorted(draft.iterdir(), key=lambda path: path.name == RESULT_FILE):
            path.rename(folder / path.name)
        draft.rmdir()
        return
    if folder.is_dir():
        folder.rmdir()
    draft.rename(folder)


def open_run(folder: str | Path) -> Result:
    """The result stored in a run folder, with its history, links and tracks.

    After `track` it is a `TrackResult`. Its rows may be endless, so they stay in `rows.csv`.
    A `ContinuousResult` has its history thinned, and only the latest of its tracks.
    """
    path = Path(folder) / RESULT_FILE
    try:
        _check_size(path)
        data = json.loads(path.read_bytes())
        if not isinstance(data, dict) or "format" not in data:
            raise InputError(f"{path}: not a syncloc result")
        if data["format"] != 1:
            raise InputError(f"{path}: format {data['format']!r} needs a later version of syncloc")
        if "period_s" in data:
            result = ContinuousResult.model_validate(data)
            history = read_history(Path(folder), result.rounds).rows
            tracks = read_tracks(Path(folder), result.rounds)
            return result.model_copy(update={"history": history, "tracks": tracks})
        for name, kind in _TABLES.items():
            path = Path(folder) / f"{name}.csv"
            if path.exists():
                data[name] = _read_table(path, kind)
        return (TrackResult if "duration_s" in data else Result).model_validate(data)
    except OSError as error:
        raise InputError(
            f"{error.filename or path}: {error.strerror}; is {folder} a run folder?"
        ) from None
    except ValidationError as error:
        place, cause = error.errors()[0]["loc"], error.errors()[0]["msg"]
        if place[0] in _TABLES and len(place) > 2 and isinstance(place[1], int):
            where = f"{Path(folder) / str(place[0])}.csv: line {place[1] + 2}: {place[2]}"
        else:
            where = f"{Path(folder) / RESULT_FILE}: {'.'.join(map(str, place))}"
        raise InputError(f"{where}: {cause}") from None
    except (json.JSONDecodeError, UnicodeDecodeError, csv.Error, RecursionError) as error:
        raise InputError(f"{path}: damaged: {error}") from None


def _read_table(path: Path, kind: type) -> list[dict[str, str | None]]:
    _check_size(path)
    with path.open("rb") as raw:
        start = raw.readline(100).removeprefix(codecs.BOM_UTF8).replace(b'"', b"")
    if not any(name.encode() in start.split(b",") for name in kind.__annotations__):
        raise InputError(f"{path}: {FOREIGN_HEADER}")
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(read_rows(file))


def _check_size(path: Path) -> None:
    if path.stat().st_size > MAX_FILE_BYTES:
        raise InputError(f"{path}: larger than the limit of {MAX_FILE_BYTES // 2**20} MiB")


def _write_table(path: Path, rows: Sequence[Sequence[object]]) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        write_rows(file, rows)


def estimates_text(nodes: list[NodeResult]) -> str:
    axes = "xyz"[: max([len(node.position) for node in nodes if node.position], default=2)]
    clock_keys = ["at_ps", "offset_ps", "offset_sigma_ps", "skew_ppm", "skew_sigma_ppm"]
    rows: list[list[object]] = [
        ["id", "role", "status", *axes, *(f"sigma_{axis}" for axis in axes), *clock_keys]
    ]
    moving = any(node.velocity for node in nodes)
    rows[0] += [f"v{axis}" for axis in axes] * moving
    for node in nodes:
        blank = [None] * len(axes)
        sigmas = [abs(row[k]) ** 0.5 for k, row in enumerate(node.covariance or [])]
        clock = [getattr(node.clock, key, None) for key in clock_keys]
        rows.append(
            [node.id, node.role, node.status, *(node.position or blank), *(sigmas or blank), *clock]
        )
        rows[-1] += (node.velocity or blank) if moving else []
    text = io.StringIO()
    write_rows(text, rows)
    return text.getvalue()
