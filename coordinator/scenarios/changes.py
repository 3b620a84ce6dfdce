"""The changes that a user makes to a running network: checked, given a period, and kept."""

import threading
from collections.abc import Iterable
from dataclasses import replace
from typing import Self

import numpy as np
from pydantic import ValidationError, model_validator

from coordinator.network import ContinuousNetwork
from coordinator.result import Change, ChangeKind
from coordinator.scenarios.keys import ClockStep, NodeId, Point, Share
from coordinator.validation import Section, cause_of
from node.radio.continuous.changes import with_changes
from protocol import control
from protocol.errors import InputError, RunError
from protocol.instants import PS_PER_S

MAX_CHANGES = 1000  # in one run, as a scenario has at most as many faults
_KEYS: dict[ChangeKind, set[str]] = {
    "off": {"node"},
    "on": {"node"},
    "move": {"node", "to_m"},
    "return": {"node"},
    "clock-step": {"node", "step_s"},
    "loss": {"probability"},
}


class _Request(Section):
    kind: ChangeKind
    node: NodeId | None = None
    to_m: Point | None = None
    step_s: ClockStep | None = None
    probability: Share | None = None

    @model_validator(mode="after")
    def _complete(self) -> Self:
        given = set(self.model_dump(exclude_none=True)) - {"kind"}
        if missing := sorted(_KEYS[self.kind] - given):
            raise ValueError(f"the kind {self.kind} needs `{missing[0]}`")
        if unused := sorted(given - _KEYS[self.kind]):
            raise ValueError(f"the kind {self.kind} takes no `{unused[0]}`")
        return self


class ChangeLog:
    """Any thread may `request`. The rest is for the thread that runs the network."""

    def __init__(self, network: ContinuousNetwork) -> None:
        self.network = network  # with the changes, which leave earlier periods as they were
        self.made: tuple[Change, ...] = ()
        self.message = control.Changes(())  # the same, for node processes
        self._original = network
        self._numbers = {id_: number for number, id_ in enumerate(network.ids)}
        self._requests: list[_Request] = []
        self._lock = threading.Lock()

    def request(self, keys: object) -> None:
        """Raises `InputError` for bad keys, and `RunError` at the limit."""
        request = self._checked(keys)
        with self._lock:
            if len(self.made) + len(self._requests) >= MAX_CHANGES:
                raise RunError(f"this run has had its limit of {MAX_CHANGES:,} changes")
            self._requests.append(request)

    def schedule(self, period: int) -> None:
        """What was requested since the last call begins in this period."""
        with self._lock:
            requests, self._requests = self._requests, []
            if requests:
                period = max(period, self.made[-1].period if self.made else 1)
                time_s = (period - 1) * self._original.medium.period_ps / PS_PER_S
                self._add(Change(period=period, time_s=time_s, **vars(it)) for it in requests)

    def restore(self, changes: list[Change]) -> None:
        """Those of a stored run. Raises `ValueError` for any that is not of this network."""
        for change in changes:
            try:
                self._checked(change.model_dump(exclude={"period", "time_s"}))
            except InputError as error:
                raise ValueError(error) from None
        self._add(changes)

    def _add(self, changes: Iterable[Change]) -> None:
        self.made += tuple(changes)
        self.message = control.Changes(tuple(map(self._on_wire, self.made)))
        medium = with_changes(self._original.medium, self.message.changes)
        self.network = replace(self._original, medium=medium)

    def _checked(self, keys: object) -> _Request:
        if not isinstance(keys, dict):
            raise InputError("a change must be a JSON object")
        try:
            request = _Request.model_validate(keys)
        except ValidationError as error:
            key = "".join(f"{name!s:.40}: " for name in error.errors()[0]["loc"][:1])
            raise InputError(f"{key}{cause_of(error)}") from None
        network = self._original
        if request.node is not None and request.node not in self._numbers:
            raise InputError(f"node: there is no node {request.node!r}")
        if request.to_m and len(request.to_m) != network.settings.dimensions:
            raise InputError(f"to_m: needs {network.settings.dimensions} coordinates")
        if request.kind == "clock-step" and network.nodes.master[self._numbers[request.node or ""]]:
            raise InputError("node: a master's clock is the reference")
        return request

    def _on_wire(self, change: Change) -> control.Change:
        values = [it for it in (change.step_s, change.probability) if it is not None]
        if change.to_m:
            values = np.subtract(change.to_m, self._original.origin_m).tolist()
        number = None if change.node is None else self._numbers[change.node]
        return control.Change(change.period, change.kind, number, tuple(values))
