"""A reader's blocks as single rows, which are easier to compare."""

from typing import NamedTuple


class Row(NamedTuple):
    line: int
    time_ps: int
    sender: str
    receiver: str
    range_m: float
    stamps_ps: tuple[int, ...]


def rows_read(reader):
    for block in reader.blocks(timed=True):
        ids = list(reader.ids)
        for at in range(len(block)):
            ends = ids[block.sender[at]], ids[block.receiver[at]]
            stamps_ps = tuple(block.stamps_ps[at, : 2 * block.packets[at]].tolist())
            yield Row(block.line[at], block.time_ps[at], *ends, block.range_m[at], stamps_ps)
