"""`solve` on 10,000 agents from a cold start, against GTSAM started 1 m from the truth.

Each measurement has a process of its own, and leaves its imports out. `solve` reads its CSV files
within the measured time; GTSAM is handed arrays.
"""

import multiprocessing
import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from benchmarks.targets import Targets
from protocol.arrays import Floats, Ints

AGENTS_PER_M2, ANCHOR_SPACING_M, RANGE_M, SIGMA_M = 0.02, 25.0, 20.0, 1.0
REPEATS = 5  # the quickest counts, on both sides


class Site(NamedTuple):
    position_m: Floats  # anchors first
    anchors: int
    pairs: Ints
    range_m: Floats


class Cost(NamedTuple):
    seconds: float
    peak_mb: float
    rmse_m: float
    bytes_per_node: float = 0.0


def make_site(agents: int) -> Site:
    random, side_m = np.random.default_rng(1), (agents / AGENTS_PER_M2) ** 0.5
    ticks_m = np.linspace(0, side_m, round(side_m / ANCHOR_SPACING_M) + 1)
    anchors_m = np.stack(np.meshgrid(ticks_m, ticks_m), axis=-1).reshape(-1, 2)
    position_m = np.concatenate([anchors_m, random.uniform(0, side_m, (agents, 2))])
    pairs = KDTree(position_m).query_pairs(RANGE_M, output_type="ndarray")
    distance_m = np.linalg.norm(np.subtract(*position_m[pairs.T]), axis=1)
    range_m = (distance_m + random.normal(0, SIGMA_M, len(pairs))).round(4)
    return Site(position_m.round(4), len(anchors_m), pairs, range_m)


def run_syncloc(site: Site, sigma_m: float | None) -> Cost:
    from syncloc import solve

    with tempfile.TemporaryDirectory() as folder:
        ranges, nodes = Path(folder, "ranges.csv"), Path(folder, "nodes.csv")
        anchors = np.c_[np.arange(site.anchors), site.position_m[: site.anchors]]
        np.savetxt(nodes, anchors, "%d,%.4f,%.4f", header="id,x,y", comments="")
        rows = np.c_[site.pairs, site.range_m]
        np.savetxt(ranges, rows, "%d,%d,%.4f", header="from,to,range", comments="")
        start_s = time.perf_counter()
        result = solve(ranges, nodes, sigma=sigma_m)
        seconds = time.perf_counter() - start_s
    found_m = np.tile(site.position_m.mean(axis=0), (len(site.position_m), 1))
    for node in result.nodes:
        if node.position:
            found_m[int(node.id)] = node.position
    per_node = result.traffic.air_bytes / len(result.nodes)
    return Cost(seconds, _peak_mb(), _rmse_m(site, found_m), per_node)


def run_gtsam(site: Site) -> Cost:
    import gtsam

    heading = np.random.default_rng(2).uniform(0, 2 * np.pi, len(site.position_m))
    start_m = site.position_m + np.c_[np.cos(heading), np.sin(heading)]
    start_m[: site.anchors] = site.position_m[: site.anchors]
    start_s = time.perf_counter()
    graph, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
    noise, pin = (
        gtsam.noiseModel.Isotropic.Sigma(1, SIGMA_M),
        gtsam.noiseModel.Isotropic.Sigma(2, 1e-4),
    )
    for key, point_m in enumerate(start_m):
        values.insert(key, point_m)
        if key < site.anchors:
            graph.add(gtsam.PriorFactorPoint2(key, point_m, pin))
    for (first, second), range_m in zip(site.pairs.tolist(), site.range_m.tolist(), strict=True):
        graph.add(gtsam.RangeFactor2(first, second, range_m, noise))
    found = gtsam.LevenbergMarquardtOptimizer(graph, values).optimize()
    seconds = time.perf_counter() - start_s
    found_m = np.array([found.atPoint2(key) for key in range(len(start_m))])
    return Cost(seconds, _peak_mb(), _rmse_m(site, found_m))


def _rmse_m(site: Site, found_m: Floats) -> float:
    return float(np.sqrt(np.mean(np.sum((found_m - site.position_m)[site.anchors :] ** 2, axis=1))))


def _peak_mb() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def main() -> None:
    small, large = make_site(1000), make_site(10_000)
    targets = Targets(f"10,000 agents, {len(large.pairs):,} links")
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        runs = [
            [
                pool.submit(run_syncloc, large, SIGMA_M).result(),
                pool.submit(run_syncloc, large, None).result(),
                pool.submit(run_gtsam, large).result(),
                pool.submit(run_syncloc, small, SIGMA_M).result(),
            ]
            for _ in range(REPEATS)
        ]
    ours, blind, theirs, tenth = (min(costs) for costs in zip(*runs, strict=True))
    for name, cost in (("solve", ours), ("solve without --sigma", blind), ("GTSAM", theirs)):
        targets.note(name, f"{cost.seconds:.2f} s, {cost.peak_mb:.0f} MB, RMSE {cost.rmse_m:.3f} m")
    targets.at_most("time, over GTSAM's", ours.seconds / theirs.seconds, 1)
    targets.at_most("RMSE, over GTSAM's", ours.rmse_m / theirs.rmse_m, 1.05)
    targets.at_most("time without --sigma, likewise", blind.seconds / theirs.seconds, 1)
    targets.at_most("RMSE without --sigma, likewise", blind.rmse_m / theirs.rmse_m, 1.05)
    targets.at_most("peak memory (MB)", ours.peak_mb, 1000)
    targets.at_most("time, over that for 1,000 agents", ours.seconds / tenth.seconds, 13)
    targets.at_most("peak memory, likewise", ours.peak_mb / tenth.peak_mb, 13)
    targets.at_most(
        "air bytes per node, likewise", ours.bytes_per_node / tenth.bytes_per_node, 1.15
    )
    targets.finish()


if __name__ == "__main__":
    main()
