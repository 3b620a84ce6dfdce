"""The motion model: how hard each node accelerates, and whether it moves at all."""

import numpy as np

from node.model.state import Layout
from node.tracking.algebra import squared_mahalanobis, trace
from node.tracking.beliefs import Beliefs
from node.tracking.kalman import Update
from node.tracking.process_noise import ProcessNoise
from node.tracking.tuning import TUNING
from protocol.arrays import Bools, Floats, Ints


class Motion:
    """A node that stands still has no velocity and no process noise, until it starts to lag."""

    def __init__(self, layout: Layout, free: Bools, random: np.random.Generator) -> None:
        """`free` are the (N, D) coordinates that can change."""
        count, axes = free.shape
        self._layout, self._random = layout, random
        self._axis_share = free * np.array([1, 1, TUNING.vertical_share])[:axes]  # of the density
        self._noise = ProcessNoise(count, axes, TUNING.motion_density, TUNING.motion_density_limits)
        self._position_states, self._velocity_states = (
            np.r_[layout.position],
            np.r_[layout.velocity],
        )
        self.still = np.zeros(count, bool)
        self._slow_s = np.zeros(count)  # since it last had a significant speed
        self._silent_s = np.zeros(count)  # since its position was last corrected

    def densities(self, beliefs: Beliefs) -> Floats:
        """(N, D) of the process noise."""
        moving = beliefs.placed & ~self.still
        return np.asarray(self._axis_share * (self._noise.density * moving)[:, None])

    def pass_time(self, beliefs: Beliefs, elapsed_s: float) -> None:
        """The prediction for guesses and for still nodes, which have no velocity."""
        self._slow_s += elapsed_s
        self._silent_s += elapsed_s
        if len(rows := np.flatnonzero(beliefs.guessing)):
            self._zero_velocity(beliefs, rows)
            sigma_m = np.sqrt(self._axis_share[rows, None] * TUNING.guess_walk_m2_per_s * elapsed_s)
            root = sigma_m * np.eye(self._layout.dimensions)
            beliefs.widen(rows, self._position_states, root, self._random)
        if self.still.any():
            # A fading memory lets errors that neighbours share die out. It adds no real error.
            growth = 1 + self.still * min(elapsed_s / TUNING.still_memory_s, 1)
            position = self._layout.position
            beliefs.covariance[:, position, position] *= growth[:, None, None]
            unheard = self.still & (self._silent_s > TUNING.silent_s)
            self._start_moving(beliefs, np.flatnonzero(unheard))

    def start(self, beliefs: Beliefs, rows: Ints, speed_m_per_s: Floats) -> None:
        """New tracks, of about this horizontal speed in an unknown direction."""
        self._zero_velocity(beliefs, rows)
        horizontal = np.arange(self._layout.dimensions) < 2
        axis_m_per_s = np.where(horizontal, speed_m_per_s[:, None], 1).clip(1)
        sigma_m_per_s = TUNING.start_m_per_s * axis_m_per_s[:, None]
        self._start_moving(beliefs, rows, sigma_m_per_s, unnoticed_s=0.0)

    def learn(self, beliefs: Beliefs, update: Update) -> None:
        """After the update has been applied."""
        rows, still = update.rows, self.still[update.rows]
        lag = self._noise.learn(update, self._layout.position, adapts=~still)
        corrected = lag > 0
        self._silent_s[rows[corrected]] = 0
        self._slow_s[rows[self._may_be_moving(beliefs, update)]] = 0
        slow_s = self._slow_s[rows]
        stops = ~still & corrected & (slow_s > TUNING.still_after_s)
        if stops.any():
            # A vague position hides slow motion for longer.
            stops &= (slow_s * TUNING.creeping_m_per_s) ** 2 > trace(update.covariance[:, :2, :2])
            self.still[rows[stops]] = True
            self._zero_velocity(beliefs, rows[stops])
        self._start_moving(beliefs, rows[still & (lag > TUNING.moving_lag)])

    def _may_be_moving(self, beliefs: Beliefs, update: Update) -> Bools:
        rows, velocity = update.rows, self._layout.velocity
        covariance = update.covariance[:, velocity, velocity]
        velocities = [beliefs.mean[rows, None, velocity], beliefs.errors[rows, :, velocity]]
        squares = squared_mahalanobis(covariance, np.concatenate(velocities, axis=1))
        # Nodes that drift together cannot tell, but their simulated errors are then large. One
        # that was wrongly still would drag its neighbours.
        square = np.maximum(squares[:, 0], squares[:, 1:].mean(axis=1) / 1.5)
        vague = trace(covariance) > TUNING.still_sigma_m_per_s**2
        return np.asarray((square > TUNING.significant_speed) | vague)

    def _zero_velocity(self, beliefs: Beliefs, rows: Ints) -> None:
        beliefs.mean[rows, self._layout.velocity] = 0
        beliefs.make_exact(rows, self._velocity_states)

    def _start_moving(
        self,
        beliefs: Beliefs,
        rows: Ints,
        sigma_m_per_s: Floats | float = TUNING.resumed_sigma_m_per_s,
        unnoticed_s: float = TUNING.unnoticed_s,
    ) -> None:
        if not len(rows):
            return
        self.still[rows], self._slow_s[rows] = False, 0
        self._noise.density[rows] = np.maximum(self._noise.density[rows], TUNING.motion_density)
        self._noise.restart(rows)
        # The unknown velocity has already moved the position, for `unnoticed_s`.
        axes = np.sqrt(self._axis_share[rows, None]) * np.eye(self._layout.dimensions)
        velocity_root = axes * sigma_m_per_s
        zeros = np.zeros(velocity_root.shape)
        root = np.block([[unnoticed_s * velocity_root, zeros], [velocity_root, zeros]])
        states = np.r_[self._position_states, self._velocity_states]
        beliefs.widen(rows, states, root, self._random)
