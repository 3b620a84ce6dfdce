"""The nodes file and the truth file."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from coordinator.phrases import metres, named
from protocol.arrays import Bools, Floats
from protocol.errors import InputError
from protocol.frames import MAX_NODES
from syncloc.inputs.tables.cells import Cells
from syncloc.inputs.tables.notes import Notes
from syncloc.inputs.tables.source import Source, open_table
from syncloc.inputs.tables.table import Forms

MAX_COORDINATE_M = 1e8
MAX_SURVEY_SIGMA_M = 1e4
EXACT_SIGMA_M = 1e-6  # less than this is read as 0, whose weight cannot overflow
MAX_TRUTH_ROWS = 10_000_000
_NODES: Forms = {"nodes": (("id", "x", "y"), ("z", "master", "sigma"))}
_TRUTH: Forms = {"truth": (("id", "x", "y"), ("z", "time"))}


@dataclass(frozen=True)
class Survey:
    """The nodes that were listed, in the order of the file."""

    name: str
    ids: list[str]
    position_m: Floats  # (N, 2), or (N, 3) with a `z` column; NaN where not given
    master: Bools  # as marked
    sigma_m: Floats  # as `position_m`: of each given coordinate; 0 where exact or not given


@dataclass(frozen=True)
class TruePath:
    """One node's true places, sorted by time."""

    time_ps: list[int] | None  # None without a `time` column: then there is one place
    position_m: Floats  # (rows, 3), with NaN for a height that is not given


def read_nodes(source: Source, notes: Notes, columns: Mapping[str, str] | None = None) -> Survey:
    table = open_table(source, "nodes", _NODES, columns or {})
    dimensions = 3 if "z" in table.columns else 2
    rows: dict[str, tuple[int, Floats, bool, float]] = {}
    for cells in Cells(table, notes):
        ids, position_m, master = cells.ids("id"), _positions(cells), cells.flags("master")
        sigma_m = _survey_sigmas(cells)
        for at, id_ in enumerate(ids):
            known = ~np.isnan(position_m[at])
            if not id_ and not known.any():
                continue
            if not id_:
                cells.fail(at, "id: missing")
            row = cells.lines[at], position_m[at, :dimensions], master[at], sigma_m[at]
            first = rows.setdefault(id_, row)
            if first[2:] != row[2:] or not np.array_equal(first[1], row[1], equal_nan=True):
                cells.fail(at, f"{id_!r} is already in {table.noun} {first[0]}, with other values")
            if len(rows) > MAX_NODES:
                cells.fail(at, f"more nodes than the limit of {MAX_NODES:,}")
    position_m = np.array([row[1] for row in rows.values()]).reshape(-1, dimensions)
    if dimensions == 3 and np.isnan(position_m[:, 2]).all():
        position_m = position_m[:, :2]  # an empty column says nothing about heights
    for id_, (line, *_), place_m in zip(rows, rows.values(), position_m, strict=True):
        if np.isnan(place_m[-1]) and not np.isnan(place_m[0]):
            raise InputError(f"{table.where(line)}: anchor {id_!r} has no z, but other nodes do")
    stated_m = np.array([row[3] for row in rows.values()])
    survey = Survey(
        table.name,
        list(rows),
        position_m,
        master=np.array([row[2] for row in rows.values()], bool),
        sigma_m=np.where(np.isnan(position_m), 0.0, stated_m[:, None]),
    )
    _warn_of_sigmas(survey, stated_m, notes)
    return survey


def read_truth(
    source: Source, notes: Notes, columns: Mapping[str, str] | None = None
) -> dict[str, TruePath]:
    """By id. A row that lacks its position or its time is skipped."""
    table = open_table(source, "truth", _TRUTH, columns or {})
    timed, count = "time" in table.columns, 0
    rows: dict[str, list[tuple[int, list[float]]]] = {}
    for cells in Cells(table, notes):
        ids, position_m = cells.ids("id"), _positions(cells)
        times = (
            cells.integers("time", table.columns["time"].picoseconds).tolist()
            if timed
            else [0] * len(ids)
        )
        count += len(ids)
        if count > MAX_TRUTH_ROWS:
            raise InputError(f"{table.name}: more rows than the limit of {MAX_TRUTH_ROWS:,}")
        for at in np.flatnonzero(~np.isnan(position_m[:, 0])).tolist():
            if ids[at] and (time_ps := times[at]) is not None:
                path = rows.setdefault(ids[at], [])
                if timed or not path:
                    path.append((time_ps, position_m[at].tolist()))
                elif not np.array_equal(path[0][1], position_m[at], equal_nan=True):
                    cells.fail(at, f"a second place for {ids[at]!r}, but there is no column time")
    for path in rows.values():
        path.sort(key=lambda row: row[0])
    return {
        id_: TruePath(
            [row[0] for row in path] if timed else None, np.array([row[1] for row in path])
        )
        for id_, path in rows.items()
    }


def _survey_sigmas(cells: Cells) -> Floats:
    sigma_m = cells.metres("sigma")
    for at in np.flatnonzero(sigma_m < 0).tolist():
        cells.fail(at, "sigma: must not be negative; leave it empty for an exact place")
    for at in np.flatnonzero(sigma_m > MAX_SURVEY_SIGMA_M).tolist():
        cells.fail(
            at,
            f"sigma: is beyond the limit of {MAX_SURVEY_SIGMA_M:,.0f} m; "
            "leave x and y empty for a place that is not known",
        )
    return np.where(sigma_m >= EXACT_SIGMA_M, sigma_m, 0.0)


def _warn_of_sigmas(survey: Survey, stated_m: Floats, notes: Notes) -> None:
    ids, known = np.array(survey.ids, object), ~np.isnan(survey.position_m)
    if (idle := (stated_m > 0) & ~known.any(axis=1)).any():
        notes.warn(f"{survey.name}: sigma is ignored without a coordinate: {named(ids[idle])}")
    anchors_m = survey.position_m[known[:, 0]]
    extent_m = float(np.linalg.norm(np.ptp(anchors_m, axis=0))) if len(anchors_m) else 0.0
    if extent_m and (wide := known[:, 0] & (stated_m > extent_m)).any():
        notes.warn(
            f"{survey.name}: the sigma of {named(ids[wide])} is more than the {metres(extent_m)} "
            "that the anchors span; if it is not in metres, name its unit, as in `sigma (mm)`"
        )


def _positions(cells: Cells) -> Floats:
    position_m = np.column_stack([cells.metres(axis) for axis in "xyz"])
    for at in np.flatnonzero(np.isnan(position_m[:, 0]) != np.isnan(position_m[:, 1])).tolist():
        cells.fail(at, "x and y go together, but there is only one")
    for at in np.flatnonzero((np.abs(position_m) > MAX_COORDINATE_M).any(axis=1)).tolist():
        cells.fail(at, f"a coordinate is beyond the limit of {MAX_COORDINATE_M:,.0f} m")
    return position_m
