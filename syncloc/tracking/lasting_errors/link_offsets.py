"""The part of each range's error that lasts for seconds: how large it is, and what it adds."""

import math

import numpy as np

from node.model.link_errors import LINK_SIGMA_M
from protocol.arrays import Floats
from syncloc.tracking.lasting_errors.sensitivity import DELAY, LINK_SAMPLES, LINKS

MEMORY = 1000  # pairs of residuals
PRIOR_PAIRS = 50  # over which the first guess fades
ABSORBED = 3.0  # the offsets' variance over what residuals show, since a track absorbs most of it
# An antenna's delay changes with its bearing, alike on all its links. Among its anchors that
# hardly moves a tag, and outside them no residual shows it. So it is assumed in proportion to
# the links' offsets, up to a limit.
DELAY_PER_OFFSET, MOST_DELAY_M = 5.0, 0.15


class LinkOffsets:
    def __init__(self, stated_m: float | None) -> None:
        self._stated_m = stated_m
        self._pairs, self._product_m2, self._square_m4 = 0, 0.0, 0.0

    def learn(self, product_m2: Floats) -> None:
        """From the products of links' successive residuals, in which noise cancels."""
        if len(product_m2):
            self._pairs += len(product_m2)
            share = min(len(product_m2) / min(self._pairs, MEMORY), 1.0)
            self._product_m2 += share * (float(product_m2.mean()) - self._product_m2)
            self._square_m4 += share * (float(np.mean(product_m2**2)) - self._square_m4)

    @property
    def sigma_m(self) -> float:
        if self._stated_m is not None:
            return self._stated_m
        standard_error_m2 = math.sqrt(self._square_m4 / min(self._pairs + 1, MEMORY))
        guess_m2 = LINK_SIGMA_M**2 * math.exp(-self._pairs / PRIOR_PAIRS)
        return math.sqrt(ABSORBED * max(self._product_m2 - standard_error_m2, 0.0) + guess_m2)

    def covariance_m2(self, columns: Floats) -> Floats:
        """(n, D, D) from the positions' (n, columns, D) `Sensitivity`."""
        sigma_m, scale_m = self.sigma_m, np.zeros((columns.shape[1], 1))
        scale_m[LINKS] = sigma_m / LINK_SAMPLES**0.5
        if self._stated_m is None:
            scale_m[DELAY] = min(DELAY_PER_OFFSET * sigma_m, MOST_DELAY_M)
        errors_m = columns * scale_m
        return np.asarray(errors_m.swapaxes(1, 2) @ errors_m)
