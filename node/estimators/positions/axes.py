"""Gaussian belief propagation with one scalar variable per axis, as in Samonaki and Bletsas."""

from typing import NamedTuple

import numpy as np

from node.estimates import Status
from node.links.measured import Links
from node.settings import Nodes, Settings, prior_positions_m
from protocol.arrays import Bools, Floats, Records


class Gaussians(NamedTuple):
    """Independent scalars, a row for each node or link. A variance of 0 is a known value."""

    mean: Floats
    variance: Floats


class Beliefs:
    """Each node's belief, and for each link the cavity: the belief without that link's message."""

    def __init__(self, prior: Gaussians, links: Links) -> None:
        self.prior = self.belief = prior
        self.cavity = Gaussians(prior.mean[links.node], prior.variance[links.node])
        self.used = np.zeros(len(links), bool)
        self._free = prior.variance > 0
        self._precision = 1 / np.where(self._free, prior.variance, 1.0)

    def combine(self, links: Links, messages: Gaussians, used: Bools) -> None:
        """Multiply the priors by the messages from factors, over the `used` links."""
        prior, node, self.used = self.prior, links.node, used
        # Means count from the prior's, and messages about a known value have no weight.
        precision = (used[:, None] & self._free[node]) / messages.variance
        information = precision * (messages.mean - prior.mean[node])
        all_precision, all_information = links.total(precision), links.total(information)
        # Paper (20) and (21)
        variance = self._free / (self._precision + all_precision)
        self.belief = Gaussians(prior.mean + variance * all_information, variance)
        # Paper (26) and (27), in the information form, where nothing cancels to a zero divisor
        variance = self._free[node] / (self._precision[node] + (all_precision[node] - precision))
        of_others = all_information[node] - information
        self.cavity = Gaussians(prior.mean[node] + variance * of_others, variance)

    def report(self, estimates: Records, links: Links) -> Records:
        """Fill in the positions. It takes one more link than there are unknowns to be located."""
        dimensions = links.settings.dimensions
        mean_m, variance_m2 = (values[:, :dimensions] for values in self.belief)
        count = np.bincount(links.node[self.used], minlength=links.nodes)
        placed = count > 0
        estimates["position_m"][placed] = mean_m[placed]
        estimates["covariance_m2"][placed] = variance_m2[placed, None] * np.eye(dimensions)
        estimates["status"][count > self._free.sum(axis=1)] = Status.LOCATED
        return estimates


def position_prior(nodes: Nodes, settings: Settings) -> Gaussians:
    mean_m = prior_positions_m(nodes, settings)
    return Gaussians(mean_m, np.where(nodes.known, 0.0, settings.prior_sigma_m**2))


def product_mean(first: Gaussians, second: Gaussians) -> Floats:
    """The mean of the product of two Gaussians. Only the first may be exact."""
    gain = first.variance / (first.variance + second.variance)
    return first.mean + gain * (second.mean - first.mean)


def directions(apart_m: Floats) -> Floats:
    """Unit vectors, Paper (17). Between two estimates that coincide there is no direction: 0."""
    distance_m = np.sqrt((apart_m * apart_m).sum(axis=-1, keepdims=True))
    along: Floats = apart_m * (distance_m > 1e-4) / np.maximum(distance_m, 1e-4)
    return along
