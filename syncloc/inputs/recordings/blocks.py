"""Measurements as the reader gives them, in blocks of arrays."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from protocol.arrays import Bools, Floats, Ints
from syncloc.inputs.tables.values.exact import Exact


@dataclass(frozen=True)
class Block:
    """Usable rows. Nodes are indices into `Reader.ids`. Each kind fills only its own fields."""

    line: Ints
    sender: Ints
    receiver: Ints
    time_ps: Exact | None
    range_m: Floats
    sigma_m: Floats  # 0 where none is given
    stamps_ps: Exact  # (rows, 0, 2, 4 or 6)
    packets: Ints  # how many pairs of stamps each row has
    base: Ints  # of a difference: range_m = |sender − receiver| − |sender − base|; else −1
    blink: Ints  # the same for all rows of one blink, whose send stamp is 0; else 0

    def __len__(self) -> int:
        return len(self.line)

    def __getitem__(self, rows: slice | Ints | Bools) -> "Block":
        fields: list[Any] = [None if it is None else it[rows] for it in vars(self).values()]
        return Block(*fields)

    @staticmethod
    def joined(blocks: "list[Block]") -> "Block":
        """Of blocks that have times."""
        if len(blocks) == 1:
            return blocks[0]
        return Block(*map(np.concatenate, zip(*(vars(it).values() for it in blocks), strict=True)))
