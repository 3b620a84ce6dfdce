import numpy as np
import pytest

from coordinator.referee.scoring import coverage_95
from node.estimates import Status, blank_estimates
from node.settings import Nodes
from tests.helpers import simulated

COUNT = 20_000
COVARIANCE_M2 = np.array([[4.0, 1.5, 0.5], [1.5, 1.0, 0.0], [0.5, 0.0, 2.0]])


def agents(height_m=np.nan):
    """Located agents whose errors are drawn from the covariance that they state."""
    position_m = np.tile([np.nan, np.nan, height_m], (COUNT, 1))
    nodes = Nodes(np.arange(COUNT), position_m, np.zeros(COUNT, bool))
    estimates = blank_estimates(nodes)
    estimates["status"], estimates["covariance_m2"] = Status.LOCATED, COVARIANCE_M2
    error_m = np.random.default_rng(1).multivariate_normal(np.zeros(3), COVARIANCE_M2, COUNT)
    return nodes, estimates, error_m


@pytest.mark.parametrize("height", ["estimated", "known", "without truth"])
def test_honest_ellipses_hold_95_percent(height):
    nodes, estimates, error_m = agents(1.0 if height == "known" else np.nan)
    if height == "known":
        estimates["covariance_m2"][:, 2] = estimates["covariance_m2"][:, :, 2] = 0
    if height == "without truth":
        error_m[:, 2] = np.nan
    assert coverage_95(nodes, estimates, error_m) == pytest.approx(0.95, abs=0.005)
    assert coverage_95(nodes, estimates, 2 * error_m) < 0.55


def test_only_located_agents_count_and_a_useless_covariance_is_a_miss():
    nodes, estimates, error_m = agents()
    estimates["status"][4:] = Status.AMBIGUOUS
    for row, factor in enumerate((np.nan, 0, -1, 100)):
        estimates["covariance_m2"][row] *= factor
    assert coverage_95(nodes, estimates, error_m) == 0.25
    estimates["status"] = Status.UNLOCATED
    assert coverage_95(nodes, estimates, error_m) is None


def test_a_result_has_the_coverage_of_its_own_nodes():
    result = simulated("grid50", algorithm="clbp")
    located = [n for n in result.nodes if (n.role, n.status) == ("agent", "located")]
    errors_m = [np.subtract(node.position, node.true_position) for node in located]
    squares = [e @ np.linalg.solve(n.covariance, e) for e, n in zip(errors_m, located, strict=True)]
    assert result.score.coverage_95 == np.mean(np.array(squares) < 5.9915)
    assert simulated("small", algorithm="coop-sync").score.coverage_95 is None
