"""Tracking's rows as text: CSV, and TUM trajectories."""

from collections.abc import Callable

import numpy as np

from coordinator.result import Clock, TrackRow
from protocol.cells import CLOCK_COLUMNS, DIGITS, csv_cell, exact_seconds, track_header
from syncloc.inputs.recordings.geodetic import GEODETIC
from syncloc.tracking.rows import STATUSES, Rows

DEGREE_DIGITS = 9  # a tenth of a millimetre
_STATES = [f",{status},{role}" for role in ("agent", "anchor") for status in STATUSES]


class CsvWriter:
    """Writes the header at once. The columns depend on the input's kind, never on its values."""

    def __init__(
        self,
        write: Callable[[str], None],
        dimensions: int,
        stamped: bool,
        calibrate: bool,
        degrees: bool,
    ) -> None:
        self._write, self._stamped, self._calibrate = write, stamped, calibrate
        self._ids: list[str] = []  # as cells; no other cell can need quotes or a guard
        vector = f",%.{DIGITS}f" * dimensions
        # The numbers go in first, all at once, and the text in a second pass.
        self._line = f"%%s{vector}%%s{vector * 3}" + "%%s" * stamped + f",%.{DIGITS}f" * calibrate
        geodetic = GEODETIC[: dimensions * degrees]
        self._line += "".join(
            f",%.{DIGITS if it == 'height' else DEGREE_DIGITS}f" for it in geodetic
        )
        write(",".join([*track_header(dimensions, stamped, calibrate), *geodetic]) + "\n")

    def write(self, rows: Rows, ids: list[str]) -> None:
        records = rows.records
        self._ids += map(csv_cell, ids[len(self._ids) :])
        sigma_m = np.sqrt(abs(np.einsum("nii->ni", records["covariance"])))
        sigma_m[np.isnan(records["position"])] = np.nan
        numbers = [records["position"], sigma_m, records["velocity"], records["other"]]
        numbers += [records["delay_m"][:, None]] * self._calibrate + [rows.geodetic()]
        lines = f"{exact_seconds(rows.time_ps)},{self._line}\n" * len(records)
        lines %= tuple(np.concatenate(numbers, axis=1).ravel().tolist())
        states = records["status"] + len(STATUSES) * records["anchor"]
        texts = [
            map(self._ids.__getitem__, records["node"].tolist()),
            map(_STATES.__getitem__, states.tolist()),
            *[map(_clock_cells, rows.clocks)] * self._stamped,
        ]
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
