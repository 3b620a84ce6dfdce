"""Writes the made-up recordings of docs/guides/own-radios.md.

python examples/radios/generate.py [FOLDER]
"""

import csv
import itertools
import math
import random
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

ANCHORS = {"door": (0, 0, 2.4), "window": (12, 0, 2.6), "shelf": (12, 8, 2.2), "lamp": (0, 8, 2.8)}
BOARDS = ("0A1F", "12C4", "5B07", "9D3E")  # the same anchors, as a DWM1001 names them
SENSORS = {"printer": (3.5, 2.0, 0.9), "desk": (8.0, 6.5, 0.7)}
CART_HEIGHT_M = 1.0
NOISE_M, BLOCKED_SHARE, DELAY_M = 0.06, 0.03, 0.45
LIGHT_M_PER_S, TICKS_PER_S = 299_792_458.0, 499_200_000 * 128

Table = list[Sequence[object]]


def noise_m(draw: random.Random) -> float:
    """Box and Muller's transform, since only `random()` is the same in every Python."""
    radius = math.sqrt(-2 * math.log(1 - draw.random()))
    return NOISE_M * radius * math.cos(2 * math.pi * draw.random())


def cart_m(time_s: float) -> tuple[float, float, float]:
    return 6 + 4 * math.cos(time_s / 3), 4 + 2.5 * math.sin(time_s / 3), CART_HEIGHT_M


def walk(draw: random.Random) -> Table:
    """A cart ranges to each anchor ten times a second. Some paths are blocked."""
    rows: Table = [("time", "from", "to", "range")]
    for step, (slot, anchor) in itertools.product(range(100), enumerate(ANCHORS)):
        time_s = step / 10 + slot * 0.002
        range_m = math.dist(cart_m(time_s), ANCHORS[anchor]) + noise_m(draw)
        range_m += (draw.random() < BLOCKED_SHARE) * 3 * draw.random()
        rows.append((f"{time_s:.3f}", "cart", anchor, f"{range_m:.2f}"))
    return rows


def exchanges(draw: random.Random) -> Table:
    """Double-sided exchanges between all pairs of fixed nodes, as raw DW1000 counts."""
    places = ANCHORS | SENSORS
    clocks = {id_: (17 * draw.random(), 40e-6 * (draw.random() - 0.5)) for id_ in places}
    rows: Table = [("from", "to", "t1", "t2", "t3", "t4", "t5", "t6")]
    for slot, (first, second) in enumerate([*itertools.combinations(places, 2)] * 8):
        stamps = []
        for turn, ends in enumerate([(first, second), (second, first), (first, second)]):
            sent_s = slot * 0.025 + turn * 0.001
            flight_m = math.dist(places[first], places[second]) + DELAY_M + noise_m(draw)
            for id_, at_s in zip(ends, (sent_s, sent_s + flight_m / LIGHT_M_PER_S), strict=True):
                offset_s, skew = clocks[id_]
                stamps.append(round((offset_s + at_s * (1 + skew)) * TICKS_PER_S) % 2**40)
        rows.append((first, second, *stamps))
    return rows


def survey(draw: random.Random) -> Table:
    """Five ranges between each two anchors of `board.py`."""
    places = dict(zip(BOARDS, ANCHORS.values(), strict=True))
    rows: Table = [("from", "to", "range")]
    for first, second in [*itertools.combinations(places, 2)] * 5:
        range_m = math.dist(places[first], places[second]) + noise_m(draw)
        rows.append((first, second, f"{range_m:.2f}"))
    return rows


def write(path: Path, rows: Iterable[Sequence[object]]) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows(rows)


def main(folder: Path) -> None:
    draw = random.Random(1)
    nodes: Table = [("id", "x", "y", "z"), *((id_, *place) for id_, place in ANCHORS.items())]
    write(folder / "room.csv", nodes + [(id_, "", "", it[2]) for id_, it in SENSORS.items()])
    write(folder / "exchanges.csv", exchanges(draw))
    write(folder / "room-truth.csv", [nodes[0], *((id_, *it) for id_, it in SENSORS.items())])
    write(folder / "cart.csv", [*nodes, ("cart", "", "", CART_HEIGHT_M)])
    write(folder / "floor.csv", [row[:3] for row in nodes])
    write(folder / "ranges.csv", walk(draw))
    times = [0.01 + step / 2 for step in range(20)]
    path = [(f"{t:.2f}", "cart", *(f"{it:.3f}" for it in cart_m(t)[:2])) for t in times]
    write(folder / "cart-truth.csv", [("time", "id", "x", "y"), *path])
    write(folder / "survey.csv", survey(draw))
    heights = [(id_, "", "", it[2]) for id_, it in zip(BOARDS, ANCHORS.values(), strict=True)]
    write(folder / "heights.csv", [nodes[0], *heights, ("tag", "", "", CART_HEIGHT_M)])


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent)
