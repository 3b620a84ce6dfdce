"""Shared by tests: scenarios run in simulation, and recordings made from known places."""

import numpy as np

import syncloc
from coordinator.engines.simulation import simulate
from coordinator.scenarios.continuous import build_continuous
from coordinator.scenarios.files import load_scenario
from coordinator.scenarios.finite import build_network

RANGES = {"exchange.kind": "range"}


def network_of(scenario, **overrides):
    """A finite or a continuous network. `section__key=value` stands for the dotted key."""
    dotted = {key.replace("__", "."): value for key, value in overrides.items()}
    loaded = load_scenario(scenario, dotted)
    return build_continuous(loaded) if loaded.continuous else build_network(loaded)


def snapshots_of(network):
    snapshots = []
    return snapshots, simulate(network, snapshots.append)


def simulated(scenario, overrides=None, **options):
    return syncloc.run(scenario, engine="simulation", overrides=overrides, **options)


def by_id(result):
    return {node.id: node for node in result.nodes}


def ranges_between(places, pairs=None, sigma_m=0.0, repeats=1, seed=0):
    random, ids = np.random.default_rng(seed), list(places)
    pairs = pairs or [(a, b) for k, a in enumerate(ids) for b in ids[k + 1 :]]
    return [
        {"from": a, "to": b, "range": distance(places[a], places[b]) + random.normal(0, sigma_m)}
        for a, b in pairs
        for _ in range(repeats)
    ]


def survey_of(places, ids):
    return [{"id": id_, **dict(zip("xyz", places[id_], strict=False))} for id_ in ids]


def distance(a, b):
    return float(np.linalg.norm(np.subtract(a, b)))
