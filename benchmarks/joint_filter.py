"""One extended Kalman filter of all moving nodes: the reference for filters that each know one."""

import numpy as np

from protocol.arrays import Bools, Floats, Ints


class JointFilter:
    """It starts at the truth, and knows the noise. The state is all positions, then velocities."""

    def __init__(self, start_m: Floats, anchor: Bools, density: float, sigma_m: float) -> None:
        self._fixed_m, self._anchor = start_m, anchor
        self._density, self._variance_m2 = density, sigma_m**2
        self._size = start_m[~anchor].size
        self._mean = np.concatenate([start_m[~anchor].ravel(), np.zeros(self._size)])
        self._covariance = np.diag(np.repeat([sigma_m**2, 1.0], self._size))

    @property
    def position_m(self) -> Floats:
        return self._per_node(self._mean[: self._size], self._fixed_m)

    def predict(self, time_s: float) -> None:
        # x ← F x,  P ← F P Fᵀ + Q
        each = np.eye(self._size)
        transition = np.kron([[1, time_s], [0, 1]], each)
        noise = np.kron([[time_s**3 / 3, time_s**2 / 2], [time_s**2 / 2, time_s]], each)
        self._mean = transition @ self._mean
        self._covariance = transition @ self._covariance @ transition.T + self._density * noise

    def update(self, first: Ints, second: Ints, range_m: Floats, after_s: Floats) -> None:
        """Each range was taken `after_s` later than the filter's instant."""
        velocity = self._per_node(self._mean[self._size :], 0 * self._fixed_m)
        apart_m = self.position_m[first] - self.position_m[second]
        apart_m += (velocity[first] - velocity[second]) * after_s[:, None]
        distance_m = np.linalg.norm(apart_m, axis=1)
        by_node, link = np.zeros((len(first), *self._fixed_m.shape)), np.arange(len(first))
        by_node[link, first] = apart_m / distance_m[:, None]
        by_node[link, second] = -by_node[link, first]
        jacobian = by_node[:, ~self._anchor].reshape(len(first), self._size)
        jacobian = np.hstack([jacobian, jacobian * after_s[:, None]])
        # P ← (P⁻¹ + Hᵀ R⁻¹ H)⁻¹,  x ← x + P Hᵀ R⁻¹ (z − h(x))
        information = np.linalg.inv(self._covariance) + jacobian.T @ jacobian / self._variance_m2
        self._covariance = np.linalg.inv((information + information.T) / 2)
        self._mean += self._covariance @ (jacobian.T @ (range_m - distance_m)) / self._variance_m2

    def _per_node(self, of_agents: Floats, of_anchors: Floats) -> Floats:
        values = of_anchors.copy()
        values[~self._anchor] = of_agents.reshape(-1, values.shape[1])
        return values
