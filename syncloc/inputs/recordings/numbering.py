"""The nodes of a recording, numbered as they appear, and the places that are known for them."""

from collections.abc import Mapping

import numpy as np

from protocol.arrays import Floats, Ints
from protocol.errors import InputError
from protocol.frames import MAX_NODES
from syncloc.inputs.recordings.devices.device import Point
from syncloc.inputs.recordings.places import Survey
from syncloc.inputs.recordings.spelling import loosely
from syncloc.inputs.tables.table import Table


class Numbering:
    def __init__(self, table: Table, survey: Survey | None, reported: Mapping[str, Point]) -> None:
        self._table, self._survey, self._reported = table, survey, reported
        self.ids: dict[str, int] = {}
        self._rank = {id_: at for at, id_ in enumerate(survey.ids if survey else ())}
        self._loose_rank = {loosely(id_): at for id_, at in self._rank.items()}

    def numbers(self, names: list[str], ends: Ints, line: Ints) -> Ints:
        """Of `ends`, which are places in `names`, with a column for each row."""
        ids, number = self.ids, np.array([self.ids.get(name, -1) for name in names])
        if (found := number[ends]).min(initial=0) >= 0:
            return np.asarray(found)
        places = ends.T.ravel()
        first = np.full(len(names), len(places))
        first[places[::-1]] = np.arange(len(places))[::-1]
        new = np.flatnonzero((number < 0) & (first < len(places)))
        for place in new[np.argsort(first[new])].tolist():
            if len(ids) == MAX_NODES:
                where = self._table.where(line[first[place] // len(ends)])
                raise InputError(f"{where}: more nodes than the limit of {MAX_NODES:,}")
            number[place] = ids[names[place]] = len(ids)
        return np.asarray(number[ends])

    def place_of(self, id_: str) -> Floats | None:
        """An anchor's position."""
        survey, rank = self._survey, self._rank.get(id_)
        if survey and rank is None and (rank := self._loose_rank.get(loosely(id_))) is not None:
            rank = None if survey.ids[rank] in self.ids else rank
        if survey and rank is not None:
            return None if np.isnan(survey.position_m[rank, 0]) else survey.position_m[rank]
        axes = survey.position_m.shape[1] if survey else 3
        return np.array(self._reported[id_][:axes]) if id_ in self._reported else None
