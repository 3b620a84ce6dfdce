from dataclasses import dataclass, replace

import numpy as np
import pytest

from coordinator.engines.simulation import simulate
from coordinator.network import Network
from coordinator.scenarios.files import load_scenario
from coordinator.scenarios.finite import build_network


@dataclass
class Played:
    network: Network
    rows: np.ndarray
    rounds: list  # the estimates after each round of messages

    @property
    def last(self):
        return self.rounds[-1]

    def errors(self):
        """Each corrected clock's reading at time 0, and its rate, against the reference's."""
        truth, skew = self.network.truth, np.nan_to_num(self.last["skew"])
        errors = np.array([self.last["offset_s"] - truth.offset_s[-1], skew - truth.skew[-1]])
        return errors / (1 + skew)


@pytest.fixture(scope="session")
def play():
    def play(algorithm, overrides=None, *, scenario="clocks10", seed=3, rounds=None, **settings):
        keys = {"run.algorithm": algorithm, "run.seed": seed, **(overrides or {})}
        keys |= {"run.rounds": rounds} if rounds else {}
        network = build_network(load_scenario(scenario, keys))
        plan = replace(network.plan, settings=replace(network.plan.settings, **settings))
        network, snapshots = replace(network, plan=plan), []
        outcome = simulate(network, snapshots.append)
        estimates = [snapshot.estimates for snapshot in snapshots[plan.schedule.timing_rounds :]]
        return Played(network, outcome.measurements, estimates)

    return play
