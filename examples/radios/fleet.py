"""What the made-up radio of one of three vehicles measures, ten times a second, without end.

python examples/radios/fleet.py cart | syncloc node --id cart --source - …

The forklift and the robot hear all anchors. The cart hears only one, and those two.
"""

import contextlib
import math
import random
import sys
import time

ANCHORS = {"door": (0, 0), "window": (12, 0), "shelf": (12, 8), "lamp": (0, 8)}
HEARS = {
    "forklift": [*ANCHORS, "cart"],
    "robot": [*ANCHORS, "cart"],
    "cart": ["window", "forklift", "robot"],
}
CENTRES_M = {"forklift": (9, 2), "robot": (9, 8), "cart": (14, 5)}
SPEEDS_M_PER_S = {"forklift": 0.6, "robot": -0.4, "cart": 0.5}  # round a circle of 1 m
NOISE_M, PERIOD_S = 0.05, 0.1


def place_m(id_: str, time_s: float) -> tuple[float, float]:
    if id_ in ANCHORS:
        return ANCHORS[id_]
    (x_m, y_m), angle = CENTRES_M[id_], SPEEDS_M_PER_S[id_] * time_s
    return x_m + math.cos(angle), y_m + math.sin(angle)


def measure(id_: str, time_s: float, draw: random.Random) -> list[tuple[str, float]]:
    own_m = place_m(id_, time_s)
    return [
        (other, math.dist(own_m, place_m(other, time_s)) + draw.gauss(0, NOISE_M))
        for other in HEARS[id_]
    ]


def main(id_: str, clock_offset_s: float = 0.0) -> None:
    """The vehicles move by this computer's time, and the rows' time is ahead by the offset."""
    draw = random.Random(id_)
    print("time,from,to,range")
    while True:
        time_s = time.time()
        for other, range_m in measure(id_, time_s, draw):
            print(f"{time_s + clock_offset_s:.3f},{id_},{other},{range_m:.3f}")
        sys.stdout.flush()
        time.sleep(PERIOD_S)


if __name__ == "__main__":
    with contextlib.suppress(KeyboardInterrupt, BrokenPipeError):
        main(sys.argv[1], *map(float, sys.argv[2:]))
