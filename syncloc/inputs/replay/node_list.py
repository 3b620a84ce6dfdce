"""All the nodes of a recording: those that were listed, and those that were only measured."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from coordinator.formatting import named
from protocol.arrays import Bools, Floats, Ints
from protocol.errors import InputError
from protocol.frames import MAX_NODES
from syncloc.inputs.devices.device import Point
from syncloc.inputs.ids import match_ids, warn_of_twins
from syncloc.inputs.notes import Notes
from syncloc.inputs.recordings.places import Survey


@dataclass(frozen=True)
class NodeList:
    ids: tuple[str, ...]
    position_m: Floats
    master: Bools
    number: Ints  # of each measured id
    sigma_m: Floats  # of each coordinate of `position_m`; 0 where it is exact or unknown


def list_nodes(
    survey: Survey | None, measured: list[str], reported: Mapping[str, Point], notes: Notes
) -> NodeList:
    """Listed nodes come first. A device's `reported` positions stand in for unlisted anchors."""
    listed = survey.ids if survey else []
    spelling = match_ids(listed, measured, survey.name if survey else "", notes)
    ids = list(dict.fromkeys([*(spelling.get(id_, id_) for id_ in listed), *measured]))
    if len(ids) > MAX_NODES:
        raise InputError(f"{len(ids):,} nodes are more than the limit of {MAX_NODES:,}")
    warn_of_twins(measured, notes)
    number = {id_: at for at, id_ in enumerate(ids)}
    dimensions = 3 if reported else 2
    if survey:
        dimensions = survey.position_m.shape[1]
    position_m, master = np.full((len(ids), dimensions), np.nan), np.zeros(len(ids), bool)
    for id_ in reported.keys() & number.keys():
        position_m[number[id_]] = reported[id_][:dimensions]
    sigma_m = np.zeros(position_m.shape)
    if survey:
        position_m[: len(listed)], master[: len(listed)] = survey.position_m, survey.master
        sigma_m[: len(listed)] = survey.sigma_m
    numbers = np.array([number[id_] for id_ in measured], np.int64)
    heard, anchor = np.isin(np.arange(len(ids)), numbers), ~np.isnan(position_m[:, 0])
    if survey and (silent := [ids[at] for at in np.flatnonzero(anchor & ~heard)]):
        notes.warn(f"{survey.name}: anchors that are in no measurement: {named(silent)}")
    if not (master & heard).any():
        if master.any():
            notes.warn("no master is in any measurement, so another clock is the reference")
        master[:] = False
        master[np.argmax(heard * (1 + anchor))] = True  # the first anchor heard, or else any node
    return NodeList(tuple(ids), position_m, master, numbers, sigma_m)
