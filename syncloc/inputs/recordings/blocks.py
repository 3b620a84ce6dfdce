"""Measurements as the reader gives them: in blocks of arrays, or row by row."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from protocol.arrays import Floats, Ints
from protocol.instants import LIGHT_M_PER_S, PS_PER_S
from syncloc.inputs.tables.exact import Exact


@dataclass(frozen=True)
class Block:
    """Usable rows. Nodes are places in `Reader.ids`. Each kind fills only its own fields."""

    line: Ints
    sender: Ints
    receiver: Ints
    time_ps: Exact | None
    range_m: Floats
    sigma_m: Floats  # 0 where none is given
    stamps_ps: Exact  # (rows, 0, 2, 4 or 6)
    packets: Ints  # how many pairs of stamps each row has


class Row(NamedTuple):
    line: int
    time_ps: int
    sender: str
    receiver: str
    range_m: float | None  # of a range or a double-sided exchange
    sigma_m: float | None
    stamps_ps: tuple[int, ...]  # (), (tx, rx), or t1 to t4 or t6: in pairs, each one packet
    ends_report: bool = False  # it is the last range in a device's report


def rows_in(block: Block, ids: list[str], reports: bool) -> Iterator[Row]:
    """`reports` means that each line is a device's report, of several ranges."""
    assert block.time_ps is not None
    fields = (block.line, block.time_ps, block.sender, block.receiver)
    lasts = (np.diff(block.line, append=-1) != 0) & reports
    values = (block.range_m, block.sigma_m, block.stamps_ps, block.packets, lasts)
    for line, time_ps, sender, receiver, range_m, sigma_m, stamps, packets, last in zip(
        *(field.tolist() for field in (*fields, *values)), strict=True
    ):
        stamps = tuple(stamps[: 2 * packets])
        if stamps:
            range_m = double_sided_s(*stamps) * LIGHT_M_PER_S if len(stamps) == 6 else None
        ends = ids[sender], ids[receiver]
        yield Row(line, time_ps, *ends, range_m, sigma_m or None, stamps, last)


def double_sided_s(t1: int, t2: int, t3: int, t4: int, t5: int, t6: int) -> float:
    """The time of flight of an asymmetric double-sided exchange, from stamps in picoseconds."""
    # (round₁ × round₂ − reply₁ × reply₂) / (round₁ + round₂ + reply₁ + reply₂)
    product = (t4 - t1) * (t6 - t3) - (t3 - t2) * (t5 - t4)
    return product / max(t5 - t1 + t6 - t2, 1) / PS_PER_S
