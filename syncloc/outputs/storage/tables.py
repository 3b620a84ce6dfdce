"""The CSV files of a run folder that are written at once, when the run has ended."""

import codecs
import io
from collections.abc import Sequence
from operator import attrgetter
from pathlib import Path

from coordinator.result import RADIO_FIGURES, LinkResult, NodeResult, Progress, Result, TrackPoint
from protocol.errors import InputError
from syncloc.inputs.recordings.geodetic import GEODETIC
from syncloc.inputs.tables.csv_text import read_rows, write_rows

# The long tables of a result, and the types of their rows. Each has a file of its name.
TABLES: dict[str, type] = {"history": Progress, "links": LinkResult, "tracks": TrackPoint}
FOREIGN_HEADER = (
    "line 1: not the header that syncloc wrote; a spreadsheet must save it with commas and in UTF-8"
)
_CLOCK_COLUMNS = ["at_ps", "offset_ps", "offset_sigma_ps", "skew_ppm", "skew_sigma_ppm"]


def history_columns(kind: type[Progress], profiled: bool) -> list[str]:
    """Those of a radio profile come last, and only in a run that has one."""
    columns = [name for name in kind.model_fields if name not in RADIO_FIGURES]
    return [*columns, *RADIO_FIGURES] if profiled else columns


def table_texts(result: Result) -> dict[str, str]:
    """By file name, for the tables that have rows."""
    texts = {}
    for name, kind in TABLES.items():
        columns = list(kind.__annotations__)
        if kind is Progress:
            columns = history_columns(Progress, result.traffic.airtime_s is not None)
        if rows := list(map(attrgetter(*columns), getattr(result, name))):
            texts[f"{name}.csv"] = csv_text([columns, *rows])
    return texts


def read_table(path: Path, kind: type) -> list[dict[str, str | None]]:
    with path.open("rb") as raw:
        start = raw.readline(100).removeprefix(codecs.BOM_UTF8).replace(b'"', b"")
    if not any(name.encode() in start.split(b",") for name in kind.__annotations__):
        raise InputError(f"{path}: {FOREIGN_HEADER}")
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(read_rows(file))


def estimates_text(nodes: list[NodeResult]) -> str:
    """Velocities and geodetic coordinates have columns only if some node has them."""
    axes = "xyz"[: max([len(node.position) for node in nodes if node.position], default=2)]
    moving = any(node.velocity for node in nodes)
    geodetic = [key for key in GEODETIC if any(getattr(node, key) is not None for node in nodes)]
    header = ["id", "role", "status", *axes, *(f"sigma_{axis}" for axis in axes), *_CLOCK_COLUMNS]
    if moving:
        header += [f"v{axis}" for axis in axes]
    rows: list[Sequence[object]] = [header + geodetic]
    blank = [None] * len(axes)
    for node in nodes:
        row: list[object] = [node.id, node.role, node.status]
        row += node.position or blank
        row += [abs(line[k]) ** 0.5 for k, line in enumerate(node.covariance or [])] or blank
        row += [getattr(node.clock, key, None) for key in _CLOCK_COLUMNS]
        if moving:
            row += node.velocity or blank
        row += [getattr(node, key) for key in geodetic]
        rows.append(row)
    return csv_text(rows)


def csv_text(rows: Sequence[Sequence[object]]) -> str:
    text = io.StringIO()
    write_rows(text, rows)
    return text.getvalue()
