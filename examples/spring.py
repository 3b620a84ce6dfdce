"""Your own estimator, in one file. Each agent settles where its ranges, as springs, pull it.

syncloc run small --algorithm examples/spring.py
"""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from syncloc.estimator import Estimator, Layout, Mail, Settings, Status


class Spring(Estimator):
    summary = "Move to the mean of the places that the neighbours' ranges point at"
    default_rounds = 60

    @classmethod
    def layouts(cls, settings: Settings) -> dict[str, Layout]:
        return {"place": Layout([("position_m", "<f4", (settings.dimensions,))])}

    def reset(self) -> None:
        # Arrays have a row for each node of the batch: one in a process, all in a simulation.
        start_m = np.array(self.settings.prior_mean_m)
        self.position_m = np.where(self.nodes.known, self.nodes.position_m, start_m)
        self.placed = self.nodes.anchor

    def send(self) -> dict[str, Mail]:
        return {"place": self.mail("place", self.placed, position_m=self.position_m)}

    def update(self, inbox: Mapping[str, Mail]) -> None:
        # The inbox and the links have a row for each link.
        links, heard = self.links, inbox["place"]
        usable = (heard.count > 0) & np.isfinite(links.fit.range_variance_m2)
        peer_m = heard["position_m"][:, 0]
        apart_m = self.position_m[links.node] - peer_m
        along = apart_m / np.maximum(np.linalg.norm(apart_m, axis=1, keepdims=True), 1e-9)
        pull_m = links.total(usable[:, None] * (peer_m + links.fit.range_m[:, None] * along))
        springs = links.total(usable.astype(float))
        moves = ~self.nodes.anchor & (springs > 0)
        free = moves[:, None] & ~self.nodes.known
        self.position_m[free] = (pull_m / np.maximum(springs, 1)[:, None])[free]
        self.placed = self.placed | moves

    def estimates(self) -> NDArray[np.void]:
        estimates = self.blank()
        estimates["position_m"][self.placed] = self.position_m[self.placed]
        estimates["status"][self.placed] = Status.LOCATED
        return estimates
