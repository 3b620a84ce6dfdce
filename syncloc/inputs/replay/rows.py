"""From a whole recording of any kind to rows that the estimators take."""

from dataclasses import dataclass

import numpy as np

from node.estimators.registry import BUILT_IN, load
from node.links.measured import each_once
from node.plan import link_key
from protocol.arrays import Bools, Floats, Records
from protocol.errors import InputError
from protocol.instants import to_ps
from protocol.records import is_stamped
from syncloc.inputs.notes import MISSING, Notes
from syncloc.inputs.recordings.options import Options
from syncloc.inputs.recordings.reader import Reader
from syncloc.inputs.recordings.slow_signal import time_scale
from syncloc.inputs.replay.node_list import NodeList, list_nodes
from syncloc.inputs.replay.priors import needs_one_way
from syncloc.inputs.replay.tdoa.blinks import blinks_as_packets, sort_blinks
from syncloc.inputs.replay.tdoa.clocks import follow_clocks, straighten
from syncloc.inputs.replay.tdoa.differences import convert_differences
from syncloc.inputs.replay.whole import NumberedRows, number_rows, read_whole
from syncloc.inputs.tables.values.dates import DAY_S

NEAR_CLOCK_S = 1.0  # a clock that is further from the reference gets an origin of its own


@dataclass(frozen=True)
class Prepared:
    node_list: NodeList
    rows: Records  # `RANGE` or `PACKET`, sorted by link
    origins_ps: tuple[int, ...]
    options: Options  # with the sigma of one row, and the skew that the rows can have
    clockless: Bools  # nodes whose stamps are made up
    wander: Floats  # (N, 2) the variances of offset and skew that straightening has hidden


def prepare_rows(reader: Reader, options: Options) -> Prepared:
    notes, survey, scale = reader.notes, reader.survey, time_scale(options)
    if reader.kind == "differences" and not load(options.algorithm).locates_listeners:
        raise InputError(f"{reader.name}: holds differences, but {_takes_no_tdoa(options)}")
    whole = read_whole(reader, scale)
    node_list = list_nodes(survey, list(reader.ids), reader.anchors, notes)
    count = len(node_list.ids)
    if reader.kind == "differences":
        made = convert_differences(whole, node_list, options.sigma, notes)
        options = options.model_copy(
            update={"sigma": made.sigma_m, "skew_sigma": 0.0, "offset_sigma": None}
        )
        everyone, straight = np.ones(count, bool), np.zeros((count, 2))
        return Prepared(made.node_list, made.packets, (0,) * count, options, everyone, straight)
    if reader.kind == "packets" and (blink := whole["blink"] > 0).any():
        if load(options.algorithm).locates_listeners:
            whole, node_list = sort_blinks(
                whole, node_list, bool(survey and survey.master.any()), notes
            )
        else:
            notes.count(MISSING, blink.sum())
            notes.warn(f"packets without tx are blinks, but {_takes_no_tdoa(options)}")
            whole = whole[~blink]
    if not len(whole):
        raise reader.nothing_usable(explained=True)
    near_s = max(NEAR_CLOCK_S, 10 * (options.offset_sigma or 0.0))
    numbered = number_rows(whole, node_list, to_ps(min(near_s, DAY_S) * scale), notes)
    return _on_straight_clocks(numbered, node_list, options, notes)


def _on_straight_clocks(
    numbered: NumberedRows, node_list: NodeList, options: Options, notes: Notes
) -> Prepared:
    rows, blinks, count = numbered.rows, numbered.blinks, len(node_list.ids)
    wander = np.zeros((count, 2))
    if len(blinks) or (is_stamped(rows) and len(rows) and needs_one_way(rows, node_list)):
        clocks = follow_clocks(rows, node_list.master, skewed=options.skew_sigma != 0)
        rows = straighten(rows, clocks, notes)
        wander[list(clocks)] = [clock.wander_variances() for clock in clocks.values()]
        if len(blinks):
            if not len(rows):  # only masters can have timed them
                options = options.model_copy(update={"skew_sigma": 0.0})
            made = blinks_as_packets(blinks, clocks, node_list, notes)
            rows = np.concatenate([rows, made])
        rows = rows.take(each_once(link_key(rows["sender"], rows["receiver"]), rows["tx_ps"]))
    clockless = np.isin(np.arange(count), blinks["sender"])
    return Prepared(node_list, rows, numbered.origins_ps, options, clockless, wander)


def _takes_no_tdoa(options: Options) -> str:
    able = ", ".join(name for name in BUILT_IN if load(name).locates_listeners)
    return f"algorithm {options.algorithm} does not take TDoA; choose from {able}"
