"""What a DW1000 with collisions does to accuracy, in a continuous run and in a finite one.

python -m benchmarks.airtime
"""

from collections.abc import Mapping

import numpy as np

import syncloc
from benchmarks.targets import Targets
from coordinator.result import Result

SEEDS = range(1001, 1011)  # nothing was tuned on these
DW1000: dict[str, object] = {"radio.profile": "dw1000"}
ALOHA = DW1000 | {"radio.collisions": True}


def runs(scenario: str, keys: Mapping[str, object]) -> list[Result]:
    return [syncloc.run(scenario, engine="simulation", seed=it, overrides=keys) for it in SEEDS]


def scores(results: list[Result], name: str) -> np.ndarray:
    return np.array([getattr(result.score, name) for result in results])


def rms(results: list[Result], name: str) -> float:
    return float(np.sqrt(np.mean(scores(results, name) ** 2)))


def per_node(results: list[Result], name: str) -> float:
    return float(np.mean([getattr(it.traffic, name) / len(it.nodes) for it in results]))


def highest_load(results: list[Result]) -> float:
    return max(result.traffic.channel_load or 0.0 for result in results)


def describe(results: list[Result]) -> str:
    errors = f"{rms(results, 'position_rmse_m'):.3f} m, {1e9 * rms(results, 'clock_rmse_s'):.2f} ns"
    text = f"{errors}, {scores(results, 'coverage_95').mean():.1%} in the ellipse"
    text += f"; {np.mean([it.timing_rounds + it.rounds for it in results]):.0f} rounds"
    if results[0].traffic.airtime_s is None:
        return text
    airtime_ms, lost = 1e3 * per_node(results, "airtime_s"), per_node(results, "collisions")
    cost = f"{airtime_ms:.3g} ms and {lost:,.0f} collisions a node"
    return f"{text}, {cost}; load up to {highest_load(results):.1%}"


def main() -> None:
    targets = Targets(f"Airtime and collisions, on {len(SEEDS)} networks")
    for name, keys in {"no profile": {}, "dw1000": DW1000, "collisions": ALOHA}.items():
        results = runs("swarm50", keys)
        targets.note(f"swarm50, {name}", describe(results))
    targets.at_most("its worst network's RMSE (m)", scores(results, "position_rmse_m").max(), 0.2)
    targets.at_most("its highest channel load", highest_load(results), 0.25)
    targets.note("grid50, dw1000", describe(runs("grid50", DW1000)))
    for spacing_s in (0.2, 0.05, 0.02):
        results = runs("grid50", ALOHA | {"exchange.spacing_s": spacing_s})
        targets.note(f"grid50, collisions, rounds of {spacing_s:g} s", describe(results))
    targets.finish()


if __name__ == "__main__":
    main()
