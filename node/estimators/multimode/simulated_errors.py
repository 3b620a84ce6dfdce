"""A node's real error covariance, from made-up errors that take the steps of its estimate.

Neighbours share most of their errors, which no node can see from variances alone. So each carries
a few error vectors and broadcasts them. They are driven by pseudo-random noise that both ends of a
link draw alike. Their spread is that of the real error, whether or not the network has converged.
"""

from dataclasses import dataclass

import numpy as np

from node.estimators.multimode.algebra import float32
from node.estimators.multimode.gauss_newton import Linearised, Step
from node.estimators.multimode.problem import Problem
from node.estimators.multimode.tuning import TUNING
from protocol.arrays import Floats, Ints


def signs(key: Ints, count: int = 1) -> Floats:
    """(S, count, N) draws of ±1, which depend on the N keys alone: bits of SplitMix64."""
    state = (key.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        state = (state ^ (state >> np.uint64(shift))) * np.uint64(factor)
    octets = state.astype(">u8").view(np.uint8).reshape(-1, 8)
    bits = np.unpackbits(octets, axis=1, count=TUNING.samples * count)
    return (2 * float32(bits.T > 0) - 1).reshape(TUNING.samples, count, len(key))


@dataclass(frozen=True)
class LinkSamples:
    """What E links bring to the simulation."""

    noise: Floats  # (S, E) in sigmas
    peer_errors: Floats  # (S, P, neighbours)
    peer: Ints  # (E,) each link's row in them


class Simulation:
    """One step of n nodes' (S, P, n) errors, at their best modes.

    The step is (2), with the made-up residual (4): r = σ n − uᵀ (e − eⱼ).
    """

    def __init__(
        self, problem: Problem, at: Linearised, errors: Floats, links: LinkSamples
    ) -> None:
        axes, link = problem.dimensions, problem.link[:, 0]
        self._jacobian = jacobian = at.jacobian[:, :, 0]
        self._errors = errors
        self._noise = links.noise.take(link, -1)
        self._peer_errors = peer_errors = links.peer_errors.take(links.peer[link], -1)
        # uᵀ (e − eⱼ): the (S, L, n) errors of the predicted measurements
        self._predicted = np.einsum("pln,spn->sln", jacobian, float32(errors))
        self._predicted -= np.einsum("pln,spln->sln", jacobian[:axes], peer_errors[:, :axes])
        if problem.biased:
            self._predicted += problem.gains[1, :, 0] * peer_errors[:, -1]
        if problem.peer_modes > 1:
            # A neighbour's errors are those of its first mode. In the geometry of its second, they
            # would come back to it larger, and grow without bound. Such a link corrects nothing,
            # so it must add no noise either.
            first_mode = 1 - at.peer_mode[:, 0]
            self._predicted *= first_mode
            self._noise *= first_mode

    @property
    def predicted_variance_m2(self) -> Floats:
        """(L, 1, n): large where a link closes a loop that has not yet been adjusted."""
        squares = np.einsum("sln,sln->ln", self._predicted, self._predicted)
        return np.asarray(squares[:, None] / TUNING.samples)

    def step(self, step: Step, prior_errors: Floats) -> tuple[Floats, Floats]:
        """The errors after the step; and the (P, P, n) covariance of what neighbours caused."""
        inverse_hessian, prior = step.inverse_hessian[:, :, 0], step.prior_information[:, :, 0]
        weight = step.weight[:, 0]
        # ẽ = e − H⁻¹ (Σ w u uᵀ (e − eⱼ) + Λ e)
        gradient = np.einsum("pln,sln->spn", self._jacobian * weight, self._predicted)
        inherited = self._errors - _times(inverse_hessian, gradient + _times(prior, self._errors))
        # e ← ẽ + H⁻¹ (Σ √w u n + Λ × the prior's error)
        noise = np.einsum("pln,sln->spn", self._jacobian * np.sqrt(weight), self._noise)
        errors = inherited + _times(inverse_hessian, noise + _times(prior, prior_errors))
        return errors, np.einsum("sin,sjn->ijn", inherited, inherited) / TUNING.samples

    def shared_variance(self, step: Step, degree: Floats) -> Floats:
        """(n,) of the error that the neighbours have in common, over that of a link."""
        weight = step.weight[:, 0]
        total = np.maximum(weight.sum(axis=0), 1e-30)
        common = np.einsum("ln,spln->spn", weight / total, self._peer_errors)
        common *= self._jacobian.any(axis=1)  # links stamped both ways do not bear on a clock
        return np.asarray((common**2).sum(axis=1).mean(axis=0) * total / degree)


def _times(matrix: Floats, samples: Floats) -> Floats:
    return np.asarray(np.einsum("ijn,sjn->sin", matrix, samples))
