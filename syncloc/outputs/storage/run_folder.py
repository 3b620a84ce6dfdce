"""Run folders: written as far as the disk allows, and opened again."""

import codecs
import csv
import io
import json
import os
from collections.abc import Mapping, Sequence
from operator import attrgetter
from pathlib import Path
from typing import TypeVar

from pydantic import ValidationError

from coordinator.engines.stopping import stop_requests
from coordinator.result import (
    ContinuousResult,
    LinkResult,
    NodeResult,
    Progress,
    Result,
    TrackPoint,
    TrackResult,
)
from protocol.errors import InputError
from syncloc.inputs.recordings.geodetic import GEODETIC
from syncloc.inputs.tables.csv_text import read_rows, write_rows
from syncloc.outputs.storage.period_tables import (
    FOREIGN_HEADER,
    history_columns,
    read_history,
    read_tracks,
)
from syncloc.outputs.storage.writing import claim, draft_name, write_files

RESULT_FILE, REPORT_FILE = "result.json", "report.html"
SCENARIO_FILE, ESTIMATES_FILE = "scenario.toml", "estimates.csv"
MAX_FILE_BYTES = 2**30
_TABLES: dict[str, type] = {
    "history": Progress,
    "links": LinkResult,
    "tracks": TrackPoint,
}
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
        return fill(claimed, result, {**texts, **_table_texts(result)})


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


def _table_texts(result: Result) -> dict[str, str]:
    texts = {}
    for name, kind in _TABLES.items():
        columns = list(kind.__annotations__)
        if kind is Progress:
            columns = history_columns(Progress, result.traffic.airtime_s is not None)
        if rows := list(map(attrgetter(*columns), getattr(result, name))):
            texts[f"{name}.csv"] = _csv_text([columns, *rows])
    return texts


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


def _csv_text(rows: Sequence[Sequence[object]]) -> str:
    text = io.StringIO()
    write_rows(text, rows)
    return text.getvalue()


def estimates_text(nodes: list[NodeResult]) -> str:
    axes = "xyz"[: max([len(node.position) for node in nodes if node.position], default=2)]
    clock_keys = ["at_ps", "offset_ps", "offset_sigma_ps", "skew_ppm", "skew_sigma_ppm"]
    rows: list[list[object]] = [
        ["id", "role", "status", *axes, *(f"sigma_{axis}" for axis in axes), *clock_keys]
    ]
    moving = any(node.velocity for node in nodes)
    rows[0] += [f"v{axis}" for axis in axes] * moving
    degrees = [key for key in GEODETIC if any(getattr(node, key) is not None for node in nodes)]
    rows[0] += degrees
    for node in nodes:
        blank = [None] * len(axes)
        sigmas = [abs(row[k]) ** 0.5 for k, row in enumerate(node.covariance or [])]
        clock = [getattr(node.clock, key, None) for key in clock_keys]
        rows.append(
            [node.id, node.role, node.status, *(node.position or blank), *(sigmas or blank), *clock]
        )
        rows[-1] += (node.velocity or blank) if moving else []
        rows[-1] += [getattr(node, key) for key in degrees]
    return _csv_text(rows)
