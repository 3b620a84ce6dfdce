"""A synchroniser, then a localiser on the ranges that the estimated clocks give."""

from collections.abc import Mapping
from dataclasses import replace
from typing import ClassVar

import numpy as np

from node.estimators.base import Estimator, Mail
from node.estimators.central import Central
from node.links.measured import Links
from node.links.statistics import rank_within
from node.settings import Nodes, Settings
from protocol.arrays import Bools, Floats, Ints, Records
from protocol.errors import InputError
from protocol.frames import FIRST_MESSAGE, MAX_PARTS
from protocol.instants import LIGHT_M_PER_S, PS_PER_S
from protocol.records import LINK, RANGE_FIELDS, Layout

PREFIX = "sync."  # keeps the first stage's kinds of message apart from the second's
FINAL = "final clock"
ONE_DIRECTION = "one_direction"
CLOCK_COLUMNS = ["offset_s", "offset_variance_s2", "skew", "skew_variance"]


def pair_of(first: type[Estimator], second: type[Estimator]) -> type[Estimator]:
    names = f"{first.__name__} and {second.__name__}"
    if issubclass(first, Central):
        raise InputError("central cannot be part of a pair: its nodes never learn their clocks")
    if second.needs_stamps:
        raise InputError(f"{names} cannot be a pair: the second stage must work from ranges")
    keys = [*first.options, *second.options, ONE_DIRECTION]
    if shared := [key for key in keys if keys.count(key) > 1]:
        raise InputError(f"{names} cannot be a pair: the option {shared[0]} would mean two things")

    class Paired(Pair):
        stages = (first, second)
        summary = f"{first.summary}. Then: {second.summary}"
        needs_echo = first.needs_echo or second.needs_echo
        masterless = first.masterless
        newer_parts = (*(PREFIX + name for name in first.newer_parts), *second.newer_parts)
        default_rounds = first.default_rounds + second.default_rounds
        options: ClassVar = {**first.options, **second.options, ONE_DIRECTION: False}

    return Paired


class Pair(Estimator):
    """No node can tell that all clocks have settled, so the first stage takes all its rounds.

    Each node then broadcasts its final clock, beside the second stage's first messages.
    """

    stages: ClassVar[tuple[type[Estimator], type[Estimator]]]
    synchronises = True
    needs_stamps = True

    def __init__(self, nodes: Nodes, links: Links, settings: Settings) -> None:
        first, second = self.stages
        self.first = first(nodes, links, _own(first, settings))
        self.second = second(nodes, _no_ranges(links), _own(second, settings))
        self.first_rounds = first.total_rounds(self.first.settings)
        super().__init__(nodes, links, settings)

    @classmethod
    def layouts(cls, settings: Settings) -> dict[str, Layout]:
        first, second = (stage.layouts(_own(stage, settings)) for stage in cls.stages)
        final = Layout([("offset_s", "<f8")] + [("skew", "<f8")] * (settings.skew_sigma > 0))
        layouts = {PREFIX + name: layout for name, layout in first.items()}
        layouts |= {FINAL: final, **second}
        if len(layouts) > (limit := MAX_PARTS - FIRST_MESSAGE):
            raise InputError(f"a pair may have {limit} kinds of message, not {len(layouts)}")
        return layouts

    @classmethod
    def check_options(cls, settings: Settings) -> None:
        for stage in cls.stages:
            stage.check_options(_own(stage, settings))

    @classmethod
    def total_rounds(cls, settings: Settings) -> int:
        return sum(stage.total_rounds(_own(stage, settings)) for stage in cls.stages)

    def reset(self) -> None:
        self.clocks = self.blank()
        self.final = np.zeros(len(self.nodes), bool)
        self._corrected: tuple[Links, bytes] | None = None  # what the present ranges came from

    def advance(self, elapsed_s: float, travelled_m: Floats) -> None:
        self.first.links, self.second.links = self.links, _no_ranges(self.links)
        for stage in (self.first, self.second):
            stage.advance(elapsed_s, travelled_m)
        self.reset()

    @property
    def locating(self) -> bool:
        return self.round > self.first_rounds

    def send(self) -> dict[str, Mail]:
        self.first.links, self.first.round = self.links, self.round
        if not self.locating:
            return {PREFIX + name: mail for name, mail in self.first.send().items()}
        self.second.round = self.round - self.first_rounds
        fields = self.layouts(self.settings)[FINAL].dtype.names or ()
        clock = {field: np.nan_to_num(self.clocks[field]) for field in fields}
        known = np.isfinite(self.clocks["offset_s"])
        return {FINAL: self.mail(FINAL, known, **clock), **self.second.send()}

    def update(self, inbox: Mapping[str, Mail]) -> None:
        # A node that ended the first stage without a clock, as after a restart, goes on listening.
        if not self.final.all():
            self.first.links = self.links
            kinds = self.first.layouts(self.first.settings)
            self.first.update({name: inbox[PREFIX + name] for name in kinds})
            self.clocks[~self.final] = self.first.estimates()[~self.final]
        if self.round == self.first_rounds:
            self.final = np.isfinite(self.clocks["offset_s"])
        if self.locating:
            self._correct(inbox[FINAL])
            kinds = self.second.layouts(self.second.settings)
            self.second.update({name: inbox[name] for name in kinds})

    def busy(self) -> Bools:
        return self.second.busy() if self.locating else np.ones(len(self.nodes), bool)

    def estimates(self) -> Records:
        estimates = self.second.estimates().copy() if self.locating else self.blank()
        estimates[CLOCK_COLUMNS] = self.clocks[CLOCK_COLUMNS]
        return estimates

    def _correct(self, final: Mail) -> None:
        """Give the second stage new links if a measurement or a clock has changed."""
        links = self.links
        own = np.c_[self.clocks["offset_s"], np.nan_to_num(self.clocks["skew"])][links.node]
        peer = np.zeros_like(own)
        for column, field in enumerate(final.records.dtype.names or ()):
            peer[:, column] = np.where(final.count > 0, final[field][:, 0], np.nan)
        clocks = own.tobytes() + peer.tobytes()
        if self._corrected and self._corrected[0] is links and self._corrected[1] == clocks:
            return
        self._corrected = links, clocks
        hears = tells = np.full(len(links), not self.settings.queued)  # a queue's delay is no range
        if self.settings.options[ONE_DIRECTION]:
            from_lower = links.peer < self.nodes.number[links.node]
            hears, tells = hears & from_lower, tells & ~from_lower
        heard, told = _ranges(links.heard, hears, peer, own), _ranges(links.told, tells, own, peer)
        self.second.links = replace(links, heard=heard, told=told)


def _own(stage: type[Estimator], settings: Settings) -> Settings:
    options = {key: settings.options.get(key, value) for key, value in stage.options.items()}
    return replace(settings, options=options)


def _no_ranges(links: Links) -> Links:
    none = np.zeros(0, [LINK, *RANGE_FIELDS])
    return replace(links, heard=none, told=none)


def _ranges(packets: Records, wanted: Bools, sender: Floats, receiver: Floats) -> Records:
    """A range for each packet whose two clocks, (E, 2) of offset and skew, are known."""
    link, tx_ps, rx_ps = (packets[name].astype(np.int64) for name in ("link", "tx_ps", "rx_ps"))
    rows = np.zeros(len(packets), [LINK, *RANGE_FIELDS])
    rows["link"], rows["serial"] = link, rank_within(link)
    with np.errstate(all="ignore"):  # what is not finite is dropped below
        # Paper (4), solved for the distance
        errors_s = _error_s(rx_ps, receiver[link]) - _error_s(tx_ps, sender[link])
        rows["range_m"] = ((rx_ps - tx_ps) / PS_PER_S - errors_s) * LIGHT_M_PER_S
    return rows.compress(wanted[link] & np.isfinite(rows["range_m"]))


def _error_s(stamp_ps: Ints, clock: Floats) -> Floats:
    """Local minus reference time when the clock showed `stamp_ps`."""
    offset_s, skew = clock.T
    error_s: Floats = offset_s + skew / (1 + skew) * (stamp_ps / PS_PER_S - offset_s)
    return error_s
