"""Arrivals reduced, by robust least squares, to one pseudorange for each tag and receiver.

    arrival = the link's pseudorange + its group's bias + noise

A group is one blink, or the differences that share a base's stamp. The pseudoranges of a tag are
left with one common bias, which the estimators find as the offset of its clock.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spsolve

from coordinator.formatting import named
from node.links.fit import DEFAULT_SIGMA_M
from node.links.statistics import LEAST_SHARE, gate, ratio, robust_sigma, total
from node.plan import link_key
from protocol.arrays import Bools, Floats, Ints
from protocol.errors import InputError
from syncloc.inputs.notes import Notes

MAX_RECEIVERS = 256  # of one tag: the work grows with their square
ROBUST_STEPS = 20
CAUCHY_SIGMAS = 2.385  # 95% efficient on Gaussian noise
GATE_WIDENING = 1.25  # a row that is left out misses by more than one that is fitted
LEAST_SIGMA_M = LEAST_SHARE * DEFAULT_SIGMA_M


@dataclass(frozen=True)
class Arrivals:
    tag: Ints
    receiver: Ints
    group: Ints
    value_m: Floats
    weight: Floats  # the inverse of the variance, up to one factor for all

    def __len__(self) -> int:
        return len(self.tag)

    def __getitem__(self, rows: Ints | Bools) -> "Arrivals":
        return replace(self, **{name: column[rows] for name, column in vars(self).items()})


@dataclass(frozen=True)
class Reduced:
    """Which of the arrivals are used and why others are not, and values for those that are."""

    used: Bools
    outlying: Bools
    unconnected: Bools  # no chain of groups leads to the receivers that the tag has most of
    link: Ints  # the same for a tag and a receiver, from 0
    value_m: Floats  # each link's mean is its pseudorange, and their scatter tells its variance


def reduce_arrivals(arrivals: Arrivals) -> Reduced:
    used = _not_alone(arrivals, np.ones(len(arrivals), bool))
    outlying, unconnected = np.zeros((2, len(arrivals)), bool)
    if used.any():
        outlying[used] = _Fit(arrivals[used]).outliers()
        used = _not_alone(arrivals, used & ~outlying)
    if not used.any():
        return Reduced(used, outlying, unconnected, np.zeros(0, np.int64), np.zeros(0))
    unconnected[used] = _Fit(arrivals[used]).unconnected()
    fit = _Fit(arrivals[used & ~unconnected])
    return Reduced(used & ~unconnected, outlying, unconnected, fit.link, fit.values_m())


def note_unconnected(tags: Ints, ids: Sequence[str], notes: Notes) -> None:
    """`tags` has an entry for each row of the file that is concerned."""
    notes.count("that share no receiver with their tag's others", len(tags))
    if len(tags):
        notes.warn(
            "rows fall into sets with no receiver in common, and solve uses only the largest "
            f"(track uses all): {named(ids[tag] for tag in np.unique(tags))}"
        )


def _not_alone(arrivals: Arrivals, kept: Bools) -> Bools:
    """An arrival that is alone in its group says nothing."""
    return np.asarray(kept & (np.bincount(arrivals.group, kept)[arrivals.group] > 1))


def _limit_m(scatter_m: Floats, freedom: Floats) -> Floats:
    return gate(scatter_m * GATE_WIDENING, freedom.astype(np.int64), LEAST_SIGMA_M, known=False)


class _Fit:
    def __init__(self, arrivals: Arrivals) -> None:
        self._value_m, self._weight = arrivals.value_m, arrivals.weight / arrivals.weight.max()
        keys = link_key(arrivals.tag, arrivals.receiver)
        _, first, self.link = np.unique(keys, return_index=True, return_inverse=True)
        self._tag = np.unique(arrivals.tag, return_inverse=True)[1]
        self._group = np.unique(arrivals.group, return_inverse=True)[1]
        self._owner = self._tag[first]  # of each link
        self._links, self._groups = len(first), int(self._group.max()) + 1
        self._receivers = np.bincount(self._owner)
        self._tags = len(self._receivers)
        if (most := self._receivers.max()) > MAX_RECEIVERS:
            raise InputError(f"a tag has {most:,} receivers, but the limit is {MAX_RECEIVERS}")

    def outliers(self) -> Bools:
        weight, freedom = self._weight, self._freedom[self._tag]
        count = np.bincount(self._tag)
        # The fit has shrunk the residuals, since its unknowns use up degrees of freedom.
        scale = np.sqrt(self._weight * ratio(count[self._tag].astype(float), freedom, 0.0))

        def errors_m(weight: Floats) -> tuple[Floats, Floats]:
            error_m = abs(self._solve(weight)[1]) * scale
            return error_m, robust_sigma(self._tags, self._tag, error_m)[self._tag]

        for _ in range(ROBUST_STEPS):
            error_m, scatter_m = errors_m(weight)
            z = error_m / np.maximum(scatter_m, LEAST_SIGMA_M)
            weight, before = self._weight / (1 + (z / CAUCHY_SIGMAS) ** 2), weight
            if np.allclose(weight, before, rtol=0.1, atol=0):
                break
        # Soft weights make the usual residual too small, so a fit without the suspects decides.
        suspect = error_m > _limit_m(scatter_m, freedom)
        error_m, scatter_m = errors_m(np.where(suspect, weight, self._weight))
        return np.asarray(error_m > _limit_m(scatter_m, freedom))

    def unconnected(self) -> Bools:
        component = connected_components(self._normal(self._weight), directed=False)[1]
        links, arrivals = np.bincount(component), np.bincount(component[self.link])
        # Each tag keeps the component with the most links, or else with the most arrivals.
        order = np.lexsort((arrivals[component], links[component], self._owner))
        largest = component[order[np.cumsum(self._receivers) - 1]]
        return np.asarray(component[self.link] != largest[self._tag])

    def values_m(self) -> Floats:
        pseudorange_m, residual_m = self._solve(self._weight)
        count = np.bincount(self.link)
        residual_m -= (total(self._links, self.link, residual_m) / count)[self.link]
        # A link's rows will be taken for independent ones, so they must scatter as such would.
        seen = np.bincount(self._tag) - self._receivers
        gain = np.sqrt(ratio(seen * self._dilution(count), self._freedom, 0.0))
        return np.asarray(pseudorange_m[self.link] + gain[self._tag] * residual_m)

    @cached_property
    def _freedom(self) -> Floats:
        """Each tag's degrees of freedom."""
        groups = np.bincount(self._tag, 1 / np.bincount(self._group)[self._group]).round()
        return np.asarray(np.maximum(np.bincount(self._tag) - groups - self._receivers + 1, 0))

    def _dilution(self, count: Ints) -> Floats:
        """For each tag, its pseudoranges' variance over that of plain means: more along a chain."""
        normal, ends = self._normal(np.ones(len(self.link))), np.cumsum(self._receivers)
        spread = [
            np.sum(1 / np.linalg.eigvalsh(normal[start:end, start:end].toarray())[1:])
            for start, end in zip(ends - self._receivers, ends, strict=True)
        ]
        plain = np.bincount(self._owner, 1 / count) * (1 - 1 / self._receivers)
        return np.asarray(spread / plain)

    def _normal(self, weight: Floats) -> sparse.csr_array:
        """The normal matrix of the pseudoranges, with the groups' biases eliminated."""
        root = weight / np.sqrt(total(self._groups, self._group, weight))[self._group]
        shared = sparse.csr_array((root, (self._group, self.link)), (self._groups, self._links))
        own = sparse.diags_array(total(self._links, self.link, weight))
        return sparse.csr_array(own - shared.T @ shared)

    def _solve(self, weight: Floats) -> tuple[Floats, Floats]:
        """The pseudoranges, and the arrivals' residuals."""
        group_weight = total(self._groups, self._group, weight)

        def centred(values: Floats) -> Floats:
            mean = total(self._groups, self._group, weight * values) / group_weight
            return np.asarray(values - mean[self._group])

        # A little damping fixes each tag's common bias.
        damping = sparse.diags_array(1e-12 * total(self._links, self.link, weight))
        moment_m = total(self._links, self.link, weight * centred(self._value_m))
        pseudorange_m = spsolve((self._normal(weight) + damping).tocsc(), moment_m)
        return pseudorange_m, centred(self._value_m - pseudorange_m[self.link])
