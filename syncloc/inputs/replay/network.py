"""Turn a recording into a network: each node is handed only what it measured."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from coordinator.formatting import named
from coordinator.network import Corrections, Gauge, Network, Truth, both_ways, centre_of, prepare
from node.estimators.registry import load
from node.plan import Plan, Schedule, link_key
from node.settings import Nodes, Settings
from protocol.arrays import Floats, Records
from protocol.errors import InputError
from protocol.frames import CHUNK_BYTES, MAX_FRAGMENTS
from protocol.records import is_stamped
from syncloc.inputs.ids import match_ids
from syncloc.inputs.notes import Notes
from syncloc.inputs.recordings.options import Options
from syncloc.inputs.recordings.places import Survey, read_truth
from syncloc.inputs.recordings.reader import open_recording
from syncloc.inputs.replay.gauge import Relative, fix_gauge
from syncloc.inputs.replay.node_list import NodeList
from syncloc.inputs.replay.priors import settings_for
from syncloc.inputs.replay.rows import prepare_rows
from syncloc.inputs.replay.tdoa.delays import measure_delays_m, without_delays
from syncloc.inputs.tables.source import Source

MOVED_M = 1.0  # a node whose true places are further apart is not static
MAX_ECHO_BYTES = CHUNK_BYTES * MAX_FRAGMENTS * 9 // 10  # a message may share the frame


def build_replay(
    measurements: Source, nodes: Source | None, truth: Source | None, options: Options
) -> Network:
    kind = load(options.algorithm)  # an unknown name is refused before a long file is read
    if options.relative and not kind.locates:
        raise InputError(f"--relative makes a map, but {options.algorithm} finds no positions")
    reader = open_recording(measurements, nodes, options)
    notes, survey = reader.notes, reader.survey
    prepared = prepare_rows(reader, options)
    node_list, rows, options = prepared.node_list, prepared.rows, prepared.options
    if not len(rows):
        raise reader.nothing_usable(explained=True)
    gauge, reach_m = None, 0.0
    if options.relative and (relative := _relative(options, node_list, rows, notes)):
        node_list, gauge, reach_m = relative.node_list, relative.gauge, relative.reach_m
    origin_m = centre_of(node_list.position_m)
    settings = settings_for(options, node_list, rows, notes, reach_m)
    plan = _plan(options.algorithm, settings, node_list, rows, origin_m)
    delay_m = np.full(len(node_list.ids), np.nan)
    if options.calibrate and plan.settings.one_way:
        plan, delay_m = _calibrated(plan, notes)
    true_m = (
        None if truth is None else _truth_m(truth, survey, node_list, options, notes) - origin_m
    )
    if gauge and true_m is not None:
        _warn_of_alignment(gauge, true_m, node_list, notes)
    return Network(
        Path(reader.name).stem,
        node_list.ids,
        plan,
        None,
        None if true_m is None else Truth(true_m[None]),
        origin_m,
        prepared.origins_ps,
        set_aside=dict(notes.set_aside),
        warnings=tuple(notes.warnings),
        gauge=gauge,
        origin_lat_lon=survey.frame if survey else None,
        corrections=Corrections(prepared.clockless, prepared.wander, delay_m),
    )


def check_fits_frames(network: Network) -> None:
    """A node process echoes all that it measured in one frame."""
    rows = network.plan.recorded
    count = np.bincount(rows["receiver"])
    limit = MAX_ECHO_BYTES // (rows.itemsize - rows["sender"].itemsize)
    if count.max() > limit:
        raise InputError(
            f"{network.name}: node {network.ids[count.argmax()]} measured {count.max():,} times, "
            f"but a node process takes at most {limit:,}; use --engine simulation, or fewer rows"
        )


def _plan(
    algorithm: str, settings: Settings, node_list: NodeList, rows: Records, origin_m: Floats
) -> Plan:
    settings, schedule = prepare(
        algorithm,
        settings,
        Schedule(beacons=0, timing_rounds=0, message_rounds=0),
        stamped=is_stamped(rows),
    )
    node, peer = both_ways(rows["receiver"], rows["sender"])
    keys = link_key(node, peer)
    to_hear, to_be_told = (
        np.bincount(np.searchsorted(keys, link_key(*ends)), minlength=len(keys))[None]
        for ends in ((rows["receiver"], rows["sender"]), (rows["sender"], rows["receiver"]))
    )
    sigma_m = node_list.sigma_m if node_list.sigma_m.any() else None
    return Plan(
        algorithm,
        settings,
        schedule,
        Nodes(
            np.arange(len(node_list.ids)),
            node_list.position_m - origin_m,
            node_list.master,
            sigma_m,
        ),
        node,
        peer,
        to_hear,
        to_be_told,
        blocked=np.zeros((1, len(node)), bool),
        travelled_m=np.full((1, len(node_list.ids)), np.nan),
        recorded=rows,
    )


def _calibrated(plan: Plan, notes: Notes) -> tuple[Plan, Floats]:
    delay_m = measure_delays_m(plan)
    if np.isnan(delay_m).all():
        notes.warn(
            "--calibrate is not applied: one-way packets cannot tell a delay from an offset, "
            "and no two anchors hear each other"
        )
        return plan, delay_m
    return replace(plan, recorded=without_delays(plan.recorded, delay_m)), delay_m


def _relative(
    options: Options, node_list: NodeList, rows: Records, notes: Notes
) -> Relative | None:
    settings = replace(settings_for(options, node_list, rows, Notes()), calibrate=options.calibrate)
    relative = fix_gauge(node_list, rows, settings, notes)
    if relative and options.area:
        raise InputError("--area cannot go with --relative, which chooses the coordinates itself")
    return relative


def _warn_of_alignment(gauge: Gauge, true_m: Floats, node_list: NodeList, notes: Notes) -> None:
    whole = np.isfinite(true_m[:, : gauge.axes]).all(axis=1)
    if len(flat := np.flatnonzero(np.isfinite(true_m[:, 0]) & ~whole)):
        ids = named(node_list.ids[node] for node in flat)
        notes.warn(f"truth: not scored, since aligning a 3-D map needs their z: {ids}")
    elif whole.sum() < 2:
        notes.warn("truth: not scored, since aligning a map needs two nodes or more")


def _truth_m(
    source: Source, survey: Survey | None, node_list: NodeList, options: Options, notes: Notes
) -> Floats:
    paths = read_truth(source, notes, options.columns, survey)
    spelling = match_ids(paths, node_list.ids, "truth", notes)
    paths = {spelling.get(id_, id_): path for id_, path in paths.items()}
    dimensions = node_list.position_m.shape[1]
    true_m, moved = np.full(node_list.position_m.shape, np.nan), []
    for number, id_ in enumerate(node_list.ids):
        if id_ in paths:
            true_m[number] = paths[id_].position_m.mean(axis=0)[:dimensions]
            if np.ptp(paths[id_].position_m[:, :2], axis=0).max() > MOVED_M:
                moved.append(id_)
    if unknown := sorted(paths.keys() - set(node_list.ids)):
        notes.warn(f"truth: not scored, since they are not in the network: {named(unknown)}")
    if moved:
        notes.warn(f"truth: {named(moved)} moved, so the mean place is scored; see `syncloc track`")
    return true_m
