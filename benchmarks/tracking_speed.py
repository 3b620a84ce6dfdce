"""`syncloc track` against a FilterPy extended Kalman filter for each tag, from the file to CSV.

python -m benchmarks.tracking_speed
"""

import csv
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path

import numpy as np

from benchmarks.targets import Targets
from protocol.arrays import Floats

TAGS, PERIOD_S, DURATION_S, SIGMA_M = 200, 0.1, 60.0, 0.1
ANCHORS_M = {f"A{x}-{y}": (x, y) for x in (0, 20, 40) for y in (0, 30)}
DENSITY = 0.1  # in m²/s³: the best of 0.02, 0.05, 0.1, 0.2 and 0.5 for these paths
RUNS = 3  # the fastest counts: other work on the machine only ever adds time


def paths_m(time_s: Floats) -> Floats:
    """(times, tags, 2): each tag goes round an ellipse at about 1 m/s."""
    random = np.random.default_rng(1001)
    centre_m, radii_m = (
        random.uniform((10, 10), (30, 20), (TAGS, 2)),
        random.uniform(3, 9, (TAGS, 2)),
    )
    angle = random.uniform(0, 7, TAGS) + time_s[:, None] / radii_m.mean(axis=1)
    return np.asarray(centre_m + radii_m * np.stack([np.cos(angle), np.sin(angle)], axis=-1))


def write_input(folder: Path) -> None:
    time_s = np.arange(0, DURATION_S, PERIOD_S)
    range_m = np.linalg.norm(paths_m(time_s)[:, :, None] - list(ANCHORS_M.values()), axis=-1)
    range_m += np.random.default_rng(1002).normal(0, SIGMA_M, range_m.shape)
    places = [f"{id_},{x},{y}\n" for id_, (x, y) in ANCHORS_M.items()]
    (folder / "nodes.csv").write_text("id,x,y\n" + "".join(places))
    names = list(ANCHORS_M)
    with (folder / "ranges.csv").open("w") as file:
        file.write("time,from,to,range\n")
        for (step, tag, anchor), value_m in np.ndenumerate(range_m):
            file.write(f"{time_s[step]:.1f},{tag},{names[anchor]},{value_m:.3f}\n")


def reports(path: str) -> Iterator[tuple[str, str, Floats, Floats]]:
    """Each tag's ranges at one time, with their anchors."""
    with open(path, newline="") as file:
        rows = csv.reader(file)
        next(rows)
        for (time_s, tag), group in groupby(rows, lambda row: (row[0], row[1])):
            report = list(group)
            anchors_m = np.array([ANCHORS_M[row[2]] for row in report], float)
            yield time_s, tag, anchors_m, np.array([float(row[3]) for row in report])


def filterpy_track(path: str) -> None:
    """It is given the noise, and one update takes a whole report. Nothing is checked or learnt."""
    from filterpy.kalman import ExtendedKalmanFilter

    def predicted_m(state: Floats, anchors_m: Floats) -> Floats:
        return np.asarray(np.hypot(*(state[:2] - anchors_m).T))

    def jacobian(state: Floats, anchors_m: Floats) -> Floats:
        matrix, apart_m = np.zeros((len(anchors_m), 4)), state[:2] - anchors_m
        matrix[:, :2] = apart_m / np.hypot(*apart_m.T)[:, None]
        return matrix

    t, filters = PERIOD_S, {}
    print("time,id,x,y,sigma_x,sigma_y,vx,vy")
    for time_s, tag, anchors_m, range_m in reports(path):
        if tag not in filters:
            new = filters[tag] = ExtendedKalmanFilter(4, len(range_m))
            new.x, new.P = np.array([*anchors_m.mean(axis=0), 0, 0]), np.diag([100.0, 100, 4, 4])
            new.F, new.R = np.kron([[1, t], [0, 1]], np.eye(2)), SIGMA_M**2 * np.eye(len(range_m))
            new.Q = DENSITY * np.kron([[t**3 / 3, t**2 / 2], [t**2 / 2, t]], np.eye(2))
        it = filters[tag]
        it.predict()
        it.update(range_m, jacobian, predicted_m, args=anchors_m, hx_args=anchors_m)
        x, y, vx, vy = it.x.tolist()
        sigmas = f"{it.P[0, 0] ** 0.5:.4f},{it.P[1, 1] ** 0.5:.4f}"
        sys.stdout.write(f"{time_s},{tag},{x:.4f},{y:.4f},{sigmas},{vx:.4f},{vy:.4f}\n")


def timed(folder: Path, arguments: list[str]) -> tuple[float, float]:
    """The wall time, start-up included, and the RMSE from 2 s in."""
    output = folder / "track.csv"
    with output.open("w") as file:
        start_s = time.perf_counter()
        command = [sys.executable, "-m", *arguments]
        buffered = os.environ | {"PYTHONUNBUFFERED": ""}  # or each of FilterPy's rows is a write
        subprocess.run(command, stdout=file, stderr=subprocess.DEVNULL, env=buffered, check=True)
        taken_s = time.perf_counter() - start_s
    rows = np.genfromtxt(output, delimiter=",", skip_header=1, usecols=range(4))
    rows = rows[rows[:, 0] >= 2]
    times_s, step = np.unique(rows[:, 0], return_inverse=True)
    error_m = rows[:, 2:] - paths_m(times_s)[step, rows[:, 1].astype(int)]
    return taken_s, float(np.sqrt((error_m**2).sum(axis=1).mean()))


def main() -> None:
    targets = Targets(f"{TAGS} tags at 10 Hz for {DURATION_S:g} s, with {len(ANCHORS_M)} anchors")
    with tempfile.TemporaryDirectory() as name:
        write_input(folder := Path(name))
        ranges, nodes = f"{folder}/ranges.csv", f"{folder}/nodes.csv"
        commands = ["syncloc", "track", ranges, "--nodes", nodes], [__spec__.name, ranges]
        runs = [[timed(folder, command) for command in commands] for _ in range(RUNS)]
    (ours_s, ours_m), (theirs_s, theirs_m) = np.min(runs, axis=0)
    targets.note("syncloc", f"{ours_s:.2f} s, RMSE {ours_m:.4f} m")
    targets.note("FilterPy", f"{theirs_s:.2f} s, RMSE {theirs_m:.4f} m")
    targets.at_most("time, over FilterPy's", ours_s / theirs_s, 0.4)
    targets.finish()


if __name__ == "__main__":
    if sys.argv[1:]:
        filterpy_track(sys.argv[1])
    else:
        main()
