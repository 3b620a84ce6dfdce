"""Tracking's rows as text: CSV, and TUM trajectories."""

import io
from typing import TextIO

from coordinator.result import Clock, TrackRow
from protocol.instants import PS_PER_S
from syncloc.inputs.tables.csv_text import write_rows

DIGITS = 4  # of a length in metres


class CsvWriter:
    """Writes the header at once. The columns depend on the input's kind, never on its values."""

    def __init__(self, file: TextIO, dimensions: int, stamped: bool, calibrate: bool) -> None:
        self._file, self._stamped = file, stamped
        self._full, self._empty = f",%.{DIGITS}f" * dimensions, "," * dimensions
        self._ids: dict[str, str] = {}  # as cells; no other cell can need quotes or a guard
        axes = "xyz"[:dimensions]
        header = ["time", "id", *axes, "status", "role"]
        header += [prefix + axis for prefix in ("sigma_", "v", "other_") for axis in axes]
        header += [*Clock.model_fields] * stamped + ["antenna_delay_m"] * calibrate
        write_rows(file, [header])

    def write(self, rows: list[TrackRow]) -> None:
        """The rows of one window."""
        if rows:
            time = exact_seconds(rows[0].time_ps)
            self._file.write("".join([f"{time},{self._cells(row)}\n" for row in rows]))
        self._file.flush()

    def _cells(self, row: TrackRow) -> str:
        if row.id not in self._ids:
            write_rows(cell := io.StringIO(), [[row.id]])
            self._ids[row.id] = cell.getvalue().removesuffix("\n")
        sigmas = [abs(line[at]) ** 0.5 for at, line in enumerate(row.covariance or [])]
        other = row.alternatives[0] if row.alternatives else None
        position, *rest = [
            self._full % tuple(values) if values else self._empty
            for values in (row.position, sigmas, row.velocity, other)
        ]
        text = f"{self._ids[row.id]}{position},{row.status},{row.role}{''.join(rest)}"
        if clock := row.clock:
            text += f",{clock.at_ps},{clock.offset_ps},{clock.offset_sigma_ps}"
            text += f",{clock.skew_ppm:.6f},{clock.skew_sigma_ppm:.6f}"
        elif self._stamped:
            text += "," * len(Clock.model_fields)
        return text if row.antenna_delay_m is None else f"{text},{row.antenna_delay_m:.{DIGITS}f}"


def tum_line(row: TrackRow) -> str:
    """`time x y z` and a quaternion of no rotation, for a row that has a position."""
    assert row.position
    place = " ".join(f"{value:.{DIGITS}f}" for value in [*row.position, 0.0][:3])
    return f"{exact_seconds(row.time_ps)} {place} 0 0 0 1"


def exact_seconds(time_ps: int) -> str:
    whole, fraction = divmod(abs(time_ps), PS_PER_S)
    return f"{'-' * (time_ps < 0)}{whole}.{f'{fraction:012}'.rstrip('0') or '0'}"
