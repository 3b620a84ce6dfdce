"""`track` on field recordings, and on agents that range to each other.

SYNCLOC_FIELD_DATA=FOLDER python -m benchmarks.track [recordings | tdoa | cooperation]
"""

import csv
import math
import os
import sys
import time
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

import syncloc
from benchmarks.continuous import DENSITIES, SEEDS, SETTLED, rms, swarm
from benchmarks.joint_filter import JointFilter
from benchmarks.targets import Targets
from protocol.arrays import Floats

CALIBRATE: dict[str, Any] = {"calibrate": True}
TICKS: dict[str, Any] = {"tick": "dw1000"}
# The folder, the options, the most horizontal RMSE in metres, and whether ellipses are judged
RECORDINGS: list[tuple[str, dict[str, Any], float | None, bool]] = [
    ("outdoor-los", {}, 0.846, True),
    ("outdoor-nlos", {}, 0.432, True),
    ("wifi-office", {}, 2.68, True),
    ("lab-ticks", CALIBRATE | TICKS, 0.17, True),
    ("trolley", {}, None, True),
    ("trolley", CALIBRATE, 0.08, True),
    ("plaza", CALIBRATE, 1.3, False),
    ("drone", {}, None, False),
    ("drone", CALIBRATE, None, False),
    ("drone", {"smooth": True}, 0.35, False),
]
# The folder, the options, the statistic of the horizontal errors, and its limit in metres
TDOA: list[tuple[str, dict[str, Any], str, float]] = [
    ("racetrack", {}, "RMSE", 0.30),
    ("tunnel", {}, "RMSE", 0.40),
    ("drones-overheard", TICKS, "RMSE", 1.3),
    ("aircraft", {}, "median", 100.0),
]
LOCO_REFERENCE_M = (1.92, 3.01)  # by a central solver: that recording has no truth
MOST_STAMP_MISS_NS = 0.525
LAYOUTS: dict[str, dict[str, object]] = {
    "nine anchors": {},
    "four corner anchors": {"network.anchor_spacing_m": 50, "network.range_m": 32},
}
SIGMA_M, PERIOD_S, PERIODS = 0.1, 0.1, 200


def tracked(folder: Path, **options: Any) -> syncloc.TrackResult:
    inputs = [it for it in folder.glob("*.csv") if it.stem not in ("nodes", "truth")]
    truth = next(folder.glob("truth.csv"), None)
    return syncloc.track(inputs[0], folder / "nodes.csv", truth=truth, **options)


def row_errors_m(result: syncloc.TrackResult, truth: Path) -> Floats:
    """Horizontal, of each agent's row from 2 s in. One without a place counts as mid-site."""
    paths = defaultdict(list)
    with truth.open(newline="") as file:
        for it in csv.DictReader(file):
            paths[it["id"]].append([float(it[name]) for name in ("time", "x", "y")])
    columns = {id_: np.array(path).T for id_, path in paths.items()}
    anchors_m = [it.position[:2] for it in result.nodes if it.role == "anchor" and it.position]
    middle_m, errors_m = np.mean(anchors_m, axis=0), []
    for row in result.rows:
        measured = row.role == "agent" and row.status != "lost"
        if measured and row.id in columns and row.time >= result.rows[0].time + 2:
            time_s, *plane_m = columns[row.id]
            true_m = [np.interp(row.time, time_s, axis_m) for axis_m in plane_m]
            errors_m.append(math.dist(row.position[:2] if row.position else middle_m, true_m))
    return np.array(errors_m)


def against_one_filter(seed: int, layout: dict[str, object]) -> Floats:
    """(filters, errors): of `track`, then of one filter of all agents with each density."""
    network = swarm(seed, layout | {"network.agents": 30, "exchange.kind": "range"})
    medium, anchor, ids = network.medium, network.nodes.anchor, network.ids
    instants_ps = (np.full(len(ids), medium.start_ps(at)) for at in range(1, PERIODS + 1))
    true_m = np.array([medium.position_m(medium.numbers, 1, it) for it in instants_ps])
    filters = [JointFilter(true_m[0], anchor, density, SIGMA_M) for density in DENSITIES]
    random, rows = np.random.default_rng(seed), []
    found_m = np.zeros((1 + len(filters), *true_m.shape))
    for period, places_m in enumerate(true_m):
        distance_m = np.linalg.norm(places_m[:, None] - places_m, axis=-1)
        linked = (distance_m < network.settings.radio_range_m) & ~(anchor & anchor[:, None])
        first, second = np.nonzero(np.triu(linked, 1))
        range_m = random.normal(distance_m[first, second], SIGMA_M)
        rows += [
            {"time": round(period * PERIOD_S, 6), "from": ids[a], "to": ids[b], "range": value_m}
            for a, b, value_m in zip(first, second, range_m.tolist(), strict=True)
        ]
        for at, it in enumerate(filters, 1):
            it.predict(PERIOD_S)
            it.update(first, second, range_m, 0 * range_m)
            found_m[at, period] = it.position_m
    places = zip(np.array(ids)[anchor], true_m[0, anchor].tolist(), strict=True)
    for row in syncloc.track(rows, [{"id": id_, "x": x, "y": y} for id_, (x, y) in places]).rows:
        found_m[0, round(row.time / PERIOD_S) :, ids.index(row.id)] = row.position or 0
    errors_m = np.linalg.norm(found_m - true_m, axis=-1)[:, SETTLED:, ~anchor]
    return np.asarray(errors_m.reshape(len(found_m), -1))


def _field_data(targets: Targets) -> str | None:
    if not (data := os.environ.get("SYNCLOC_FIELD_DATA")):
        targets.note("skipped", "SYNCLOC_FIELD_DATA does not name the folder of field recordings")
    return data


def _recordings(targets: Targets) -> None:
    if not (data := _field_data(targets)):
        return
    rmse_m = {}
    for name, options, most_m, judged in RECORDINGS:
        label, start_s = " --".join([name, *options]), time.process_time()
        result = tracked(Path(data, name), **options)
        speed = result.duration_s / (time.process_time() - start_s)
        assert result.score and result.score.horizontal_rmse_m
        rmse_m[label], coverage = result.score.horizontal_rmse_m, result.score.coverage_95 or 0
        targets.note(
            label, f"{rmse_m[label]:.3f} m; {coverage:.0%} inside; {speed:.0f} × real time"
        )
        targets.at_most("  CPU time, over the duration", 1 / speed, 1 / 20)
        if most_m:
            targets.at_most("  horizontal RMSE (m)", rmse_m[label], most_m)
        if judged:
            targets.between("  in the 95% ellipse", coverage, 0.8, 1)
        if name == "lab-ticks" and result.stamp_miss_s:
            miss_ns = 1e9 * result.stamp_miss_s
            targets.at_most("  median miss of the next stamp (ns)", miss_ns, MOST_STAMP_MISS_NS)
    ratio = rmse_m["drone --calibrate"] / rmse_m["drone"]
    targets.at_most("drone: RMSE with --calibrate, over that without", ratio, 1)


def _tdoa(targets: Targets) -> None:
    if not (data := _field_data(targets)):
        return
    for name, options, statistic, most_m in TDOA:
        result = tracked(Path(data, name), **options)
        errors_m = row_errors_m(result, Path(data, name, "truth.csv"))
        value_m = rms(errors_m) if statistic == "RMSE" else float(np.median(errors_m))
        targets.at_most(f"{name}: horizontal {statistic} (m)", value_m, most_m)
        assert result.score
        targets.note("  in the 95% ellipse", f"{result.score.coverage_95 or 0:.0%}")
    result = tracked(Path(data, "loco-passive"), **CALIBRATE, **TICKS)
    (place_m,) = [it.position for it in result.nodes if it.role == "agent" and it.position]
    error_m = math.dist(place_m[:2], LOCO_REFERENCE_M)
    targets.at_most("loco-passive --calibrate: from the reference (m)", error_m, 0.2)


def _cooperation(targets: Targets) -> None:
    for name, layout in LAYOUTS.items():
        errors_m = np.hstack([against_one_filter(seed, layout) for seed in SEEDS[:5]])
        ours_m, *references_m = np.median(errors_m, axis=1)
        targets.note(f"30 agents, {name}", f"{ours_m:.3f} m; one filter {min(references_m):.3f} m")
        targets.at_most("  median error, over that filter's", ours_m / min(references_m), 1.25)


def main() -> None:
    parts = {"recordings": _recordings, "tdoa": _tdoa, "cooperation": _cooperation}
    targets = Targets("Tracking")
    for name in sys.argv[1:] or parts:
        parts[name](targets)
    targets.finish()


if __name__ == "__main__":
    main()
