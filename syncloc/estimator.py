"""What an estimator of your own is written with. `docs/guides/own-estimator.md` describes it."""

from node.estimates import Status
from node.estimators.base import Estimator, Mail
from node.settings import Settings
from protocol.records import Layout

__all__ = ["Estimator", "Layout", "Mail", "Settings", "Status"]
