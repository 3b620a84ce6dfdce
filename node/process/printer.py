"""`syncloc node --print`: a node's own estimates, in the columns of `syncloc track`."""

import contextlib
import math
import os
import queue
import threading

import numpy as np

from node.console.cells import CLOCK_COLUMNS, DIGITS, csv_cell, exact_seconds, track_header
from node.estimates import Status
from node.settings import Nodes
from protocol.arrays import Floats, Records
from protocol.control import Terms
from protocol.instants import PPM, PS_PER_S

MAX_WAITING_ROWS = 1000  # for a reader that has stalled; later rows are dropped
CLOSE_S = 1.0  # how long the last rows may take to be written


class RowFormat:
    def __init__(self, id_: str, node: Nodes, terms: Terms, stamped: bool, calibrate: bool) -> None:
        self._id = csv_cell(id_)
        self._role = "anchor" if node.anchor[0] else "agent"
        self._origin_m = np.array(terms.origin_m)
        self._origin_ps = terms.origin_s * PS_PER_S
        self._stamped = stamped
        self._calibrate = calibrate
        self.header = ",".join(track_header(len(self._origin_m), stamped, calibrate)) + "\n"

    def line(self, time_ps: int, at_ps: int, estimate: Records) -> str:
        """`estimate` is one record. Its clock, if it has one, holds at the reference `at_ps`."""
        row = estimate[0]
        position_m = row["position_m"] + self._origin_m
        moves = "velocity_m_per_s" in (estimate.dtype.names or ())
        cells = [exact_seconds(time_ps), self._id, *_length_cells(position_m)]
        cells += [Status(row["status"]).name.lower(), self._role]
        cells += _length_cells(np.sqrt(np.abs(np.diagonal(row["covariance_m2"]))))
        cells += _length_cells(row["velocity_m_per_s"]) if moves else [""] * len(position_m)
        cells += _length_cells(row["alternative_m"] + self._origin_m)
        if self._stamped:
            cells += _clock_cells(row, self._origin_ps + at_ps)
        if self._calibrate:
            cells += _length_cells(np.array([row["delay_m"]]))
        return ",".join(cells) + "\n"


class Printer:
    """Writes from a thread of its own, so that no reader can stall the node, or end it."""

    def __init__(self, rows: RowFormat, descriptor: int = 1) -> None:
        self._rows = rows
        self._descriptor = descriptor
        self._lines: queue.SimpleQueue[str] = queue.SimpleQueue()
        self._lines.put(rows.header)
        self._thread = threading.Thread(target=self._write, daemon=True)
        self._thread.start()

    def print(self, time_ps: int, at_ps: int, estimate: Records) -> None:
        if self._thread.is_alive() and self._lines.qsize() < MAX_WAITING_ROWS:
            self._lines.put(self._rows.line(time_ps, at_ps, estimate))

    def close(self) -> None:
        self._lines.put("")  # ends the thread
        self._thread.join(CLOSE_S)

    def _write(self) -> None:
        with contextlib.suppress(OSError):  # the reader has gone
            while data := self._lines.get().encode():
                while data:
                    data = data[os.write(self._descriptor, data) :]


def _length_cells(values: Floats) -> list[str]:
    return [f"{value:.{DIGITS}f}" if math.isfinite(value) else "" for value in values.tolist()]


def _clock_cells(row: np.void, at_ps: int) -> list[str]:
    offset_ps = float(row["offset_s"]) * PS_PER_S
    if not math.isfinite(offset_ps):
        return [""] * len(CLOCK_COLUMNS)
    sigma_ps = abs(float(row["offset_variance_s2"])) ** 0.5 * PS_PER_S
    skews = float(row["skew"]), abs(float(row["skew_variance"])) ** 0.5
    return [
        str(at_ps),
        str(round(offset_ps)),
        str(round(sigma_ps)) if math.isfinite(sigma_ps) else "",
        *(f"{value / PPM if math.isfinite(value) else 0:.6f}" for value in skews),
    ]
