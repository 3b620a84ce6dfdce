"""The nodes of a recording, numbered as they appear, and the positions that are known for them."""

from collections.abc import Mapping

import numpy as np

from protocol.arrays import Floats, Ints
from protocol.errors import InputError
from protocol.frames import MAX_NODES
from syncloc.inputs.devices.device import Point
from syncloc.inputs.ids import normalised_id
from syncloc.inputs.recordings.places import Survey
from syncloc.inputs.tables.table import Table


class NodeIndex:
    def __init__(self, table: Table, survey: Survey | None, reported: Mapping[str, Point]) -> None:
        self._table, self._survey, self._reported = table, survey, reported
        self.ids: dict[str, int] = {}
        self._listed_at = {id_: at for at, id_ in enumerate(survey.ids if survey else ())}
        self._listed_at_normalised = {normalised_id(id_): at for id_, at in self._listed_at.items()}

    def numbers(self, names: list[str], ends: Ints, line: Ints) -> Ints:
        """The numbers of `ends`, which are indices into `names` with a column for each row."""
        number = np.array([self.ids.get(name, -1) for name in names])
        if (found := number[ends]).min(initial=0) >= 0:
            return np.asarray(found)
        in_order = ends.T.ravel()
        first_use = np.full(len(names), len(in_order))
        np.minimum.at(first_use, in_order, np.arange(len(in_order)))
        is_new = (number < 0) & (first_use < len(in_order))
        for at in np.sort(first_use[is_new]).tolist():
            if len(self.ids) == MAX_NODES:
                where = self._table.where(line[at // len(ends)])
                raise InputError(f"{where}: more nodes than the limit of {MAX_NODES:,}")
            number[in_order[at]] = self.ids[names[in_order[at]]] = len(self.ids)
        return np.asarray(number[ends])

    def position_of(self, id_: str) -> Floats | None:
        """An anchor's position, from the nodes file or else from a device's reports."""
        survey = self._survey
        if survey and (at := self._find_listed(survey, id_)) is not None:
            return None if np.isnan(survey.position_m[at, 0]) else survey.position_m[at]
        axes = survey.position_m.shape[1] if survey else 3
        return np.array(self._reported[id_][:axes]) if id_ in self._reported else None

    def _find_listed(self, survey: Survey, id_: str) -> int | None:
        """Another spelling counts, unless a node of that very spelling was measured too."""
        if id_ in self._listed_at:
            return self._listed_at[id_]
        at = self._listed_at_normalised.get(normalised_id(id_))
        return None if at is None or survey.ids[at] in self.ids else at
