"""A tag's ranges in a room, and a reader's blocks as single rows, which are easier to compare."""

from typing import NamedTuple

import numpy as np

ROOM = {"A0": (0, 0), "A1": (12.5, 0), "A2": (12.5, 8.25), "A3": (0, 8.25)}
NODES = [{"id": id_, "x": x, "y": y} for id_, (x, y) in ROOM.items()]
TAG_M = (3.5, 2.0)


class Row(NamedTuple):
    line: int
    time_ps: int
    sender: str
    receiver: str
    range_m: float
    stamps_ps: tuple[int, ...]


def rounds_m(path_m=(TAG_M,) * 10, seed=1):
    """(rounds, anchors), in whole centimetres and with 3 cm of noise."""
    apart_m = np.array(path_m)[:, None] - list(ROOM.values())
    range_m = np.linalg.norm(apart_m, axis=2)
    return (range_m + np.random.default_rng(seed).normal(0, 0.03, range_m.shape)).round(2)


def walk_m(rounds, interval_s):
    """Round the room at about 1 m/s."""
    angle = np.arange(rounds) * interval_s / 3
    return np.c_[6 + 3.5 * np.cos(angle), 4 + 2.5 * np.sin(angle)]


def table_of(range_m, interval_s=0.1):
    return [
        {"time": round(k * interval_s, 6), "from": "tag", "to": id_, "range": it}
        for k, row in enumerate(range_m.tolist())
        for id_, it in zip(ROOM, row, strict=True)
    ]


def rows_read(reader):
    for block in reader.blocks(timed=True):
        ids = list(reader.ids)
        for at in range(len(block)):
            ends = ids[block.sender[at]], ids[block.receiver[at]]
            stamps_ps = tuple(block.stamps_ps[at, : 2 * block.packets[at]].tolist())
            yield Row(block.line[at], block.time_ps[at], *ends, block.range_m[at], stamps_ps)
