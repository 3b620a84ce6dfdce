"""One trial: a scenario with a seed, and the rows that its run adds to a sweep's tables."""

from dataclasses import dataclass, field

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra

from coordinator.engines.outcome import Outcome, Watcher
from coordinator.engines.simulation import simulate
from coordinator.execute import check_engine, continuous_runner, execute, play
from coordinator.network import ContinuousNetwork, Network
from coordinator.referee import clock_theory
from coordinator.referee.periods import PeriodReferee
from coordinator.result import RADIO_FIGURES, Result
from coordinator.scenarios.continuous import build_continuous
from coordinator.scenarios.finite import build_network
from coordinator.scenarios.keys import Scenario
from node.estimators.registry import load, read_sources, use_sources
from node.settings import prior_positions_m
from protocol.errors import InputError, RunError

Row = dict[str, object]

MAX_ERROR_CHARACTERS = 500
THEORY_ALGORITHMS, MAX_THEORY_NODES = ("bp-sync", "mf-sync"), 200
# These columns are the stored format, so they do not follow `Result` by themselves.
TRAFFIC = (
    *("air_bytes", "air_packets", "socket_bytes", "socket_datagrams"),
    *("emulation_bytes", "control_bytes"),
)
# These come last and in this order, since the tables of earlier releases end before them.
ADDED_FIGURES = ("coverage_95", *RADIO_FIGURES)
FIGURES = (
    *("nodes", "agents", "links", "hops", "located", "timing_rounds", "rounds"),
    *("position_rmse_m", "horizontal_rmse_m", "position_bound_m", "outage_1m"),
    *("clock_rmse_s", "clock_bound_s", "skew_rmse_ppm", "skew_bound_ppm"),
    *("spectral_radius", "bayesian_clock_bound_s", "bayesian_skew_bound_ppm"),
    *TRAFFIC,
    *ADDED_FIGURES,
)
_AXES, _TRUE_AXES = ("x", "y", "z"), ("true_x", "true_y", "true_z")
DETAILS = {
    "history": (
        *("step", "round", "located", "air_bytes", "air_packets"),
        *("position_rmse_m", "outage_1m", "clock_rmse_s", "skew_rmse_ppm"),
        *RADIO_FIGURES,
    ),
    "agents": ("step", "id", "status", *_AXES, *_TRUE_AXES, "error_m", "neighbours"),
}


@dataclass(frozen=True)
class Trial:
    id: str  # the same wherever the work is the same
    scenario: Scenario  # shared between seeds, so its own seed is not used
    seed: int
    engine: str
    details: bool
    labels: Row  # the cells that tell a reader which trial this is
    sources: dict[str, bytes]  # of the algorithm's files, which are part of the id

    def network(self) -> Network | ContinuousNetwork:
        run = self.scenario.run.model_copy(update={"seed": self.seed})
        scenario = self.scenario.model_copy(update={"run": run})
        return build_continuous(scenario) if scenario.continuous else build_network(scenario)


@dataclass(frozen=True)
class Record:
    """What a trial gave: its figures, or an `error`."""

    cells: Row
    details: dict[str, list[Row]] = field(default_factory=dict)

    @classmethod
    def failure(cls, cause: str) -> "Record":
        return cls({"error": cause[:MAX_ERROR_CHARACTERS]})


def run_trial(trial: Trial) -> Record:
    try:
        return _measure(trial)
    except (InputError, RunError) as error:
        return Record.failure(str(error))
    except (Exception, SystemExit) as error:  # an estimator's file may call sys.exit
        return Record.failure(f"{type(error).__name__}: {error}")


def _measure(trial: Trial) -> Record:
    use_sources(trial.sources)
    algorithm = trial.scenario.run.algorithm
    if trial.engine == "processes" and read_sources(algorithm) != trial.sources:
        raise RunError(
            f"{algorithm}: node processes would run other code than the sweep began with"
        )
    network = trial.network()
    if isinstance(network, ContinuousNetwork):
        return _measure_continuous(trial, network)
    plan = network.plan
    has_theory = plan.algorithm in THEORY_ALGORITHMS and len(plan.nodes) <= MAX_THEORY_NODES
    if has_theory and trial.engine == "simulation" and not network.wall:
        result, cells = _run_with_theory(network)
    else:
        result, cells = execute(network, trial.engine), {}
    cells |= _figures(result) | {"links": len(plan.node) // 2, "hops": _most_hops(network)}
    if not trial.details:
        return Record(cells)
    history = [progress.model_dump() for progress in result.history]
    return Record(cells, {"history": history, "agents": _agent_rows(network, result)})


def _measure_continuous(trial: Trial, network: ContinuousNetwork) -> Record:
    """Its links and hops change, so it has none. Its agents are as at the end."""
    engine = check_engine(trial.engine)
    referee = PeriodReferee(network, engine)
    result = referee.result(continuous_runner(engine)(network, referee))
    if not trial.details:
        return Record(_figures(result))
    history = [progress.model_dump(include=set(DETAILS["history"])) for progress in result.history]
    agents = [
        point.model_dump(include=set(DETAILS["agents"])) | {"error_m": point.error_m}
        for point in result.tracks
        if point.step == result.rounds
    ]
    return Record(_figures(result), {"history": history, "agents": agents})


def _figures(result: Result) -> Row:
    if result.partial:
        raise RunError("the run was cut short")
    agents = [node for node in result.nodes if node.role == "agent"]
    return {
        "version": result.version,
        "nodes": len(result.nodes),
        "agents": len(agents),
        "located": sum(node.status == "located" for node in agents),
        "timing_rounds": result.timing_rounds,
        "rounds": result.rounds,
        **(vars(result.score) if result.score else {}),
        **{name: getattr(result.traffic, name) for name in (*TRAFFIC, *RADIO_FIGURES)},
    }


def _run_with_theory(network: Network) -> tuple[Result, Row]:
    """The theory needs the packets, which a result does not keep."""
    outcomes = []

    def run(network: Network, watch: Watcher) -> Outcome:
        outcomes.append(simulate(network, watch))
        return outcomes[0]

    result = play(network, run, "simulation", None)
    packets = outcomes[0].measurements
    try:
        bound = clock_theory.bayesian_bound(network, packets)
        radius = clock_theory.spectral_radius(network, packets)
    except (InputError, np.linalg.LinAlgError):  # it does not cover this network
        return result, {}
    return result, {
        "spectral_radius": radius,
        "bayesian_clock_bound_s": bound.offset_s,
        "bayesian_skew_bound_ppm": bound.skew_ppm,
    }


def _most_hops(network: Network) -> int:
    """From a node to its nearest master, among the nodes that reach one."""
    plan, count = network.plan, len(network.ids)
    graph = coo_array((np.ones(len(plan.node)), (plan.node, plan.peer)), (count, count))
    hops = dijkstra(graph, indices=np.flatnonzero(plan.nodes.master), min_only=True)
    return int(hops[np.isfinite(hops)].max())


def _agent_rows(network: Network, result: Result) -> list[Row]:
    """Each agent in each step. As in the score, one without a position is at the prior's mean."""
    plan = network.plan
    estimates = [(it.step, it.id, it.status, [it.x, it.y, it.z]) for it in result.tracks]
    if not estimates:  # a static network has no tracks
        agents = [node for node in result.nodes if node.role == "agent"]
        estimates = [(0, it.id, it.status, [*(it.position or [])]) for it in agents]
    assert network.truth
    true_m = network.truth.position_m + network.origin_m
    prior_m = prior_positions_m(plan.nodes, plan.settings)
    prior_m += network.origin_m
    numbers = {id_: number for number, id_ in enumerate(network.ids)}
    neighbours = np.bincount(plan.node, minlength=len(numbers)).tolist()
    locates = load(plan.algorithm).locates and not network.wall
    rows = []
    for step, id_, status, position in estimates:
        number = numbers[id_]
        estimate_m = [value for value in position if value is not None]
        row: Row = {"step": step, "id": id_, "status": status, "neighbours": neighbours[number]}
        row |= zip(_AXES, estimate_m, strict=False)
        row |= zip(_TRUE_AXES, true_m[step, number].tolist(), strict=False)
        if locates:
            error_m = true_m[step, number] - (estimate_m or prior_m[number])
            row["error_m"] = float(np.linalg.norm(error_m))
        rows.append(row)
    return rows
