"""The nodes heard so far, in order of appearance, and what the survey says of them."""

import numpy as np

from coordinator.network import centre_of
from node.settings import Nodes, Settings
from protocol.arrays import Bools, Floats
from protocol.instants import PPM
from syncloc.inputs.ids import match_ids
from syncloc.inputs.notes import Notes
from syncloc.inputs.recordings.options import CRYSTAL_SKEW_PPM, Options
from syncloc.inputs.recordings.places import Survey
from syncloc.inputs.recordings.reader import Reader
from syncloc.inputs.replay.priors import site_sigma_m

LEAST_PRIOR_SIGMA_M = 30.0
REFERENCE_WAIT_S = 1.0  # for the clock that should be the reference


class NodeTable:
    def __init__(self, survey: Survey | None, reader: Reader, options: Options) -> None:
        self.survey, self._options, self._notes = survey, options, reader.notes
        self._reported = reader.anchors  # by a device, for those that are not in the survey
        self._one_way = reader.kind in ("packets", "differences")
        axes = 3 if self._reported else 2
        if survey:
            axes = survey.position_m.shape[1]
        self.dimensions = axes
        # The tracker's coordinates are relative to this.
        self.origin_m = centre_of(survey.position_m) if survey else np.zeros(axes)
        self.ids: list[str] = []
        self.ranks: list[int] = []  # in the nodes file; unlisted nodes come after those
        self.nodes = Nodes(
            np.arange(0), np.zeros((0, axes)), np.zeros(0, bool), np.zeros((0, axes))
        )
        self._listed = {id_: at for at, id_ in enumerate(survey.ids if survey else ())}
        self.unheard = dict(self._listed)
        self.middle_m: list[float] = self.origin_m.tolist()  # of the anchors that were heard

    def add(self, ids: list[str]) -> bool:
        """Returns False if they show that an earlier id was mistaken for a listed one."""
        self.ids += ids
        listed, ranks_before = self.listed_as(Notes()), self.ranks
        heard = set(listed.values())
        self.unheard = {id_: at for id_, at in self._listed.items() if id_ not in heard}
        unlisted = len(self._listed)
        self.ranks = [self._listed.get(listed[it], unlisted + at) for at, it in enumerate(self.ids)]
        unchanged = self.ranks[: len(ranks_before)] == ranks_before
        position_m, master, sigma_m = self._surveyed()
        if unchanged:  # the tracker keeps a node's first place, even if a device reports another
            position_m[: len(ranks_before)] = self.nodes.position_m
        self.nodes = Nodes(np.arange(len(self.ids)), position_m, master, sigma_m)
        self.middle_m = (self.origin_m + self.settings().prior_mean_m).tolist()
        return unchanged

    def _surveyed(self) -> tuple[Floats, Bools, Floats]:
        """Each node's place from the origin, whether it is a master, and its place's sigma."""
        survey, position_m = self.survey, np.full((len(self.ids), self.dimensions), np.nan)
        master, sigma_m = np.zeros(len(self.ids), bool), np.zeros(position_m.shape)
        for at, (id_, rank) in enumerate(zip(self.ids, self.ranks, strict=True)):
            if survey and rank < len(self._listed):
                position_m[at], sigma_m[at] = survey.position_m[rank], survey.sigma_m[rank]
                master[at] = survey.master[rank]
            elif id_ in self._reported:
                position_m[at] = self._reported[id_][: self.dimensions]
        return position_m - self.origin_m, master, sigma_m

    def listed_as(self, notes: Notes) -> dict[str, str]:
        """Each id in the spelling of the nodes file. Where case tells nodes apart, it counts."""
        listed = {id_: id_ for id_ in self.ids}
        if self.survey and len({id_.casefold() for id_ in self.ids}) == len(self.ids):
            spelling = match_ids(self._listed, self.ids, self.survey.name, notes)
            listed |= {measured: id_ for id_, measured in spelling.items()}
        return listed

    def settings(self) -> Settings:
        """An agent that has not been found is taken to be near the anchors."""
        options, anchor, area_m = self._options, self.nodes.anchor, None
        anchors_m = self.nodes.position_m[anchor] if anchor.any() else -self.origin_m[None]
        mean_m, sigma_m = anchors_m.mean(axis=0), float(np.ptp(anchors_m, axis=0).max())
        if options.area:
            corners_m = np.reshape(options.area, (2, 2)) - self.origin_m[:2]
            mean_m[:2], area_m = corners_m.mean(axis=0), tuple(corners_m.ravel().tolist())
        skew_ppm = CRYSTAL_SKEW_PPM if options.skew_sigma is None else options.skew_sigma
        return Settings(
            self.dimensions,
            tuple(mean_m.tolist()),
            max(sigma_m, LEAST_PRIOR_SIGMA_M),
            sigma_m=options.sigma,
            biased_links=True,
            area_m=area_m,
            offset_sigma_s=options.offset_sigma,
            skew_sigma=skew_ppm * PPM,
            calibrate=options.calibrate,
            seed=options.seed,
            site_sigma_m=site_sigma_m(self.nodes.position_m) if self._one_way else None,
        )

    def choose_reference(self, now_s: float) -> int | None:
        """With no master marked, it is the first anchor, or the next if that stays silent."""
        survey = self.survey
        best = int(np.lexsort(np.array([self.ranks, ~self.nodes.anchor]))[0])
        if not survey:
            return best
        marked = survey.master.any()
        wanted = np.flatnonzero(survey.master if marked else ~np.isnan(survey.position_m[:, 0]))
        if not len(wanted) or self.ranks[best] == wanted[0]:
            return best
        if marked or now_s < REFERENCE_WAIT_S:
            return None
        self._notes.warn(
            f"{survey.ids[wanted[0]]} was silent at first, so the clock of {self.ids[best]} is "
            "the reference; a column master in the nodes file chooses another"
        )
        return best
