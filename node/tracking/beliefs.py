"""What each node of a batch believes about itself. Neighbours get the same, from its beacon."""

from dataclasses import dataclass, fields

import numpy as np

from node.model.state import Layout
from node.tracking.tuning import TUNING
from protocol.arrays import Bools, Floats, Ints

NO_CLOCK = 2**16 - 1  # in place of a count of hops


@dataclass
class Beliefs:
    """N nodes with a state of size S, each at an instant of its own."""

    mean: Floats  # (N, S)
    covariance: Floats  # (N, S, S) the filter's own, blind to errors that neighbours share
    errors: Floats  # (N, K, S) simulated errors of the mean, which include those
    modes: Ints  # (N,) 1 if located, 2 if ambiguous; with 0 the position is at most a guess
    alternative_m: Floats  # (N, D) the other place of an ambiguous node
    at_ps: Ints  # (N,) the instant, on the node's own clock
    origin_ps: Ints  # (N,) see `node.model.state`
    hops: Ints  # (N,) from a master, or NO_CLOCK

    @classmethod
    def blank(cls, layout: Layout, count: int) -> "Beliefs":
        return cls(
            mean=np.zeros((count, layout.size)),
            covariance=np.zeros((count, layout.size, layout.size)),
            errors=np.zeros((count, TUNING.samples, layout.size)),
            modes=np.zeros(count, np.int64),
            alternative_m=np.zeros((count, layout.dimensions)),
            at_ps=np.zeros(count, np.int64),
            origin_ps=np.zeros(count, np.int64),
            hops=np.full(count, NO_CLOCK),
        )

    def copy_of(self, row: int) -> "Beliefs":
        return Beliefs(*(getattr(self, it.name)[[row]] for it in fields(self)))

    @property
    def placed(self) -> Bools:
        """The anchors, and the nodes that have a track: they are located or ambiguous."""
        return self.modes > 0

    @property
    def located(self) -> Bools:
        return np.asarray(self.modes == 1)

    @property
    def ambiguous(self) -> Bools:
        return self.modes > 1

    @property
    def guessing(self) -> Bools:
        """The nodes that have a position, though no track."""
        return np.asarray((self.modes == 0) & (self.covariance[:, 0, 0] > 0))

    @property
    def fixed(self) -> Bools:
        """The nodes whose position is not being estimated, such as anchors."""
        return np.asarray(self.covariance[:, 0, 0] == 0)

    @property
    def has_clock(self) -> Bools:
        return self.hops < NO_CLOCK

    def error_covariance(self, rows: Ints | slice = slice(None)) -> Floats:
        """(N, S, S) of the real error, as the simulated ones show it."""
        errors = self.errors[rows]
        simulated = errors.swapaxes(1, 2) @ errors / TUNING.samples
        return np.asarray(simulated + TUNING.own_share * self.covariance[rows])

    def make_exact(self, rows: Ints, states: Ints) -> None:
        """Make these parts of the state exactly known, and tied to no other."""
        rows = rows[:, None]
        self.covariance[rows, states] = 0
        self.covariance[rows, :, states] = 0
        self.errors[rows, :, states] = 0

    def widen(self, rows: Ints, states: Ints, root: Floats, random: np.random.Generator) -> None:
        """Add the covariance `root` × `root`ᵀ, (n, s, s), to these parts of the state."""
        block = np.ix_(rows, states, states)
        self.covariance[block] += root @ root.swapaxes(1, 2)
        draws = random.standard_normal((len(rows), len(states), TUNING.samples))
        self.errors[rows[:, None], :, states] += root @ draws
