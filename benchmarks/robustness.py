"""The default estimator when things go wrong: late anchors, loss, a bad survey, lasting offsets.

python -m benchmarks.robustness [FIRST_SEED [NETWORKS]]
"""

import math
import sys
from dataclasses import replace
from functools import partial
from unittest import mock

import numpy as np

import syncloc
from benchmarks import layouts
from benchmarks.accuracy import CASES
from benchmarks.running import seeds_from, workers
from benchmarks.targets import Targets
from coordinator.engines import simulation

MOVED_M, ROOMS = 3.0, 40


def simulated(seed: int, overrides: dict[str, object], rounds: int | None) -> syncloc.Result:
    return syncloc.run("grid50", engine="simulation", seed=seed, overrides=overrides, rounds=rounds)


def square_m2(result: syncloc.Result) -> float:
    assert result.score and result.score.position_rmse_m
    return result.score.position_rmse_m**2


def late_anchors(seed: int) -> list[float]:
    """Mean squared errors with four corner anchors that join at round 300, and that do not."""
    late = {"kind": "late-join", "nodes": ["A1", "A2", "A3", "A4"], "at": 300}
    overrides = CASES["sparse"].overrides
    return [square_m2(simulated(seed, overrides | {"faults": it}, 600)) for it in ([late], [])]


def half_lost(seed: int) -> list[float]:
    return [square_m2(simulated(seed, {"channel.loss": loss}, None)) for loss in (0.5, 0.0)]


def left_running(seed: int) -> list[float]:
    """Air bytes at 30% loss: in 1,000 rounds, and until a coordinator would stop the run."""
    run = partial(simulated, seed, {"channel.loss": 0.3}, 1000)
    with mock.patch.object(simulation, "is_last", return_value=False):
        endless = run()
    return [endless.traffic.air_bytes, run().traffic.air_bytes]


def moved_anchor(seed: int, algorithm: str = "multimode") -> list[float]:
    """Mean squared errors with one anchor misplaced, and without it; and whether it is named."""
    random = np.random.default_rng(seed)
    site, anchor, angle = layouts.grid(random), seed % 9, random.uniform(0, 2 * np.pi)
    surveyed_m, kept = site.surveyed_m.copy(), (site.pairs != anchor).all(axis=1)
    surveyed_m[anchor] += MOVED_M * np.array([np.cos(angle), np.sin(angle)])
    truth = replace(site, surveyed_m=site.true_m).nodes()
    moved, without = (
        syncloc.solve(it.ranges(), it.nodes(), truth=truth, algorithm=algorithm)
        for it in (
            replace(site, surveyed_m=surveyed_m),
            replace(site, pairs=site.pairs[kept], range_m=site.range_m[kept]),
        )
    )
    named = any(f"anchor {anchor} " in warning for warning in moved.warnings)
    return [square_m2(moved), square_m2(without), named]


def is_fooled_by_ceiling(seed: int, algorithm: str = "multimode") -> bool:
    """One tag under four anchors of nearly one height, with offsets of 8 cm on its links."""
    random = np.random.default_rng(seed)
    size_m = random.uniform(5, 12, 2)
    anchors_m = np.c_[size_m * [(0, 0), (1, 0), (1, 1), (0, 1)], random.uniform(2.2, 2.6, 4)]
    tag_m = random.uniform(0.5, (*size_m - 0.5, 1.5))
    range_m = np.linalg.norm(anchors_m - tag_m, axis=1) + random.normal(0, 0.08, 4)
    ranges = {"from": ["tag"] * 40, "to": list("ABCD") * 10}
    nodes = {"id": list("ABCD"), **dict(zip("xyz", anchors_m.T, strict=True))}
    rows = ranges | {"range": np.tile(range_m, 10) + random.normal(0, 0.03, 40)}
    tag = syncloc.solve(rows, nodes, algorithm=algorithm).nodes[-1]
    assert tag.position and tag.covariance
    miss_m = tag.position - tag_m
    far = miss_m @ miss_m > 0.5**2 and miss_m @ np.linalg.solve(tag.covariance, miss_m) > 5**2
    return bool(far) and tag.status == "located"


def main() -> None:
    seeds = seeds_from(sys.argv[1:])
    targets = Targets(f"Robustness, from seed {seeds.start}")
    with workers() as pool:
        rooms = pool.map(is_fooled_by_ceiling, range(seeds.start, seeds.start + ROOMS))
        targets.at_most(f"tags of {ROOMS} located in the wrong mirror image", sum(rooms), 1)
        moved, without, named = np.mean(list(pool.map(moved_anchor, seeds)), axis=0)
        targets.at_most(
            "a misplaced anchor: RMSE, over that without", (moved / without) ** 0.5, 1.5
        )
        targets.between("a misplaced anchor: the share that a warning names", named, 1, 1)
        lossy, whole = np.mean(list(pool.map(half_lost, seeds)), axis=0)
        targets.at_most("50% loss: RMSE, over that without", (lossy / whole) ** 0.5, 1.2)
        # These two take hundreds of rounds, so they get a third of the networks.
        fewer = seeds[: math.ceil(len(seeds) / 3)]
        endless, stopped = np.mean(list(pool.map(left_running, fewer)), axis=0)
        targets.at_most(
            "30% loss: bytes in 1,000 rounds, over a stopped run", endless / stopped, 1.5
        )
        late, early = np.mean(list(pool.map(late_anchors, fewer)), axis=0)
        targets.at_most("anchors from round 300: RMSE, over always", (late / early) ** 0.5, 1.2)
    targets.finish()


if __name__ == "__main__":
    main()
