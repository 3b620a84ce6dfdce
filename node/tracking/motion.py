"""Process noise, learnt as the node goes: how hard it accelerates, and whether it moves at all."""

import numpy as np

from node.model.state import Layout
from node.tracking.beliefs import Beliefs
from node.tracking.filter import Update
from node.tracking.tuning import TUNING
from protocol.arrays import Bools, Floats, Ints


class Density:
    """That of a rate's random walk, in m²/s³, for each node.

    A filter that lags keeps correcting one way. The simulated errors show how much of that is to be
    expected if the density is right, whatever the geometry and the neighbours' errors are.
    """

    def __init__(self, shape: tuple[int, int, int], first: float, limits: tuple[float, float]):
        """`shape` is (nodes, samples, axes)."""
        self.value, self._limits = np.full(shape[0], first), limits
        self._lags = np.zeros((shape[0], 1 + shape[1], shape[2]))  # the real one, then simulated

    def restart(self, rows: Ints) -> None:
        self._lags[rows] = 0

    def learn(self, update: Update, axes: slice, adapts: Bools | bool = True) -> Floats:
        """Returns the square of each updated node's lag, over the simulated one."""
        rows, simulated = update.rows, update.error_corrections[:, :, axes]
        corrections = np.concatenate([update.correction[:, None, axes], simulated], axis=1)
        lags = self._lags[rows] = TUNING.lag_fade * self._lags[rows] + corrections
        squares = _squares(update.covariance[:, axes, axes], lags)
        corrected = simulated[:, 0].any(axis=1)
        ratio = (
            squares[:, 0] / (squares[:, 1:].sum(axis=1) / simulated.shape[1] + 1e-300) * corrected
        )
        gradient = (np.minimum(ratio, TUNING.setting_off) - TUNING.lag_target) * (
            corrected & adapts
        )
        value = self.value[rows] * np.exp(TUNING.learning_rate * gradient)
        self.value[rows] = np.minimum(np.maximum(value, self._limits[0]), self._limits[1])
        return np.asarray(ratio)


class Motion:
    """A node that stands still has no velocity and no process noise, until it starts to lag."""

    def __init__(self, layout: Layout, free: Bools, samples: int) -> None:
        """`free` are the (N, D) coordinates that can change."""
        self._layout = layout
        self._axes = free * np.array([1, 1, TUNING.climbing])[: layout.dimensions]
        shape = (len(free), samples, layout.dimensions)
        self._density = Density(shape, TUNING.motion_density, TUNING.motion_densities)
        self._velocity = np.arange(layout.size)[layout.velocity]
        self.still = np.zeros(len(free), bool)
        self._slow_s, self._silent_s = np.zeros((2, len(free)))

    def densities(self, beliefs: Beliefs) -> Floats:
        """(N, D)"""
        moving = (beliefs.modes > 0) & ~self.still
        return np.asarray(self._axes * (self._density.value * moving)[:, None])

    def pass_time(self, beliefs: Beliefs, elapsed_s: float, random: np.random.Generator) -> None:
        self._slow_s += elapsed_s
        self._silent_s += elapsed_s
        if len(rows := np.flatnonzero(beliefs.guessing)):
            beliefs.mean[rows, self._layout.velocity] = 0
            beliefs.forget(rows, self._velocity)
            root = np.sqrt(self._axes[rows, None] * TUNING.wander_m2_per_s * elapsed_s)
            axes = np.arange(self._layout.dimensions)
            beliefs.widen(rows, axes, root * np.eye(len(axes)), random)
        if self.still.any():
            # Forgetting lets errors that neighbours share die out. It adds no real error.
            growth = 1 + self.still * min(elapsed_s / TUNING.still_memory_s, 1)
            position = self._layout.position
            beliefs.covariance[:, position, position] *= growth[:, None, None]
            unheard = self.still & (self._silent_s > TUNING.silent_s)
            self._set_off(beliefs, np.flatnonzero(unheard), random)

    def start(
        self, beliefs: Beliefs, rows: Ints, m_per_s: Floats, random: np.random.Generator
    ) -> None:
        """New tracks, of about this speed in an unknown direction."""
        beliefs.mean[rows, self._layout.velocity] = 0
        beliefs.forget(rows, self._velocity)
        level = np.where(np.arange(self._layout.dimensions) < 2, m_per_s[:, None], 1).clip(1)
        self._set_off(beliefs, rows, random, TUNING.start_m_per_s * level[:, None], 0.0)

    def learn(self, beliefs: Beliefs, update: Update, random: np.random.Generator) -> None:
        """After the update has been applied."""
        rows, velocity = update.rows, self._layout.velocity
        still = self.still[rows]
        lag = self._density.learn(update, self._layout.position, ~still)
        self._silent_s[rows[lag > 0]] = 0
        covariance = update.covariance[:, velocity, velocity]
        speeds = [beliefs.mean[rows, None, velocity], beliefs.errors[rows, :, velocity]]
        squares = _squares(covariance, np.concatenate(speeds, axis=1))
        # A node that is wrongly still drags its neighbours. If they drift together, it cannot tell.
        moves = np.maximum(squares[:, 0], squares[:, 1:].mean(axis=1) / 1.5) > TUNING.moving
        vague = np.einsum("nii->n", covariance) > TUNING.still_m_per_s**2
        self._slow_s[rows[moves | vague]] = 0
        slow_s = self._slow_s[rows]
        stops = ~still & (lag > 0) & (slow_s > TUNING.still_s)
        if stops.any():
            # A vague position hides slow motion for longer.
            position_m2 = np.einsum("nii->n", update.covariance[:, :2, :2])
            stopped = rows[stops & ((slow_s * TUNING.creeping_m_per_s) ** 2 > position_m2)]
            self.still[stopped], beliefs.mean[stopped, velocity] = True, 0
            beliefs.forget(stopped, self._velocity)
        self._set_off(beliefs, rows[still & (lag > TUNING.setting_off)], random)

    def _set_off(
        self,
        beliefs: Beliefs,
        rows: Ints,
        random: np.random.Generator,
        m_per_s: Floats | float = 0.5,
        unnoticed_s: float = 0.3,
    ) -> None:
        if not len(rows):
            return
        self.still[rows], self._slow_s[rows] = False, 0
        self._density.value[rows] = np.maximum(self._density.value[rows], TUNING.motion_density)
        self._density.restart(rows)
        # It has been under way for the few steps that it took to notice.
        free = np.sqrt(self._axes[rows, None]) * np.eye(self._layout.dimensions) * m_per_s
        root = np.block([[unnoticed_s * free, 0 * free], [free, 0 * free]])
        states = np.r_[np.arange(self._layout.dimensions), self._velocity]
        beliefs.widen(rows, states, root, random)


def _squares(covariance: Floats, vectors: Floats) -> Floats:
    """(n, k) squared Mahalanobis lengths, so that a vague axis does not hide a well-known one."""
    if vectors.shape[2] == 1:
        return np.asarray(vectors[..., 0] ** 2 / (covariance[:, 0] + 1e-12))
    precision = np.linalg.inv(covariance + 1e-12 * np.eye(vectors.shape[2]))
    return np.asarray(np.einsum("nki,nki->nk", vectors @ precision, vectors))
