"""Tracking's rows as text: CSV, and TUM trajectories."""

from collections.abc import Callable

import numpy as np

from coordinator.result import Clock, TrackRow
from node.console.cells import CLOCK_COLUMNS, DIGITS, csv_cell, exact_seconds, track_header
from node.model.state import Layout
from node.tracking.algebra import diagonal
from syncloc.inputs.recordings.geodetic import GEODETIC
from syncloc.tracking.results.rows import STATUSES, Rows

DEGREE_DIGITS = 9  # a tenth of a millimetre
_STATES = [f",{status},{role}" for role in ("agent", "anchor") for status in STATUSES]


class CsvWriter:
    """Writes the header at once. The columns depend on the input's kind, never on its values.

    For speed, a window's lines are formatted together: first all their numbers, then their text.
    """

    def __init__(self, write: Callable[[str], None], layout: Layout, degrees: bool) -> None:
        self._write, self._layout = write, layout
        self._ids: list[str] = []  # as cells; no other cell can need quotes or a guard
        geodetic = GEODETIC[: layout.dimensions] if degrees else ()
        text, number = "%%s", f",%.{DIGITS}f"
        vector = number * layout.dimensions
        # The id and position; the status and role; the sigma, velocity and alternative
        self._line = text + vector + text + 3 * vector
        if layout.clocked:
            self._line += text
        if layout.calibrate:
            self._line += number
        for name in geodetic:
            self._line += number if name == "height" else f",%.{DEGREE_DIGITS}f"
        header = track_header(layout.dimensions, layout.clocked, layout.calibrate)
        write(",".join([*header, *geodetic]) + "\n")

    def write(self, rows: Rows, ids: list[str]) -> None:
        records = rows.records
        sigma_m = np.sqrt(abs(diagonal(records["covariance"])))
        sigma_m[np.isnan(records["position"])] = np.nan
        numbers = [records["position"], sigma_m, records["velocity"], records["alternative"]]
        if self._layout.calibrate:
            numbers.append(records["delay_m"][:, None])
        numbers.append(rows.geodetic())
        lines = f"{exact_seconds(rows.time_ps)},{self._line}\n" * len(records)
        lines %= tuple(np.concatenate(numbers, axis=1).ravel().tolist())

        self._ids += map(csv_cell, ids[len(self._ids) :])
        states = records["status"] + len(STATUSES) * records["anchor"]
        texts = [
            [self._ids[node] for node in records["node"].tolist()],
            [_STATES[state] for state in states.tolist()],
        ]
        if self._layout.clocked:
            texts.append([_clock_cells(clock) for clock in rows.clocks])
        cells = tuple(cell for line in zip(*texts, strict=True) for cell in line)
        self._write(lines.replace("nan", "") % cells)


def tum_line(row: TrackRow) -> str:
    """`time x y z` and a quaternion of no rotation, for a row that has a position."""
    assert row.position
    place = " ".join(f"{value:.{DIGITS}f}" for value in [*row.position, 0.0][:3])
    return f"{exact_seconds(row.time_ps)} {place} 0 0 0 1"


def _clock_cells(clock: Clock | None) -> str:
    if clock is None:
        return "," * len(CLOCK_COLUMNS)
    instants = f",{clock.at_ps},{clock.offset_ps},{clock.offset_sigma_ps}"
    return f"{instants},{clock.skew_ppm:.6f},{clock.skew_sigma_ppm:.6f}"
