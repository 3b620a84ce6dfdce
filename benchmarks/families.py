"""`solve` with no options on the families of `benchmarks/layouts.py`: is it right, or says so?

python -m benchmarks.families [ALGORITHM [FIRST_SEED [NETWORKS [FAMILY ...]]]]
"""

import sys
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.stats import chi2

import syncloc
from benchmarks.layouts import FAMILIES, Site
from benchmarks.running import seeds_from, workers
from benchmarks.targets import Targets
from protocol.arrays import Floats


class Trial(NamedTuple):
    """The arrays have an entry for each located agent."""

    error_m: Floats
    oracle_m: Floats
    square: Floats  # of the Mahalanobis distance to the truth
    agents: int
    dimensions: int
    rounds: int
    bytes_per_node: float


def judge(site: Site, result: syncloc.Result) -> Trial:
    located = [it for it in result.nodes if it.role == "agent" and it.status == "located"]
    rows, dimensions = [int(it.id) for it in located], site.true_m.shape[1]
    miss_m = np.reshape([it.position for it in located], (-1, dimensions)) - site.true_m[rows]
    covariance = np.reshape([it.covariance for it in located], (-1, dimensions, dimensions))
    return Trial(
        np.linalg.norm(miss_m, axis=1),
        np.linalg.norm(site.oracle_m() - site.true_m, axis=1)[rows],
        np.einsum("ni,nij,nj->n", miss_m, np.linalg.pinv(covariance), miss_m),
        len(site.true_m) - site.anchors,
        dimensions,
        result.timing_rounds + result.rounds,
        result.traffic.air_bytes / len(result.nodes),
    )


def trial(algorithm: str, family: str, seed: int) -> Trial:
    site = FAMILIES[family](np.random.default_rng(seed))
    return judge(site, syncloc.solve(site.ranges(), site.nodes(), algorithm=algorithm))


def pooled(trials: list[Trial]) -> dict[str, float]:
    error_m, oracle_m, square = (np.concatenate([it[k] for it in trials]) for k in range(3))
    return {
        "median error over the oracle's": float(np.median(error_m) / np.median(oracle_m)),
        "in the 95% ellipse": float(np.mean(square < chi2.ppf(0.95, trials[0].dimensions))),
        "confidently wrong": float(np.mean((error_m > 1) & (square > 25))),
        "located": len(error_m) / sum(it.agents for it in trials),
        "most rounds": max(it.rounds for it in trials),
        "mean rounds": float(np.mean([it.rounds for it in trials])),
        "air bytes per node": float(np.mean([it.bytes_per_node for it in trials])),
    }


def limits(family: str) -> dict[str, tuple[float, float]]:
    return {
        "median error over the oracle's": (0, 1.5 if family == "blocked" else 1.2),
        "in the 95% ellipse": (0.88, 0.99),
        "confidently wrong": (0, 0.005),
        "located": (0.85 if family == "thin" else 0.9, 1),
        "most rounds": (0, 300),
    }


def main() -> None:
    algorithms = sys.argv[1:2] or ["multimode", "central"]
    seeds = seeds_from(sys.argv[2:4])
    targets = Targets(f"Families, seeds {seeds[0]} to {seeds[-1]}")
    with workers() as pool:
        for algorithm in algorithms:
            for family in sys.argv[4:] or FAMILIES:
                trials = pool.map(partial(trial, algorithm, family), seeds)
                for key, value in pooled(list(trials)).items():
                    name = f"{algorithm}, {family}: {key}"
                    if key in limits(family):
                        targets.between(name, value, *limits(family)[key])
                    else:
                        targets.note(name, f"{value:.4g}")
    targets.finish()


if __name__ == "__main__":
    main()
