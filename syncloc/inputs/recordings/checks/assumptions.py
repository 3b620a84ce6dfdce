"""What was assumed about units and intervals, checked against a recording's first rows."""

from dataclasses import replace

import numpy as np

from node.plan import link_key
from protocol.arrays import Floats, Ints
from protocol.errors import InputError
from protocol.instants import LIGHT_M_PER_S, PS_PER_S
from syncloc.inputs.notes import Notes
from syncloc.inputs.recordings.blocks import Block
from syncloc.inputs.recordings.checks import length_unit
from syncloc.inputs.recordings.node_index import NodeIndex
from syncloc.inputs.recordings.places import Survey
from syncloc.inputs.tables.table import Table
from syncloc.inputs.tables.values.times import UNIX_S

FIRST_CHECK_ROWS = 24  # and again whenever the rows have doubled
SAMPLE_ROWS = 4_000
SLOW_S, TOO_SLOW_S = 10, 20  # between the rows of a link, for a column of whole numbers
ROUND_INTERVAL_S = 30  # a slow logger's interval is a multiple of it, and milliseconds rarely are
LEAST_REPEATS = 3
MOTION_LAG = 5  # reports; over so many, motion outweighs noise
MAX_ACCELERATION_M_PER_S2 = 4.0  # a person, a cart or a drone does not keep up more


class UnitChecks:
    def __init__(self, table: Table, survey: Survey | None, nodes: NodeIndex, notes: Notes) -> None:
        self._table, self._survey, self._nodes, self._notes = table, survey, nodes, notes
        # The reader sets these.
        self.seconds_assumed = False  # of a column of times that matter
        self.default_interval_s: float | None = None  # if rows were timed by it
        self.calibrate = False
        self.speed: float | None = None
        self._blocks: list[Block] = []
        self._rows = self._checked_rows = 0
        self._length_unit_reported = False

    def watch(self, block: Block) -> None:
        if self._rows >= SAMPLE_ROWS:
            return
        block = block[: SAMPLE_ROWS - self._rows]
        if block.time_ps is None:
            block = replace(block, time_ps=np.zeros(len(block), object))
        self._blocks.append(block)
        self._rows += len(block)
        if self._rows >= min(max(FIRST_CHECK_ROWS, 2 * self._checked_rows), SAMPLE_ROWS):
            self.check()

    def check(self) -> None:
        """Raises where the rows leave no doubt, and warns where they leave some."""
        if self._rows == self._checked_rows:
            return
        rows = Block.joined(self._blocks)
        self._blocks, self._checked_rows = [rows], self._rows
        if not self._length_unit_reported:
            self._length_unit_reported = self._check_length_unit(rows)
        link = link_key(rows.sender, rows.receiver) * 2**16 + rows.base
        order = np.argsort(link, kind="stable")
        if self.seconds_assumed:
            self._check_time_unit(rows[order], link[order])
        if self.default_interval_s:
            self._check_interval(rows[order], link[order], self.default_interval_s)

    def _check_length_unit(self, rows: Block) -> bool:
        """Returns whether it has warned."""
        table, survey, kind = self._table, self._survey, self._table.header.kind
        positions_m = list(map(self._nodes.position_of, self._nodes.ids))
        if kind == "differences":
            mismatch = length_unit.of_differences(rows, positions_m)
        elif kind == "packets":
            return False
        else:
            range_m = rows.range_m if kind == "ranges" else self._exchange_ranges_m(rows)
            ranges = replace(rows, range_m=range_m)
            mismatch = length_unit.of_ranges(ranges, positions_m, self.calibrate)
        if mismatch is None:
            return False
        column = {"ranges": "range", "differences": "difference"}.get(kind)
        message = mismatch.message(
            table.name,
            column if column and not table.unit(column) else None,
            survey.name if survey and not survey.unit_stated else None,
        )
        if mismatch.certain and message.fixable:
            raise InputError(message.text)
        self._notes.warn(message.text)
        return True

    def _exchange_ranges_m(self, rows: Block) -> Floats:
        """Roughly: a single-sided exchange is off by its clocks' skew."""
        t = rows.stamps_ps.T
        first_round, first_reply = (t[3] - t[0]).astype(float), (t[2] - t[1]).astype(float)
        # Single-sided: flight = (round − reply) / 2
        flight_ps = (first_round - first_reply) / 2
        if len(t) > 4:
            last_round, last_reply = (t[5] - t[2]).astype(float), (t[4] - t[3]).astype(float)
            total = first_round + first_reply + last_round + last_reply
            # Double-sided: flight = (round₁ round₂ − reply₁ reply₂) / (the sum of all four)
            both_ps = (first_round * last_round - first_reply * last_reply) / total.clip(1)
            flight_ps = np.where(rows.packets > 2, both_ps, flight_ps)
        return np.asarray(flight_ps * (self.speed or LIGHT_M_PER_S) / PS_PER_S)

    def _check_time_unit(self, rows: Block, link: Ints) -> None:
        assert rows.time_ps is not None
        if None in rows.time_ps or (rows.time_ps % PS_PER_S).any():
            return
        time_s = (rows.time_ps // PS_PER_S).astype(float)
        gaps_s = np.diff(time_s)[np.diff(link) == 0]
        gaps_s = gaps_s[gaps_s > 0]
        if len(gaps_s) < LEAST_REPEATS or UNIX_S[0] <= time_s[0] < UNIX_S[1]:
            return
        gap_s = round(float(np.median(gaps_s)))
        if gap_s < SLOW_S:
            return
        message = (
            f"{self._table.name}: the times are whole numbers, and as seconds a link is measured "
            f"only every {gap_s:,} s; name their unit, as time_ms, time_us or time_s, in the "
            f"header or with --columns time_ms={self._time_title()}"
        )
        self.seconds_assumed = False
        if gap_s >= TOO_SLOW_S and gap_s % ROUND_INTERVAL_S:
            raise InputError(message)
        self._notes.warn(message)

    def _time_title(self) -> str:
        column = self._table.columns.get("time")
        return column.alias if column and column.alias else "time"

    def _check_interval(self, rows: Block, link: Ints, interval_s: float) -> None:
        """Reports that were really further apart turn a walk into hard accelerations."""
        assert rows.time_ps is not None
        time_s = rows.time_ps.astype(float) / PS_PER_S

        def second_differences(lag: int) -> tuple[Floats, Floats]:
            """|r(t + h) − 2 r(t) + r(t − h)| and h, where h spans `lag` rows of a link."""
            same = link[2 * lag :] == link[: -2 * lag]
            difference_m = (
                rows.range_m[2 * lag :] - 2 * rows.range_m[lag:-lag] + rows.range_m[: -2 * lag]
            )
            return abs(difference_m[same]), (time_s[2 * lag :] - time_s[: -2 * lag])[same] / 2

        difference_m, half_s = second_differences(MOTION_LAG)
        if len(difference_m) < FIRST_CHECK_ROWS:
            return
        motion_m = np.quantile(difference_m, 0.75)
        noise_m = np.quantile(second_differences(1)[0], 0.75)
        acceleration = motion_m / max(float(np.median(half_s)), interval_s) ** 2
        if motion_m > 2 * noise_m and acceleration > MAX_ACCELERATION_M_PER_S2:
            self.default_interval_s = None
            self._notes.warn(
                f"{self._table.name}: the motion refutes reports {interval_s:g} s apart, since the "
                "tag would keep accelerating harder than a walker or a cart can; "
                "give the true time between reports with --interval"
            )
