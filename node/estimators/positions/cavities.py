"""What `clbp` and `jce` share: each neighbour is sent the belief without its own message."""

from collections.abc import Mapping

import numpy as np

from node.estimators.base import Estimator, Mail
from node.estimators.positions.axes import Beliefs, Gaussians
from protocol.arrays import Bools
from protocol.records import Layout


class CavityPassing(Estimator):
    default_rounds = 200

    @staticmethod
    def cavity_layouts(axes: int) -> dict[str, Layout]:
        fields = [("mean_m", "<f4", (axes,)), ("variance_m2", "<f4", (axes,))]
        return {"cavity": Layout(fields, per_neighbour=True)}

    def start_from(self, prior: Gaussians) -> None:
        self.beliefs = Beliefs(prior, self.links)
        self._listens = np.ones(len(self.links), bool)
        nothing = np.zeros_like(self.beliefs.cavity.mean)
        self.to_peer = Gaussians(nothing, nothing + np.inf)  # each factor's last message to it

    def offer(self, measured: Bools) -> dict[str, Mail]:
        mean_m, variance_m2 = self.beliefs.cavity
        wanted = self._listens & measured
        return {"cavity": self.mail("cavity", wanted, mean_m=mean_m, variance_m2=variance_m2)}

    def hear(self, inbox: Mapping[str, Mail]) -> tuple[Gaussians, Bools]:
        """Each link's last message, and whether there is one."""
        mail = inbox["cavity"]
        peer = Gaussians(mail["mean_m"][:, 0], abs(mail["variance_m2"][:, 0]))
        self._listens = (mail.count == 0) | peer.variance.any(axis=1)  # else it knows all
        return peer, mail.count > 0
