"""A relative map as a nodes file, so that `track` or another `solve` can use it as a survey."""

import numpy as np

from coordinator.network import Network
from coordinator.result import Result
from protocol.records import is_stamped
from syncloc.outputs.storage.tables import csv_text

NODES_FILE = "nodes.csv"


def nodes_text(network: Network, result: Result) -> str:
    """A node that is not located keeps only the height that it was given."""
    nodes = network.nodes
    given_m = nodes.position_m + network.origin_m
    axes = "xyz"[: given_m.shape[1]]
    rows: list[list[object]] = [["id", *axes, "sigma", "master"]]
    for number, node in enumerate(result.nodes):
        place_m, sigma_m = given_m[number], nodes.survey_sigma_m[number].max()
        if node.status == "located" and node.position:
            place_m = np.array(node.position)
            sigma_m = np.sqrt(np.diag(node.covariance or [[0.0]]).max()) or sigma_m
        # Adding 0.0 turns -0.0 into 0.0.
        lengths_m = [None if np.isnan(it) else round(float(it), 4) + 0.0 for it in place_m]
        master = bool(nodes.master[number])
        rows.append([node.id, *lengths_m, round(float(sigma_m), 4) or None, master])
    if not is_stamped(network.plan.recorded):  # without clocks, there is no master
        rows = [row[:-1] for row in rows]
    return csv_text(rows)
