"""Each equation's sigma and share of outliers, learnt from the residuals by the shared model."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from coordinator.central.descent import robust, weigh, whitened
from coordinator.central.equations import Equations, Kind
from coordinator.central.inverse import factorise
from node.links.measured import Links
from node.model.link_errors import (
    MOST_OUTLIER_SHARE,
    LinkErrors,
    guessed_variance_m2,
    link_variance_m2,
    weights,
)
from protocol.arrays import Bools, Floats, Ints

MEASURED = Kind.PATH, Kind.OFFSET, Kind.RATE  # each is learnt apart
LEARNING_STEPS = 4  # for each fit


class Noise:
    """The equations that it is given begin with the `observed` ones, whose links are `link`."""

    def __init__(self, links: Links, observed: Equations, link: Ints) -> None:
        self._links, self._link, self._noise_m2 = links, link, observed.sigma_m**2

    def widened(self, equations: Equations, state: Floats) -> Equations:
        """Wide enough for most residuals of a rough state. Learning then narrows it."""
        sigma_m, size_m = equations.sigma_m.copy(), np.abs(equations.residual_m(state))
        for kind in np.intersect1d(equations.kind, MEASURED):
            rows = equations.kind == kind
            sigma_m[rows] = np.maximum(sigma_m[rows], np.quantile(size_m[rows], 0.75))
        return replace(equations, sigma_m=sigma_m)

    def guessed(self, equations: Equations, state: Floats) -> Equations:
        """The other explanation of wide residuals: the usual sigma, and many blocked paths."""
        sigma_m, share = equations.sigma_m.copy(), equations.outlier_share.copy()
        rows = np.flatnonzero(equations.is_path)
        guess_m2 = self._guess_m2(Kind.PATH, rows, equations.distance_m(state))
        sigma_m[rows] = np.sqrt(self._variance_m2(Kind.PATH, rows, guess_m2))
        share[rows] = MOST_OUTLIER_SHARE / 2
        return replace(equations, sigma_m=sigma_m, outlier_share=share)

    def learnt(self, equations: Equations, state: Floats, free: Bools) -> Equations:
        sigma_m, share = equations.sigma_m.copy(), equations.outlier_share.copy()
        signed_m = equations.signed(equations.residual_m(state))
        # Each unknown counts against the rows by their share of its information.
        information = whitened(equations, state, free, np.ones(len(equations))).power(2)
        leverage = information @ (1 / (information.sum(axis=0) + 1e-300))
        distance_m = equations.distance_m(state)
        for kind in np.intersect1d(equations.kind, MEASURED):
            rows = np.flatnonzero(equations.kind == kind)
            residual_m, unknowns = signed_m[rows], leverage[rows].sum()
            guess_m2 = self._guess_m2(kind, rows, distance_m)
            for _ in range(LEARNING_STEPS):
                outlier = weights(residual_m / sigma_m[rows], share[rows])[1]
                errors = LinkErrors.learn(residual_m, sigma_m[rows] ** 2, outlier, unknowns, np.sum)
                usual_m2, share[rows] = errors.with_prior(guess_m2)
                sigma_m[rows] = np.sqrt(self._variance_m2(kind, rows, usual_m2))
        return replace(equations, sigma_m=sigma_m, outlier_share=share)

    def _guess_m2(self, kind: Kind, rows: Ints, distance_m: Floats) -> float:
        link, length_m = self._link[rows], float(np.median(distance_m[rows]))
        if kind == Kind.PATH:
            return float(np.median(guessed_variance_m2(self._links, length_m)[link]))
        return float(np.median(self._noise_m2[rows] * self._links.fit.assumed[link]))

    def _variance_m2(self, kind: Kind, rows: Ints, usual_m2: Floats | float) -> Floats:
        link, noise_m2 = self._link[rows], np.zeros(len(self._links))
        noise_m2[link] = self._noise_m2[rows]
        if kind == Kind.PATH:
            return link_variance_m2(self._links, noise_m2, usual_m2)[link]
        # A path's offset is the same both ways, so `link_sigma_m` says nothing of the clocks.
        known_m2: Floats = noise_m2 * (self._links.fit.assumed == 0)
        return np.maximum(known_m2[link], usual_m2)


def outliers(equations: Equations, state: Floats) -> Bools:
    """The measurements that are more likely outliers than not."""
    z = equations.signed(equations.residual_m(state)) / equations.sigma_m
    return weights(z, equations.outlier_share)[1] > 0.5


def information_root(equations: Equations, state: Floats, free: Bools) -> sparse.csr_array:
    """The whitened Jacobian J, for which JᵀJ is the inverse of the state's covariance.

    The weights alone would claim to know which paths are outliers. So they are scaled to the
    loss's mean second derivative, which is less by what is not known of that.
    """
    z, _, weight = weigh(equations, state)
    # loss′(z) = z × weight, so its central difference over one sigma is the second derivative.
    above, below = (at * robust(equations, at)[1] for at in (z + 0.5, z - 0.5))
    if (paths := equations.is_path).any():
        weight[paths] *= np.clip((above - below)[paths].sum() / weight[paths].sum(), 0.25, 1)
    return whitened(equations, state, free, weight)


def evidence_cost(equations: Equations, state: Floats, free: Bools) -> float:
    """−2 ln of the noise's likelihood with the state integrated out, by Laplace's method."""
    jacobian = information_root(equations, state, free)
    log_determinant = np.log(np.abs(factorise(jacobian.T @ jacobian).U.diagonal())).sum()
    cost = weigh(equations, state).cost + 2 * np.log(equations.sigma_m)
    return float(cost.sum() + log_determinant)
