"""Run folders: written as far as the disk allows, and opened again."""

import csv
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

from pydantic import ValidationError

from coordinator.engines.stopping import stop_requests
from coordinator.result import ContinuousResult, Result, TrackResult
from protocol.errors import InputError
from syncloc.outputs.storage.period_tables import read_history, read_tracks
from syncloc.outputs.storage.tables import TABLES, estimates_text, read_table, table_texts
from syncloc.outputs.storage.writing import claim, draft_name, write_files

RESULT_FILE, REPORT_FILE = "result.json", "report.html"
SCENARIO_FILE, ESTIMATES_FILE = "scenario.toml", "estimates.csv"
MAX_FILE_BYTES = 2**30
_Result = TypeVar("_Result", bound=Result)


def store(folder: Path, result: _Result, texts: Mapping[str, str]) -> _Result:
    """Make a run folder. `texts` are more files, by name: the resolved scenario or options.

    Whatever fails, the result comes back, and then names what is `unwritten`.
    """
    with stop_requests():
        try:
            claimed = claim(folder, draft_name(RESULT_FILE))
        except OSError as error:
            return result.lacking([str(folder)], f"{folder}: {error.strerror}; nothing is stored")
        if claimed != folder:
            warning = f"{folder} was taken meanwhile, so the run is stored in {claimed}"
            result = result.lacking([str(folder)], warning)
        return fill(claimed, result, {**texts, **table_texts(result)})


def fill(folder: Path, result: _Result, texts: Mapping[str, str]) -> _Result:
    """Write what fits: the result and its estimates first, then `texts`, and the report last."""
    first = {RESULT_FILE: result.to_json() + "\n", ESTIMATES_FILE: estimates_text(result.nodes)}
    causes = write_files(folder, {**first, **texts})
    try:
        from syncloc.outputs.report.page import render_report  # matplotlib takes a second to load

        causes |= write_files(folder, {REPORT_FILE: render_report([result])})
    except Exception as error:
        if os.environ.get("SYNCLOC_TRACEBACK"):
            raise
        causes[REPORT_FILE] = f"{type(error).__name__}: {error}"
    if not causes:
        return result
    kept = [name for name in (*first, *texts, REPORT_FILE) if name not in causes]
    result = result.lacking(
        causes,
        f"{folder}: {'; '.join(dict.fromkeys(causes.values()))}; "
        f"not stored: {', '.join(causes)}; stored: {', '.join(kept) or 'none of the others'}",
    )
    write_files(folder, {RESULT_FILE: result.to_json() + "\n"})  # with that warning, if it fits
    return result


def open_run(folder: str | Path) -> Result:
    """The result stored in a run folder, with its history, links and tracks.

    After `track` it is a `TrackResult`. Its rows may be endless, so they stay in `rows.csv`.
    A `ContinuousResult` has its history thinned, and only the latest of its tracks.
    """
    path = Path(folder) / RESULT_FILE
    try:
        data = _read_json(path)
        if "period_s" in data:
            return _with_period_tables(Path(folder), ContinuousResult.model_validate(data))
        for name, kind in TABLES.items():
            path = Path(folder) / f"{name}.csv"
            if path.exists():
                _check_size(path)
                data[name] = read_table(path, kind)
        return (TrackResult if "duration_s" in data else Result).model_validate(data)
    except OSError as error:
        raise InputError(
            f"{error.filename or path}: {error.strerror}; is {folder} a run folder?"
        ) from None
    except ValidationError as error:
        problem = error.errors()[0]
        raise InputError(f"{_where(Path(folder), problem['loc'])}: {problem['msg']}") from None
    except (json.JSONDecodeError, UnicodeDecodeError, csv.Error, RecursionError) as error:
        raise InputError(f"{path}: damaged: {error}") from None


def _read_json(path: Path) -> dict[str, Any]:
    _check_size(path)
    data = json.loads(path.read_bytes())
    if not isinstance(data, dict) or "format" not in data:
        raise InputError(f"{path}: not a syncloc result")
    if data["format"] != 1:
        raise InputError(f"{path}: format {data['format']!r} needs a later version of syncloc")
    return data


def _with_period_tables(folder: Path, result: ContinuousResult) -> ContinuousResult:
    history = read_history(folder, result.rounds).rows
    tracks = read_tracks(folder, result.rounds)
    return result.model_copy(update={"history": history, "tracks": tracks})


def _where(folder: Path, location: tuple[int | str, ...]) -> str:
    """The file that holds a field of the result, and the field's place in it."""
    match location:
        case (str(table), int(row), column, *_) if table in TABLES:
            return f"{folder / table}.csv: line {row + 2}: {column}"
    return f"{folder / RESULT_FILE}: {'.'.join(map(str, location))}"


def _check_size(path: Path) -> None:
    if path.stat().st_size > MAX_FILE_BYTES:
        raise InputError(f"{path}: larger than the limit of {MAX_FILE_BYTES // 2**20} MiB")
