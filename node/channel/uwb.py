"""The UWB ranging models of Wymeersch, Lien and Win (2009), section V: equation (42), Table 2."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from protocol.arrays import Floats

GAUSSIAN = "gaussian"  # the name of plain noise, which is none of these models
WITH_OUTLIERS = "+outliers"  # ends the name of a model that has them
FITTED_M = 20.0  # the paper ranges no farther, so errors stay as they are at this distance
LEAST_VARIANCE_M2 = 1e-4  # the table's last digit; its polynomials go negative in places
# The paper prints no parameters of the outliers, only that they lie far out on both sides.
OUTLIER_M = 5.0
OUTLIER_SIGMA_M = 2.0

Quadratic = tuple[float, float, float]  # α d² + β d + δ


class Mixture(NamedTuple):
    """Gaussian components along the last axis, the main one first."""

    weight: Floats
    mean_m: Floats
    variance_m2: Floats


@dataclass(frozen=True)
class Model:
    """The main component's mean range, variance and weight, as functions of the distance."""

    mean_m: Quadratic
    variance_m2: Quadratic
    weight: Quadratic
    outliers: bool = False  # without them this is (43), which the paper simulates

    def errors(self, distance_m: Floats) -> Mixture:
        """The distribution of a range minus the true distance."""
        d = np.clip(distance_m, 0, FITTED_M)[..., None]
        bias_m = np.polyval(self.mean_m, d) - d
        variance_m2 = np.maximum(np.polyval(self.variance_m2, d), LEAST_VARIANCE_M2)
        if not self.outliers:
            return Mixture(np.ones_like(d), bias_m, variance_m2)
        weight = np.clip(np.polyval(self.weight, d), 0, 1)
        main = np.array([True, False, False])  # then the short outliers, and the long ones
        return Mixture(
            np.where(main, weight, (1 - weight) / 2),
            np.where(main, bias_m, [0, -OUTLIER_M, OUTLIER_M]),
            np.where(main, variance_m2, OUTLIER_SIGMA_M**2),
        )

    def draw_error_m(self, distance_m: Floats, uniform: Floats, normal: Floats) -> Floats:
        """The `uniform` draw picks a component, and the `normal` one the error within it."""
        weight, mean_m, variance_m2 = self.errors(distance_m)
        component = (uniform[:, None] > weight.cumsum(axis=1)[:, :-1]).sum(axis=1)
        chosen = np.arange(len(uniform)), component
        error_m: Floats = mean_m[chosen] + np.sqrt(variance_m2[chosen]) * normal
        return error_m

    def sigma_m(self, distance_m: Floats) -> Floats:
        """The main component's."""
        return np.sqrt(self.errors(distance_m).variance_m2[..., 0])

    @property
    def typical_sigma_m(self) -> float:
        return float(np.sqrt(np.mean(self.sigma_m(np.linspace(0, FITTED_M, 81)) ** 2)))

    def distances(self, range_m: Floats) -> Mixture:
        """The likelihood of a range as a function of the distance: a Gaussian for each component.

        The polynomials hardly bend within one sigma, so they are linearised at the peak.
        """
        grid_m = np.linspace(0, FITTED_M, 401)
        expected_m = np.polyval(self.mean_m, grid_m)
        peak_m = range_m - np.interp(range_m, expected_m, expected_m - grid_m)
        weight, mean_m, variance_m2 = self.errors(peak_m)
        inside = (peak_m > 0) & (peak_m < FITTED_M)
        slope = np.where(inside, 2 * self.mean_m[0] * peak_m + self.mean_m[1], 1.0)
        # N(range; mean(d), σ²) ≈ N(d; peak, σ² / slope²) / slope
        weight[..., 0] /= slope
        variance_m2[..., 0] /= slope**2
        mean_m = range_m[..., None] - mean_m
        if self.outliers:
            weight[..., 1:] = self.errors(mean_m[..., 1:]).weight[..., 1]
        return Mixture(weight, mean_m, variance_m2)


MODELS = {
    "lids-los": Model((-0.0003, 1.0075, -0.0298), (0, 0, 0.0007), (0.0024, -0.0519, 1.0434)),
    "lids-nlos": Model(
        (0.0099, 0.8623, 0.6908), (0.0001, -0.0015, 0.0056), (0.0068, -0.0707, 0.9733)
    ),
    "csail-los": Model((-0.0006, 1.0130, -0.0480), (0, 0, 0.0002), (0.0002, -0.0073, 1.0049)),
    "csail-nlos": Model((-0.0002, 1.0119, -0.0470), (0, 0, 0.0002), (0.0002, -0.0045, 0.9875)),
    "hangar": Model(
        (-0.0005, 1.0120, -0.0204), (-0.0002, 0.0022, -0.0030), (0.0023, -0.0327, 1.0147)
    ),
}


def model(name: str) -> Model:
    return replace(MODELS[name.removesuffix(WITH_OUTLIERS)], outliers=name.endswith(WITH_OUTLIERS))
