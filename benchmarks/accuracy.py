"""Accuracy, rounds and bytes of the default and of `central`, pooled over seeds 1 to N.

python -m benchmarks.accuracy [N] [CASE ...]
"""

import sys
from typing import NamedTuple

import numpy as np

from benchmarks.running import workers
from benchmarks.targets import Targets
from coordinator.central.solver import solve_centrally
from coordinator.engines.outcome import Snapshot
from coordinator.engines.simulation import simulate
from coordinator.referee.bounds import bounds
from coordinator.referee.oracle import oracle
from coordinator.referee.scoring import errors_of
from coordinator.scenarios.files import load_scenario
from coordinator.scenarios.finite import build_network
from node.estimates import Status
from protocol.instants import PPM

CHI2_95 = 5.991  # with two degrees of freedom


class Case(NamedTuple):
    scenario: str
    overrides: dict[str, object]
    limits: dict[str, float]


_RANGES: dict[str, object] = {"exchange.kind": "range"}
_FREE = {"clocks.offset_s": 10, "clocks.skew_sigma_ppm": 100, "clocks.start_s": 1_790_000_000}
_CORNERS = {"network.size_m": [100, 100], "network.anchor_spacing_m": 100, "network.agents": 150}
CASES = {
    "ranges": Case(
        "grid50",
        _RANGES | {"run.rounds": 10},
        {"RMSE over the oracle's": 1.05, "outside the 95% ellipse": 0.12, "inside it": 0.99},
    ),
    "two-way": Case(
        "grid50",
        {},
        {"RMSE over the bound": 1.05, "rounds with timing": 12, "air bytes per node": 550},
    ),
    "one-way": Case(
        "grid50",
        {"exchange.kind": "one-way", "run.rounds": 25},
        {"RMSE over the oracle's": 1.10, "clock RMSE (ns)": 1.3},
    ),
    "passive": Case(
        "grid50",
        {"exchange.kind": "passive", "clocks.masters": "first", "network.range_m": 35},
        {"RMSE over the oracle's": 1.15},
    ),
    "free-running": Case(
        "grid50",
        {**_FREE, "channel.sigma_m": 0.1, "exchange.count": 4, "exchange.spacing_s": 0.04},
        {"RMSE over the oracle's": 1.15, "skew RMSE (ppm)": 0.01},
    ),
    "floor": Case(
        "floor100", {"channel.sigma_m": 0.0265, "run.rounds": 10}, {"off by over 1 m": 0.012}
    ),
    "sparse": Case(
        "grid50", {**_RANGES, **_CORNERS, "channel.sigma_m": 0.3}, {"RMSE over the oracle's": 1.3}
    ),
    # The same networks and the same bound as "two-way", since every exchange is retried.
    "loss": Case("grid50", {"channel.loss": 0.3, "run.rounds": 60}, {"RMSE over the bound": 1.25}),
    "short-range": Case("grid50", _RANGES | {"network.range_m": 15}, {}),
    "no-priors": Case(
        "grid50",
        _RANGES | {f"prior.know_{what}": False for what in ("area", "range", "noise")},
        {},
    ),
}
CASES |= {
    f"central-{name}": CASES[name]._replace(
        overrides=CASES[name].overrides | {"run.algorithm": "central"},
        limits={"RMSE over the oracle's": 1.1},
    )
    for name in ("ranges", "two-way", "one-way", "free-running", "sparse")
}


def trial(name: str, seed: int) -> dict[str, float]:
    """Means over the agents of one network. Each agent counts, whatever its status."""
    case, snapshots = CASES[name], list[Snapshot]()
    network = build_network(load_scenario(case.scenario, case.overrides | {"run.seed": seed}))
    rows, agents = simulate(network, snapshots.append).measurements, ~network.plan.nodes.anchor
    central = network.plan.algorithm == "central"
    estimates = solve_centrally(network.plan, rows) if central else snapshots[-1].estimates
    errors = errors_of(network, estimates, 0)
    estimates, error_m = estimates[agents], errors.position_m[agents]
    precision = np.linalg.pinv(np.nan_to_num(estimates["covariance_m2"]))
    squared = np.einsum("ni,nij,nj->n", error_m, precision, error_m)
    located = estimates["status"] == Status.LOCATED
    values = {
        "error": errors.distance_m[agents] ** 2,
        "oracle": errors_of(network, oracle(network, rows), 0).distance_m[agents] ** 2,
        "bound": (bounds(network, rows, 0)["position_bound_m"] or np.nan) ** 2,
        "clock": (errors.offset_s[agents] * 1e9) ** 2,
        "skew": (errors.skew[agents] / PPM) ** 2,
        "inside it": (squared < CHI2_95) & ~np.isnan(estimates["position_m"][:, 0]),
        "off by over 1 m": errors.distance_m[agents] > 1,
        "not located": ~located,
        "located, but off by over 6 sigma": located & (squared > 36),
        "rounds with timing": max(shot.sequence for shot in snapshots if shot.active),
        "air bytes per node": sum(shot.air_bytes.total() for shot in snapshots) / len(agents),
    }
    return {key: float(np.mean(value)) for key, value in values.items()}


def pooled(trials: list[dict[str, float]]) -> dict[str, float]:
    mean = {key: float(np.mean([each[key] for each in trials])) for key in trials[0]}
    error, best, bound, clock, skew = (
        mean.pop(key) ** 0.5 for key in ("error", "oracle", "bound", "clock", "skew")
    )
    return {
        "RMSE (m)": error,
        "RMSE over the oracle's": error / best,
        "RMSE over the bound": error / bound,
        "clock RMSE (ns)": clock,
        "skew RMSE (ppm)": skew,
        "outside the 95% ellipse": 1 - mean["inside it"],
        **mean,
        "most rounds with timing": max(each["rounds with timing"] for each in trials),
    }


def main() -> None:
    networks = int(sys.argv[1]) if sys.argv[1:] else 100
    targets = Targets(f"Accuracy over {networks} networks")
    with workers() as pool:
        for name in sys.argv[2:] or CASES:
            figures = pooled(list(pool.map(trial, [name] * networks, range(1, networks + 1))))
            for key, value in figures.items():
                if key in CASES[name].limits:
                    targets.at_most(f"{name}: {key}", value, CASES[name].limits[key])
                elif not np.isnan(value):
                    targets.note(f"{name}: {key}", f"{value:.4g}")
    targets.finish()


if __name__ == "__main__":
    main()
