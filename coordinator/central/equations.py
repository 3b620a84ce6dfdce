"""The measurement model: one row for each equation, all in metres.

    value = ‖first's position − second's position‖ + linear · state + noise

Only the rows of the kind `PATH` have the first term.

The state has a row for each node: its position, then `LEAD`, `RATE` and `DELAY`. A clock is

    c × (local − reference) = lead + rate × (local − the node's epoch)

which, unlike offset and skew, is exactly linear in the stamps. The epoch lies amid the node's own
stamps, so that offsets of many seconds do not spoil the conditioning. The delay in one more row,
the last, is the antenna delay that all nodes share.
"""

from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np
from scipy import sparse

from node.model.link_errors import OUTLIER_SHARE
from node.model.ranges import distance_and_direction
from node.plan import Plan
from protocol.arrays import Bools, Floats, Ints, Records
from protocol.instants import LIGHT_M_PER_S, M_PER_PS, PS_PER_S
from protocol.records import is_stamped

# Columns of the state
LEAD, RATE, DELAY = -3, -2, -1
POSITION = slice(LEAD)

Term = tuple[Ints, int, Floats | float]  # nodes, a column of the state, and its coefficients


class Kind(IntEnum):
    PATH = 0  # a range, or a packet's flight
    OFFSET = 1
    RATE = 2
    ROBUST_PRIOR = 3  # on a surveyed coordinate or an antenna delay; it gives way if it is wrong
    PRIOR = 4


@dataclass(frozen=True)
class Equations:
    kind: Ints
    first: Ints
    second: Ints
    value_m: Floats
    sigma_m: Floats
    outlier_share: Floats
    linear: sparse.csr_array  # (rows, the size of the state)

    def __len__(self) -> int:
        return len(self.kind)

    @property
    def is_path(self) -> Bools:
        is_path: Bools = self.kind == Kind.PATH
        return is_path

    def paths(self) -> "Equations":
        return self.select(self.is_path)

    def without_paths(self) -> "Equations":
        """What is left is linear: the clocks' relations, and the priors."""
        return self.select(~self.is_path)

    @property
    def directed(self) -> tuple[Ints, Ints]:
        """Every row from its first end, and then from its second: the node, and its peer."""
        return np.r_[self.first, self.second], np.r_[self.second, self.first]

    def select(self, rows: Bools | Ints) -> "Equations":
        return replace(self, **{name: column[rows] for name, column in vars(self).items()})

    def __add__(self, other: "Equations") -> "Equations":
        names = "kind", "first", "second", "value_m", "sigma_m", "outlier_share"
        joined = {name: np.r_[getattr(self, name), getattr(other, name)] for name in names}
        return replace(self, **joined, linear=sparse.vstack([self.linear, other.linear], "csr"))

    def distance_m(self, state: Floats) -> Floats:
        distance_m: Floats = np.linalg.norm(self._apart_m(state), axis=1) * self.is_path
        return distance_m

    def range_m(self, state: Floats) -> Floats:
        """The values less what the clocks and delays explain. Of a path, that is its range."""
        range_m: Floats = self.value_m - self.linear @ state.ravel()
        return range_m

    def residual_m(self, state: Floats) -> Floats:
        return self.range_m(state) - self.distance_m(state)

    def signed(self, z: Floats) -> Floats:
        """A detour makes a path long. Clocks have no such side: both get the short one's tail."""
        return np.where(self.is_path, z, -np.abs(z))

    def jacobian(self, state: Floats) -> sparse.csr_array:
        unit = distance_and_direction(self._apart_m(state)[self.is_path].T)[1].T
        ends = np.c_[self.first, self.second][self.is_path]
        # A path's row has the unit vector at its first end, and minus that at its second.
        columns = ends[:, :, None] * state.shape[1] + np.arange(unit.shape[1])
        starts = np.r_[0, np.cumsum(self.is_path)] * 2 * unit.shape[1]
        entries = np.c_[unit, -unit].ravel(), columns.ravel(), starts
        return sparse.csr_array(entries, self.linear.shape) + self.linear

    def _apart_m(self, state: Floats) -> Floats:
        position_m = np.ascontiguousarray(state[:, POSITION])
        return position_m.take(self.first, axis=0) - position_m.take(self.second, axis=0)


class Model:
    """The unknowns of a network, and the equations that tie them to its measurements."""

    def __init__(self, plan: Plan, rows: Records) -> None:
        self.nodes, self.settings = plan.nodes, plan.settings
        self.stamped = is_stamped(rows)
        count = len(self.nodes)
        self.epoch_s = np.zeros(count)
        if self.stamped:
            ends = np.r_[rows["sender"], rows["receiver"]]
            total_s = np.bincount(ends, np.r_[rows["tx_ps"], rows["rx_ps"]] / PS_PER_S, count)
            self.epoch_s = total_s / np.maximum(np.bincount(ends, minlength=count), 1)
        self.free = np.zeros((count + 1, self.settings.dimensions + 3), bool)
        inexact = ~self.nodes.known | (self.nodes.survey_sigma_m > 0)
        self.free[:-1, POSITION] = inexact & (not self.settings.queued)
        self.free[:-1, LEAD] = ~self.nodes.master & self.stamped
        self.free[:, RATE] = self.free[:, LEAD] & (self.settings.skew_sigma > 0)

    @property
    def unsurveyed(self) -> Bools:
        """The unknowns without the surveyed coordinates, which need no search."""
        free = self.free.copy()
        free[:-1, POSITION] &= ~self.nodes.known
        return free

    def mask(self, column: int | slice) -> Bools:
        """Some columns of the state."""
        mask = np.zeros(self.free.shape, bool)
        mask[:, column] = True
        return mask

    def state_at(self, position_m: Floats) -> Floats:
        state = np.zeros(self.free.shape)
        state[:-1, POSITION] = np.where(self.nodes.known, self.nodes.position_m, position_m)
        return state

    def equations(
        self, kind: Kind, ends: tuple[Ints, Ints], value_m: Floats, sigma_m: Floats, *terms: Term
    ) -> Equations:
        count, width = len(value_m), self.free.shape[1]
        linear = sparse.csr_array((count, self.free.size))
        for node, column, factor in terms:
            entries = np.zeros(count) + factor, node * width + column % width, np.arange(count + 1)
            linear = linear + sparse.csr_array(entries, linear.shape)
        share = np.full(count, OUTLIER_SHARE)
        return Equations(np.full(count, kind), *ends, value_m, sigma_m, share, linear)

    def clock(self, node: Ints, local_s: Floats, sign: Floats | float) -> tuple[Term, Term]:
        """The terms of sign × c × (local − reference), when the node's clock reads `local_s`."""
        return (node, LEAD, sign), (node, RATE, sign * (local_s - self.epoch_s[node]))

    def delays(self, own: Ints, peer: Ints) -> tuple[Term, ...]:
        """The terms by which antenna delays lengthen a path."""
        common = np.full(len(own), len(self.nodes))
        return (own, DELAY, 1.0), (peer, DELAY, 1.0), (common, DELAY, 2.0)

    def raw(self, rows: Records, sigma_m: Floats) -> Equations:
        """One equation for each range or packet."""
        receiver, sender = ends = rows["receiver"].astype(int), rows["sender"].astype(int)
        if not self.stamped:
            return self.equations(Kind.PATH, ends, rows["range_m"].astype(float), sigma_m)
        return self.equations(
            Kind.PATH,
            ends,
            (rows["rx_ps"] - rows["tx_ps"]) * M_PER_PS,
            sigma_m,
            *self.clock(receiver, rows["rx_ps"] / PS_PER_S, 1.0),
            *self.clock(sender, rows["tx_ps"] / PS_PER_S, -1.0),
        )

    def prior(
        self, kind: Kind, mean_m: Floats | float, sigma_m: Floats | float, *terms: Term
    ) -> Equations:
        node = terms[0][0]
        ones = np.ones(len(node))
        return self.equations(kind, (node, node), mean_m * ones, sigma_m * ones, *terms)

    def priors(self) -> Equations:
        """What the settings say of the clocks, and the survey of the anchors."""
        settings, node = self.settings, np.flatnonzero(self.free[:, RATE])
        priors = self.prior(Kind.PRIOR, 0, settings.skew_sigma * LIGHT_M_PER_S, (node, RATE, 1.0))
        if settings.offset_sigma_s:
            node = np.flatnonzero(self.free[:, LEAD])
            at_start = self.clock(node, np.zeros(len(node)), 1.0)
            priors += self.prior(Kind.PRIOR, 0, settings.offset_sigma_s * LIGHT_M_PER_S, *at_start)
        for axis, sigma_m in enumerate(self.nodes.survey_sigma_m.T):
            if len(node := np.flatnonzero(sigma_m)):
                surveyed_m = self.nodes.position_m[node, axis]
                priors += self.prior(Kind.ROBUST_PRIOR, surveyed_m, sigma_m[node], (node, axis, 1))
        return priors

    def offset_and_skew(self, state: Floats) -> tuple[Floats, Floats]:
        lead_s, rate = state[:-1, LEAD] / LIGHT_M_PER_S, state[:-1, RATE] / LIGHT_M_PER_S
        # local = offset + (1 + skew) × reference
        return (lead_s - rate * self.epoch_s) / (1 - rate), rate / (1 - rate)
