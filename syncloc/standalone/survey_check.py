"""Whether a peer counts its coordinates as we do, as the anchors in its frames show."""

import math
import random
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from protocol.peer_frames import MAX_ANCHORS, Belief, digest
from syncloc.tracking.node_table import NodeTable

TOLERANCE_M = 0.05
UNCHECKED_FRAMES = 50  # without an anchor in common, after which the user is told


@dataclass
class _Verdict:
    session: bytes
    agrees: bool | None = None
    frames: int = 0


class SurveyCheck:
    def __init__(self, node_table: NodeTable, hint: Callable[[str], None]) -> None:
        self._node_table, self._hint = node_table, hint
        self._anchors: dict[bytes, tuple[str, list[float]]] = {}  # by their ids' digests
        self._verdicts: dict[str, _Verdict] = {}
        self._nodes_seen = 0
        if survey := node_table.survey:
            for id_, place_m in zip(survey.ids, survey.position_m.tolist(), strict=True):
                self._add_anchor(id_, place_m)

    def sample(self) -> dict[bytes, list[float]]:
        """Drawn at random, so that a peer which reads only some frames still sees them all."""
        node_table = self._node_table
        for at in range(self._nodes_seen, len(node_table.ids)):  # a device may have reported them
            self._add_anchor(
                node_table.ids[at], (node_table.nodes.position_m[at] + node_table.origin_m).tolist()
            )
        self._nodes_seen = len(node_table.ids)
        keys = random.sample(list(self._anchors), min(len(self._anchors), MAX_ANCHORS))
        return {key: self._anchors[key][1] for key in keys}

    def allows(self, peer: str, session: bytes, belief: Belief) -> bool:
        """A peer that has contradicted us once is refused until it restarts."""
        if peer not in self._verdicts or self._verdicts[peer].session != session:
            self._verdicts[peer] = _Verdict(session)
        verdict = self._verdicts[peer]
        verdict.frames += bool(belief.anchors)
        if contradiction := self._contradiction(belief):
            if verdict.agrees is not False:
                self._hint(f"{peer} {contradiction}, so it is not used; give both one nodes file")
            verdict.agrees = False
        elif verdict.agrees is None and self._anchors.keys() & belief.anchors.keys():
            verdict.agrees = True
        elif verdict.agrees is None and self._anchors and verdict.frames == UNCHECKED_FRAMES:
            self._hint(f"{peer} knows none of our anchors, so its origin and axes are unchecked")
        return verdict.agrees is not False

    def _contradiction(self, belief: Belief) -> str | None:
        if len(belief.origin_m) != self._node_table.dimensions:
            return f"works in {len(belief.origin_m)} dimensions, and we do not"
        for key in belief.anchors.keys() & self._anchors.keys():
            id_, place_m = self._anchors[key]
            if (apart_m := math.dist(place_m, belief.anchors[key])) > TOLERANCE_M:
                return f"has the anchor {id_} {apart_m:,.2f} m from where we have it"
        return None

    def _add_anchor(self, id_: str, place_m: list[float]) -> None:
        if not np.isnan(place_m).any():
            self._anchors[digest(id_)] = id_, place_m
