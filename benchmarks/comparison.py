"""All localisers at equal error: what each spends on a DW1000 to come near the bound.

python -m benchmarks.comparison [--picture FILE]     the tables of docs/guides/comparing.md
python -m benchmarks.comparison --tune               the search that chose `BEST`
"""

import argparse
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

from benchmarks.continuous import CORRIDOR
from benchmarks.curves import Curve, draw, pooled
from benchmarks.targets import Targets

Keys = Mapping[str, object]

FIRST_SEED = 1001
TUNING_SEEDS = range(201, 207)
LEVELS = (1.1, 1.05)  # times the bound
ROUNDS, SPAWN_ROUNDS = 300, 30  # of messages, at most
DEFAULT, REFERENCE = "multimode", "central"
BASELINES = ("coop-ls", "coop-ml", "spawn", "clbp", "jce", "jnce", "noncoop-mmse")


@dataclass(frozen=True)
class Case:
    keys: Keys  # on top of grid50
    networks: int


CASES = {
    "grid50": Case({}, 20),
    "corridor": Case(CORRIDOR | {"channel.sigma_m": 0.1}, 8),
    "blocked links": Case({"channel.sigma_m": 0.1, "channel.nlos_share": 0.3}, 8),
}
_STEPS: list[Keys] = [{}, {"options.step": 1.0}, {"options.step": 0.03}]
_PRIORS: list[Keys] = [{}, {"prior.sigma_m": 5}, {"prior.sigma_m": 500}]
_PARTICLES: list[Keys] = [
    {"options.particles": particles, "options.samples": samples}
    for particles, samples in ((50, 500), (150, 500), (50, 2000), (500, 2000))
]
CANDIDATES = {"coop-ls": _STEPS, "spawn": _PARTICLES, "clbp": _PRIORS, "jce": _PRIORS}
# Methods that use only anchors get the longer range of `grid50-anchors`.
ANCHORS_ONLY: dict[str, object] = {"network.links": "anchors", "network.range_m": 35}
# Of the candidates, what `--tune` finds first at each level, or else with the least error.
# The default is not tuned, and what is absent here runs as it comes.
BEST: dict[str, list[Keys]] = {
    "coop-ls": [{"options.step": 1.0}, {"options.step": 0.03}],
    "coop-ml": [{"options.step": 1.0}, {"options.step": 0.03}],
    "spawn": [{"options.particles": 50, "options.samples": 2000}],
    "clbp": [{"prior.sigma_m": 500}],
    "jnce": [ANCHORS_ONLY | {"exchange.kind": "one-way"}],
    "noncoop-mmse": [ANCHORS_ONLY],
}


def options_of(case: str, algorithm: str) -> list[Keys]:
    """Where links are blocked, a method that can use a perfect detector of them gets one."""
    blocked, options = "channel.nlos_share" in CASES[case].keys, BEST.get(algorithm, [{}])
    if blocked and algorithm in ("coop-ml", "spawn", "noncoop-mmse"):
        return [{**keys, "options.likelihood": "detector"} for keys in options]
    if algorithm == "coop-ml":
        return []  # with the same noise on all links, it is coop-ls
    return options


def curve_of(case: str, algorithm: str, keys: Keys, seeds: range) -> Curve:
    rounds = SPAWN_ROUNDS if algorithm == "spawn" else ROUNDS
    radio = {"radio.profile": "dw1000", "run.rounds": rounds}
    return pooled("grid50", algorithm, {**CASES[case].keys, **radio, **keys}, seeds)


def airtime_ms(curve: Curve, level: float) -> float:
    """Infinite if the error never falls so far."""
    row = curve.reaches(level)
    return math.inf if row is None else float(curve.airtime_ms[row])


def best(curves: list[Curve], level: float) -> Curve:
    return min(curves, key=lambda curve: (airtime_ms(curve, level), curve.rmse_m.min()))


def describe(curves: list[Curve]) -> str:
    """Each figure is from the best of one algorithm's curves; the end is that of the first."""
    cells = [f"least {min(curve.rmse_m.min() for curve in curves):6.3f} m"]
    for level in LEVELS:
        curve, cost = best(curves, level), "never"
        if (row := curve.reaches(level)) is not None:
            sent = f"{curve.air_bytes[row]:,.0f} B, {curve.airtime_ms[row]:.2f} ms"
            cost = f"{curve.rounds[row]} rounds, {sent}"
        cells.append(f"{level:g}: {cost:33}")
    end = f"end: {curves[0].rmse_m[-1]:.3f} m, {curves[0].airtime_ms[-1]:.2f} ms"
    return "  ".join([*cells, end])


def tune() -> None:
    for algorithm, candidates in CANDIDATES.items():
        for keys in candidates:
            curve = curve_of("grid50", algorithm, keys, TUNING_SEEDS)
            print(f"{algorithm}, {keys}\n  {describe([curve])}", flush=True)


def compare(targets: Targets, case: str) -> dict[str, Curve]:
    seeds = range(FIRST_SEED, FIRST_SEED + CASES[case].networks)
    reference = curve_of(case, REFERENCE, {}, seeds)
    figures = f"bound {reference.bound_m:.4f} m; {REFERENCE} {reference.rmse_m[-1]:.4f} m"
    print(f"\n  {case}, {len(seeds)} networks: {figures}. Costs are for each node.")
    curves = {}
    for algorithm in (DEFAULT, *BASELINES):
        tried = [
            replace(curve_of(case, algorithm, keys, seeds), bound_m=reference.bound_m)
            for keys in options_of(case, algorithm)
        ]
        if not tried:
            continue
        curves[algorithm] = best(tried, LEVELS[0])
        print(f"  {algorithm:13} {describe(tried)}")
        medians = [replace(curve, rmse_m=curve.median_m) for curve in tried]
        print(f"  {'  median':13} {describe(medians)}", flush=True)
    ours_ms, *theirs_ms = (airtime_ms(curve, LEVELS[0]) for curve in curves.values())
    if case == "grid50":
        name = f"airtime to {LEVELS[0]:g} × bound, over the best baseline's"
        targets.at_most(name, ours_ms / min(theirs_ms), 1)
    return curves


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("--picture", type=Path, help="also draw error against airtime, as a PNG")
    parser.add_argument("--tune", action="store_true", help="search the baselines' options")
    arguments = parser.parse_args()
    if arguments.tune:
        tune()
        return
    targets = Targets("Localisers at equal error")
    curves = {f"{case}, {CASES[case].networks} networks": compare(targets, case) for case in CASES}
    if arguments.picture:
        draw(curves, arguments.picture)
    targets.finish()


if __name__ == "__main__":
    main()
