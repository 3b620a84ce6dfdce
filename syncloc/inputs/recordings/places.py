"""The nodes file and the truth file."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from coordinator.formatting import metres, named
from protocol.arrays import Bools, Floats
from protocol.errors import InputError
from protocol.frames import MAX_NODES
from syncloc.inputs.notes import Notes
from syncloc.inputs.recordings.geodetic import LocalFrame
from syncloc.inputs.tables.source import Source, open_table
from syncloc.inputs.tables.table import ColumnSet, Schema, Table
from syncloc.inputs.tables.values.cells import Cells
from syncloc.inputs.tables.values.times import TimeColumn

MAX_COORDINATE_M = 1e8
MAX_SURVEY_SIGMA_M = 1e4
EXACT_SIGMA_M = 1e-6  # less than this is read as 0, whose weight cannot overflow
MAX_TRUTH_ROWS = 10_000_000
LEAST_SPAN_M = 0.02  # anchors that span less, far from the origin, are in degrees
_AXES = (("x", "y"), ("lat", "lon"))
_NODES = [ColumnSet("nodes", ("id", *it), ("z", "master", "sigma")) for it in _AXES]
_TRUTH = [ColumnSet("truth", ("id", *it), ("z", "time")) for it in _AXES]


@dataclass(frozen=True)
class Survey:
    """The nodes that were listed, in the order of the file."""

    name: str
    ids: list[str]
    position_m: Floats  # (N, 2), or (N, 3) with a `z` column; NaN where not given
    master: Bools  # as marked
    sigma_m: Floats  # as `position_m`: of each given coordinate; 0 where exact or not given
    frame: LocalFrame | None = None  # where latitude and longitude were given
    unit_stated: bool = False


@dataclass(frozen=True)
class TruePath:
    """One node's true positions, sorted by time."""

    time_ps: list[int] | None  # None without a `time` column: then there is one position
    position_m: Floats  # (rows, 3), with NaN for a height that is not given


class _NodeRow(NamedTuple):
    line: int
    position: Floats  # x, y and z, or latitude, longitude and z
    master: bool
    sigma_m: float

    def agrees_with(self, other: "_NodeRow") -> bool:
        same_position = np.array_equal(self.position, other.position, equal_nan=True)
        return same_position and (self.master, self.sigma_m) == (other.master, other.sigma_m)


def read_nodes(source: Source, notes: Notes, columns: Mapping[str, str] | None = None) -> Survey:
    table = open_table(source, "nodes", Schema(_NODES, columns or {}), notes)
    rows = _node_rows(table, notes)
    position_m = np.array([row.position for row in rows.values()]).reshape(-1, 3)
    frame, anchors = None, position_m[~np.isnan(position_m[:, 0])]
    if "lat" in table.columns and len(anchors):
        frame = LocalFrame(*anchors[0, :2].tolist())
        position_m = frame.to_metres(position_m)
    elif not table.unit("x") and (titles := _titles_of_degrees(anchors[:, :2])):
        raise InputError(degrees_message(table.name, titles))
    if np.isnan(position_m[:, 2]).all():
        position_m = position_m[:, :2]  # an empty column says nothing about heights
    for (id_, row), given in zip(rows.items(), ~np.isnan(position_m), strict=True):
        if given[0] and not given[-1]:
            where = table.where(row.line)
            raise InputError(f"{where}: anchor {id_!r} has no z, but other nodes do")
    stated_m = np.array([row.sigma_m for row in rows.values()])
    survey = Survey(
        table.name,
        list(rows),
        position_m,
        master=np.array([row.master for row in rows.values()], bool),
        sigma_m=np.where(np.isnan(position_m), 0.0, stated_m[:, None]),
        frame=frame,
        unit_stated=bool(frame or table.unit("x")),
    )
    _warn_of_sigmas(survey, stated_m, notes)
    return survey


def read_truth(
    source: Source,
    notes: Notes,
    columns: Mapping[str, str] | None = None,
    survey: Survey | None = None,
) -> dict[str, TruePath]:
    """By id. A row that lacks its position or its time is skipped."""
    table = open_table(source, "truth", Schema(_TRUTH, columns or {}), notes)
    frame = survey.frame if survey and "lat" in table.columns else None
    if "lat" in table.columns and not frame:
        raise InputError(f"{table.name}: is in latitude and longitude, but the anchors are not")
    timed, count, time_column = "time" in table.columns, 0, TimeColumn(notes)
    rows: dict[str, list[tuple[int, list[float]]]] = {}
    for cells in Cells(table, notes):
        ids, position_m = cells.ids("id"), _positions(cells)
        position_m = frame.to_metres(position_m) if frame else position_m
        times_ps, untimed = time_column.read(cells)
        count += len(ids)
        if count > MAX_TRUTH_ROWS:
            raise InputError(f"{table.name}: more rows than the limit of {MAX_TRUTH_ROWS:,}")
        for at in np.flatnonzero(~np.isnan(position_m[:, 0])).tolist():
            if not ids[at] or (timed and untimed[at]):
                continue
            path = rows.setdefault(ids[at], [])
            if timed or not path:
                path.append((int(times_ps[at]), position_m[at].tolist()))
            elif not np.array_equal(path[0][1], position_m[at], equal_nan=True):
                cells.fail(at, f"a second place for {ids[at]!r}, but there is no column time")
    if not rows:
        notes.warn(f"{table.name}: holds no position, so nothing is scored")
    paths = {}
    for id_, path in rows.items():
        times, positions = zip(*sorted(path, key=lambda row: row[0]), strict=True)
        paths[id_] = TruePath(list(times) if timed else None, np.array(positions))
    return paths


def degrees_message(name: str, titles: str) -> str:
    return f"{name}: x and y are degrees, not metres; name the columns {titles}"


def _node_rows(table: Table, notes: Notes) -> dict[str, _NodeRow]:
    """By id. A row may be repeated, but not with other values."""
    rows: dict[str, _NodeRow] = {}
    for cells in Cells(table, notes):
        ids, position, master = cells.ids("id"), _positions(cells), cells.flags("master")
        sigma_m = _survey_sigmas(cells)
        for at, id_ in enumerate(ids):
            if not id_ and np.isnan(position[at]).all():
                continue
            if not id_:
                cells.fail(at, "id: missing")
            row = _NodeRow(int(cells.rows.line[at]), position[at], master[at], sigma_m[at])
            first = rows.setdefault(id_, row)
            if not first.agrees_with(row):
                where = f"{table.row_noun} {first.line}"
                cells.fail(at, f"{id_!r} is already in {where}, with other values")
            if len(rows) > MAX_NODES:
                cells.fail(at, f"more nodes than the limit of {MAX_NODES:,}")
    return rows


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
    """x, y and z, or latitude, longitude and z."""
    if "lat" in cells:
        axes, limits, unit = ("lat", "lon"), (90.0, 360.0, MAX_COORDINATE_M), "°"
        plane = [cells.floats(axis, unit) for axis in axes]
    else:
        axes, limits, unit = ("x", "y"), (MAX_COORDINATE_M,) * 3, " m"
        plane = [cells.metres(axis) for axis in axes]
    position = np.column_stack([*plane, cells.metres("z")])
    for at in np.flatnonzero(np.isnan(position[:, 0]) != np.isnan(position[:, 1])).tolist():
        cells.fail(at, f"{' and '.join(axes)} go together, but there is only one")
    for at, axis in np.argwhere(np.abs(position) > limits).tolist():
        limit = f"{limits[axis]:,.0f}{unit if axis < 2 else ' m'}"
        cells.fail(at, f"a coordinate is beyond the limit of {limit}")
    return position


def _titles_of_degrees(anchors: Floats) -> str:
    """What the columns x and y should be called, if they cannot be metres."""
    if len(anchors) < 2 or not 0 < np.ptp(anchors, axis=0).max() < LEAST_SPAN_M:
        return ""
    x, y = np.abs(anchors[0])
    if not 0.5 < max(x, y) <= 360 or min(x, y) > 90:
        return ""
    if max(x, y) > 90:
        return "lon,lat" if x > y else "lat,lon"
    return "lon,lat (or lat,lon, if x is the latitude)"
