"""The nodes' side of the central solver: they only measure, and the coordinator solves."""

from collections.abc import Mapping

from node.estimators.base import Estimator, Mail
from node.settings import Settings
from protocol.arrays import Records
from protocol.records import Layout


class Central(Estimator):
    summary = "Robust sparse least squares on all measurements at once; the reference"
    synchronises = True
    needs_echo = False
    locates_listeners = True

    @classmethod
    def layouts(cls, settings: Settings) -> dict[str, Layout]:
        return {}

    def reset(self) -> None:
        """There is no state."""

    def send(self) -> dict[str, Mail]:
        return {}

    def update(self, inbox: Mapping[str, Mail]) -> None:
        """There are no messages."""

    def estimates(self) -> Records:
        return self.blank()
