"""The nodes that have been heard so far, and what is kept about each beside the filter."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from coordinator.result import NodeStatus
from node.settings import Settings
from protocol.arrays import Floats
from syncloc.inputs.recordings.devices import Point
from syncloc.inputs.recordings.options import Options
from syncloc.inputs.recordings.places import Survey
from syncloc.inputs.recordings.roster import match_ids
from syncloc.inputs.tables.notes import Notes
from syncloc.tracking.belief import Belief
from syncloc.tracking.links import Link

MAX_TRACKED_NODES = 2_000
MAX_TRACKED_LINKS = 200_000
LEAST_PRIOR_SIGMA_M = 30.0


@dataclass(eq=False, slots=True)
class Node:
    id: str
    rank: int  # in the nodes file
    surveyed_m: Floats  # NaN where unknown
    master: bool
    anchor: bool
    climbs: bool  # its height is unknown
    status: NodeStatus
    links: list[Link] = field(default_factory=list)
    heard_s: float = 0.0
    guess: tuple[Floats, Floats] | None = None  # mean and covariance, while the filter has none
    mirror: tuple[Floats, Floats] | None = None  # a point and normal: the other mode is its image
    review_s: float = 0.0  # when it next searches
    unsettled: int = 0  # reviews in a row that left it not located
    strays: int = 0  # searches in a row that found it elsewhere
    misfit: float = 0.0  # the share of its latest measurements that were outlying
    origin_ps: int | None = None  # its clock's offset is this plus the filter's; None: unknown
    strikes: int = 0  # packets in a row that its clock missed widely
    steps: int = 0  # of its clock

    @property
    def placed(self) -> bool:
        return self.status in ("located", "ambiguous")


class Fleet:
    def __init__(
        self,
        survey: Survey | None,
        reported: Mapping[str, Point],
        stamped: bool,
        options: Options,
        notes: Notes,
    ) -> None:
        """`reported` are the places that a device tells, for anchors that are not in the survey."""
        self.survey, self._reported, self._notes = survey, reported, notes
        self.dimensions = survey.position_m.shape[1] if survey else 3 if reported else 2
        self.stamped = stamped
        self.belief = Belief(self.dimensions, stamped, options.calibrate)
        self.nodes: list[Node] = []
        self.numbers: dict[str, int] = {}
        self.links: dict[tuple[int, int], Link] = {}
        self._ranks = {id_: at for at, id_ in enumerate(survey.ids if survey else ())}
        self.unheard = dict(self._ranks)
        self.area_m = tuple(options.area) if options.area else None

    def link(self, sender: str, receiver: str) -> tuple[Link, int, int] | None:
        """None beyond the limits."""
        first, second = self._number(sender), self._number(receiver)
        if first is None or second is None:
            return None
        ends = (first, second) if first < second else (second, first)
        if (link := self.links.get(ends)) is None:
            if len(self.links) >= MAX_TRACKED_LINKS:
                return None
            link = self.links[ends] = Link(ends)
            for end in ends:
                self.nodes[end].links.append(link)
        return link, first, second

    def settings(self) -> Settings:
        """What is assumed of an agent that has not been found: it is near the anchors."""
        places = [node.surveyed_m for node in self.nodes if node.anchor]
        anchors_m = np.array(places or [np.zeros(self.dimensions)])
        mean_m, sigma_m = anchors_m.mean(axis=0), float(np.ptp(anchors_m, axis=0).max())
        if self.area_m:
            mean_m[:2] = np.reshape(self.area_m, (2, 2)).mean(axis=0)
        sigma_m = max(sigma_m, LEAST_PRIOR_SIGMA_M)
        return Settings(self.dimensions, tuple(mean_m), sigma_m, area_m=self.area_m)

    def _number(self, id_: str) -> int | None:
        if id_ not in self.numbers and len(self.nodes) < MAX_TRACKED_NODES:
            self._add(id_)
        return self.numbers.get(id_)

    def _add(self, id_: str) -> None:
        survey, listed, rank = self.survey, id_, len(self._ranks) + len(self.nodes)
        place_m, master = np.full(self.dimensions, np.nan), False
        if survey and id_ not in self._ranks:
            listed = next(iter(match_ids(self.unheard, [id_], survey.name, self._notes)), id_)
        # A misspelling that came first has had this row too, but cannot take it away.
        if survey and listed in self._ranks:
            rank = self._ranks[listed]
            self.unheard.pop(listed, None)
            place_m, master = survey.position_m[rank], bool(survey.master[rank])
        elif id_ in self._reported:
            place_m = np.array(self._reported[id_][: self.dimensions])
        anchor = not np.isnan(place_m[0])
        self.numbers[id_] = len(self.nodes)
        status: NodeStatus = "located" if anchor else "unlocated"
        climbs = bool(np.isnan(place_m[2:]).any())
        self.nodes.append(Node(id_, rank, place_m, master, anchor, climbs, status))
        self.belief.add()
        self.belief.mean[-1, self.belief.place] = np.nan_to_num(place_m)
