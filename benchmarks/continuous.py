"""Networks that keep running: accuracy, recovery from faults, and cost over time and size.

python -m benchmarks.continuous [accuracy | faults | endurance ...]
"""

import resource
import sys
from collections.abc import Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, fields
from functools import partial
from itertools import islice

import numpy as np

from benchmarks.joint_filter import JointFilter
from benchmarks.running import workers
from benchmarks.targets import Targets
from coordinator.engines.continuous import Period, play_periods
from coordinator.network import ContinuousNetwork
from coordinator.referee.periods import score_period
from coordinator.scenarios.continuous import build_continuous
from coordinator.scenarios.files import load_scenario
from node.estimates import Status
from protocol.arrays import Bools, Floats

SEEDS = range(2001, 2011)  # nothing was tuned on these
SETTLED = 20  # periods: scores count from 2 s in
DENSITIES = (0.02, 0.05, 0.1, 0.2, 0.5)  # in m²/s³; the reference gets whichever suits it best
RANGES: dict[str, object] = {"exchange.kind": "range"}
CORRIDOR: dict[str, object] = {
    "network.size_m": [200, 6],
    "network.anchor_spacing_m": None,
    "network.anchors_m": [[x, y] for x in (0, 100, 200) for y in (0, 6)],
    "network.agents": 60,
    "network.range_m": 25,
}
MENDED_M, MENDED_NS = 0.5, 5.0  # every agent is located, and every clock set, within these
FAULTS = ("late-join", "carried", "clock-step", "partition")


@dataclass(frozen=True)
class Errors:
    """(periods, agents), but the clocks are of every node that is no master."""

    position_m: Floats
    located: Bools
    sigmas: Floats  # the Mahalanobis distance of a located agent
    clock_ns: Floats

    def since(self, period: int) -> "Errors":
        return Errors(*(getattr(self, it.name)[period:] for it in fields(self)))

    @property
    def coverage(self) -> float:
        return float(np.mean(self.sigmas[self.located] ** 2 <= 5.991))

    @property
    def confidently_wrong(self) -> Bools:
        return self.located & (self.position_m > 1) & (self.sigmas > 5)


def swarm(seed: int, overrides: Mapping[str, object]) -> ContinuousNetwork:
    return build_continuous(load_scenario("swarm50", {"run.seed": seed, **overrides}))


def errors_of(network: ContinuousNetwork, periods: Iterator[Period] | None = None) -> Errors:
    agent, rows = ~network.nodes.anchor, []
    for period in periods or play_periods(network):
        scored = score_period(network, period.snapshot)
        estimates, error_m = scored.estimates[agent], scored.errors.position_m[agent]
        located, squares = estimates["status"] == Status.LOCATED, np.zeros(len(estimates))
        scaled = np.linalg.solve(estimates["covariance_m2"][located], error_m[located, :, None])
        squares[located] = (scaled[..., 0] * error_m[located]).sum(axis=1)
        clock_ns = 1e9 * scored.errors.offset_s[~network.nodes.master]
        rows.append((np.linalg.norm(error_m, axis=1), located, np.sqrt(squares), clock_ns))
    return Errors(*map(np.array, zip(*rows, strict=True)))


def rms(values: Floats | list[float]) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def accuracy(seed: int, overrides: Mapping[str, object]) -> list[float]:
    errors = errors_of(swarm(seed, overrides)).since(SETTLED)
    shares = errors.coverage, float(errors.located.mean()), float(errors.confidently_wrong.mean())
    return [rms(errors.position_m), rms(errors.clock_ns), *shares]


def against_one_filter(seed: int) -> list[float]:
    """The nodes' RMSE, then the reference's with each density. All get the same ranges."""
    network = swarm(seed, RANGES)
    medium, anchor = network.medium, network.nodes.anchor
    periods, errors_m = list(play_periods(network)), []
    start_m = medium.position_m(medium.numbers, 1, periods[0].snapshot.at_ps)
    filters = [JointFilter(start_m, anchor, it, network.settings.sigma_m or 0) for it in DENSITIES]
    for period in periods[1:]:
        snapshot, heard, received = period.snapshot, period.heard, period.receptions
        sender = heard.sender[received.beacon]
        sent_ps = medium.emission_ps(sender, heard.sequence[received.beacon])
        true_m = medium.position_m(medium.numbers, snapshot.period, snapshot.at_ps)
        assert received.range_m is not None
        for it in filters:
            it.predict(medium.period_s)
            it.update(received.node, sender, received.range_m, (sent_ps - snapshot.at_ps[0]) / 1e12)
        errors_m.append(
            [np.linalg.norm((it.position_m - true_m)[~anchor], axis=1) for it in filters]
        )
    ours_m = errors_of(network, iter(periods)).since(SETTLED).position_m
    return [rms(ours_m), *map(rms, np.array(errors_m[SETTLED - 1 :]).swapaxes(0, 1))]


def fault_of(kind: str, seed: int, at: int) -> tuple[list[dict[str, object]], int]:
    """The faults, and the period from which the network can mend."""
    network, one = swarm(seed, {}), {"nodes": ["a1"], "at": at}
    medium = network.medium
    places_m = medium.position_m(medium.numbers, at, np.full(len(network.ids), medium.start_ps(at)))
    if kind == "late-join":
        return [one | {"kind": kind}], at
    if kind == "clock-step":
        return [one | {"kind": kind, "step_s": 60}], at
    if kind == "carried":
        inward = -places_m[network.ids.index("a1")]
        by_m, silent = (10 * inward / np.linalg.norm(inward)).tolist(), one | {"until": at + 20}
        return [silent | {"kind": "partition"}, silent | {"kind": "move", "by_m": by_m}], at + 20
    far = [id_ for id_, place_m in zip(network.ids, places_m, strict=True) if place_m[0] > 5]
    return [{"kind": "partition", "nodes": far, "at": at, "until": at + 100}], at + 100


def recovery_s(seed: int, kind: str, at: int = 1001) -> list[float]:
    """Until all is mended for a second; and the longest that an agent is confidently wrong."""
    faults, over = fault_of(kind, seed, at)
    errors = errors_of(swarm(seed, {"faults": faults, "run.duration_s": (over + 50) / 10}))
    after = errors.since(over - 1)
    sound = (after.located & (after.position_m < MENDED_M)).all(axis=1)
    sound &= (abs(after.clock_ns) < MENDED_NS).all(axis=1)
    mended = np.flatnonzero(np.convolve(sound, np.ones(10), "valid") == 10)
    spell, longest = np.zeros(errors.located.shape[1]), 0.0
    for wrong in errors.since(at - 1).confidently_wrong:
        spell = (spell + 0.1) * wrong
        longest = max(longest, spell.max())
    return [mended[0] / 10 if len(mended) else np.inf, longest]


def holdover_ns(seed: int, at: int = 1001, periods: int = 600) -> list[float]:
    """The RMS and the worst spread of the clocks about their mean, once the master is dead."""
    faults = [{"kind": "crash", "nodes": ["A1"], "at": at}]
    errors = errors_of(swarm(seed, {"faults": faults, "run.duration_s": (at + periods) / 10}))
    spread_ns = errors.since(at).clock_ns.std(axis=1)
    return [rms(spread_ns), spread_ns.max()]


def an_hour() -> list[list[float]]:
    """For each ten minutes: both RMSEs, the coverage, and the peak memory so far in MB."""
    network, rows = swarm(SEEDS[0], {"run.duration_s": 3600 + SETTLED / 10}), []
    periods = play_periods(network)
    errors_of(network, islice(periods, SETTLED))
    for _ in range(6):
        errors = errors_of(network, islice(periods, 6000))
        peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        rows.append([rms(errors.position_m), rms(errors.clock_ns), errors.coverage, peak_mb])
        del errors
    return rows


def bytes_per_node_s(cells: int) -> list[float]:
    """On `cells` × `cells` squares of `swarm50`'s size: the nodes, their bytes, and their RMSE."""
    keys = {"network.size_m": [50 * cells] * 2, "network.agents": 50 * cells**2}
    network = swarm(SEEDS[0], keys | {"run.duration_s": 4})
    *_, before, last = periods = [it.snapshot for it in play_periods(network)]
    sent = last.air_bytes.total() - before.air_bytes.total()
    rmse_m = [score_period(network, it).progress.position_rmse_m or 0 for it in periods[SETTLED:]]
    count = len(network.ids)
    return [
        count,
        sent / count / network.medium.period_s,
        rms(rmse_m),
        last.estimates["neighbours"].mean(),
    ]


def _accuracy(pool: ProcessPoolExecutor, targets: Targets) -> None:
    for name, overrides in {
        "swarm50": {},
        "corridor": CORRIDOR,
        "corridor, ranges": CORRIDOR | RANGES,
    }.items():
        rows = np.array(list(pool.map(partial(accuracy, overrides=overrides), SEEDS)))
        coverage, located, wrong = rows[:, 2:].mean(axis=0)
        if overrides:
            targets.note(f"{name}: RMSE (m)", f"{rms(rows[:, 0]):.3g}")
        else:
            targets.at_most(f"{name}: RMSE (m)", rms(rows[:, 0]), 0.15)
            targets.at_most(f"{name}: clock RMSE (ns)", rms(rows[:, 1]), 1)
        targets.between(f"{name}: in the 95% ellipse", coverage, 0.88, 1 if overrides else 0.99)
        targets.note(
            name, f"least {rows[:, 2].min():.1%}; located {located:.1%}; wrong {wrong:.2%}"
        )
    ours_m, *references_m = map(rms, np.array(list(pool.map(against_one_filter, SEEDS))).T)
    targets.note(
        "ranges: RMSE (m)", f"{ours_m:.3g}; one filter of all nodes {min(references_m):.3g}"
    )
    targets.at_most("ranges: RMSE over that filter's", ours_m / min(references_m), 1.4)


def _faults(pool: ProcessPoolExecutor, targets: Targets) -> None:
    for kind in FAULTS:
        mended_s, wrong_s = np.max(
            list(pool.map(partial(recovery_s, kind=kind), SEEDS[:5])), axis=0
        )
        targets.at_most(f"{kind}: mended within (s)", mended_s, 3)
        targets.at_most(f"{kind}: confidently wrong for (s)", wrong_s, 3)
    spread_ns, worst_ns = np.array(list(pool.map(holdover_ns, SEEDS[:5]))).T
    targets.at_most("a minute without the master: spread (ns)", rms(spread_ns), 3)
    targets.note("a minute without the master: worst spread (ns)", f"{worst_ns.max():.3g}")


def _endurance(pool: ProcessPoolExecutor, targets: Targets) -> None:
    hour, sizes = pool.submit(an_hour), list(pool.map(bytes_per_node_s, (1, 3, 10)))
    for count, rate, rmse_m, degree in sizes:
        text = f"{rate:.0f} bytes per node and second; {degree:.1f} neighbours; {rmse_m:.3f} m"
        targets.note(f"{count:,} nodes", text)
    targets.at_most(
        "bytes per node and second, largest over smallest", sizes[-1][1] / sizes[0][1], 1.2
    )
    rows = np.array(hour.result())
    names = "RMSE (m)", "clock RMSE (ns)", "in the 95% ellipse", "peak memory (MB)"
    for name, values in zip(names, rows.T, strict=True):
        targets.note(f"each ten minutes: {name}", " ".join(f"{it:.3g}" for it in values))
        targets.at_most(f"{name}: the most over the first", values.max() / values[0], 1.1)


def main() -> None:
    parts = {"accuracy": _accuracy, "faults": _faults, "endurance": _endurance}
    targets = Targets("Continuous runs")
    for name in sys.argv[1:] or parts:
        with workers() as pool:
            parts[name](pool, targets)
    targets.finish()


if __name__ == "__main__":
    main()
