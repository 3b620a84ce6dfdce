"""The report's figures in words: headlines and tables. All cells are plain text."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from coordinator.phrases import metres, percent, point, ppm, seconds
from coordinator.result import ContinuousResult, Score
from syncloc.outputs.report.view import View

LISTED_NODES = 200
LISTED_LINKS = 10
_WORST_FIRST = ("lost", "unlocated", "ambiguous", "located")


@dataclass(frozen=True)
class Table:
    title: str
    note: str
    columns: dict[str, list[str]]  # by heading; one with nothing in it is left out
    words: tuple[str, ...] = ()  # the headings of columns that do not hold numbers


def headlines(view: View) -> list[tuple[str, str, str]]:
    """Name, value and remark."""
    result, score = view.result, view.result.score or Score()
    states = Counter(view.status[view.agent].tolist())
    rest = ", ".join(f"{states[name]:,} {name}" for name in _WORST_FIRST[:-1] if states[name])
    tiles = [("Agents located", _located(view), rest or "at the end" * view.continuous)]
    if view.clocks_only:
        timed = f"{sum(node.clock is not None for node in result.nodes):,} of {len(result.nodes):,}"
        tiles = [("Clocks known", timed, f"{states['lost']:,} lost" if states["lost"] else "")]
    for name, error, bound in (
        ("Position RMSE", metres(score.position_rmse_m), metres(score.position_bound_m)),
        ("Clock RMSE", seconds(score.clock_rmse_s), seconds(score.clock_bound_s)),
        ("Skew RMSE", ppm(score.skew_rmse_ppm), ppm(score.skew_bound_ppm)),
    ):
        aligned = "after the best rigid alignment" * bool(result.frame)
        tiles.append((name, error, f"bound {bound}" if bound else aligned))
    if score.coverage_95 is not None:
        tiles.insert(2, ("In their 95% ellipse", percent(score.coverage_95), "of located agents"))
    if score.position_rmse_m is None and (view.sigma_m > 0).any():
        tiles.append(("Claimed σ", metres(np.nanmedian(view.sigma_m)), "median of the agents"))
    steps = f"in the last of {result.steps:,} steps" if result.steps > 1 else ""
    traffic = result.traffic
    cost = [
        ("Rounds", f"{result.rounds:,}", steps or f"after {result.timing_rounds:,} of timing"),
        ("Air bytes per node", _per_node(view), f"{traffic.air_packets:,} packets in all"),
    ]
    if isinstance(result, ContinuousResult) and result.duration_s:
        rate = view.per_node(traffic.air_bytes) / result.duration_s
        cost = [("Air bytes a second", f"{rate:,.0f}", "for each node")]
    cost += _radio_headlines(view)
    return [tile for tile in tiles + cost * bool(traffic.air_bytes) if tile[1]]


def _radio_headlines(view: View) -> list[tuple[str, str, str]]:
    traffic = view.result.traffic
    lost = f"{traffic.collisions:,}" if traffic.collisions else ""
    return [
        ("Airtime per node", _airtime_per_node(view), f"{seconds(traffic.airtime_s)} in all"),
        ("Channel load", percent(traffic.channel_load), "at the busiest receiver"),
        ("Collisions", lost, "receptions lost"),
    ]


def comparison(views: Sequence[View]) -> Table:
    scores = [view.result.score or Score() for view in views]
    columns = {
        "run": [view.label for view in views],
        "network": [f"{view.result.name}, seed {view.result.seed}" for view in views],
        "located": ["" if view.clocks_only else _located(view) for view in views],
        "position RMSE": [metres(score.position_rmse_m) for score in scores],
        "bound": [metres(score.position_bound_m) for score in scores],
        "off by 1 m": [percent(score.outage_1m) for score in scores],
        "in 95% ellipse": [percent(score.coverage_95) for score in scores],
        "clock RMSE": [seconds(score.clock_rmse_s) for score in scores],
        "rounds": [f"{view.result.rounds:,}" for view in views],
        "air bytes per node": [_per_node(view) for view in views],
    }
    return Table("Runs", "", columns, ("run", "network"))


def radios(views: Sequence[View]) -> Table:
    """Of the runs that have a radio profile."""
    views = [view for view in views if view.result.traffic.airtime_s is not None]
    columns = {
        "run": [view.label for view in views],
        "airtime per node": [_airtime_per_node(view) for view in views],
        "channel load": [percent(view.result.traffic.channel_load) for view in views],
        "collisions": [f"{view.result.traffic.collisions:,}" for view in views],
    }
    return Table("On the radio", "The load is at the busiest receiver.", columns, ("run",))


def nodes(view: View) -> Table:
    rank = np.array([_WORST_FIRST.index(status) for status in view.status], int)
    doubts = (view.clock_sigma_s, np.abs(view.clock_error_s), view.sigma_m, view.error_m)
    order = np.lexsort([*(-np.nan_to_num(doubt, nan=-1) for doubt in doubts), rank])[:LISTED_NODES]
    listed = [view.result.nodes[k] for k in order]
    columns = {
        "id": [node.id for node in listed],
        "role": [node.role for node in listed],
        "status": [n.status if n.status == "lost" or not view.clocks_only else "" for n in listed],
        "position (m)": [point(node.position) for node in listed],
        "claimed σ": [metres(value) for value in view.sigma_m[order]],
        "error": [metres(value) for value in view.error_m[order]],
        "speed": [f"{math.hypot(*n.velocity):.2f} m/s" if n.velocity else "" for n in listed],
        "clock offset": [seconds(n.clock.offset_ps / 1e12) if n.clock else "" for n in listed],
        "clock error": [seconds(node.clock_error_s) for node in listed],
        "skew": [ppm(node.clock.skew_ppm or None) if node.clock else "" for node in listed],
        "antenna delay": [metres(node.antenna_delay_m) for node in listed],
        "note": [n.reason or " ".join(f"or {point(m)}" for m in n.alternatives) for n in listed],
    }
    note = "The worst first."
    if len(rank) > len(order):
        note = f"The worst {len(order)} of {len(rank):,}; estimates.csv has them all."
    return Table("Nodes", note, columns, ("id", "role", "status", "note"))


def links(view: View) -> Table:
    known = np.flatnonzero(np.isfinite(view.residual_m))
    order = known[np.argsort(-np.abs(view.residual_m[known]))[:LISTED_LINKS]]
    listed = [view.result.links[k] for k in order]
    columns = {
        "from": [link.first for link in listed],
        "to": [link.second for link in listed],
        "measurements": [f"{link.measurements:,}" for link in listed],
        "range": [metres(link.range_m) for link in listed],
        "residual": [metres(link.residual_m) for link in listed],
        "fit": ["poor" * link.poor for link in listed],
    }
    note = f"{view.poor.sum():,} of {len(view.poor):,} links fit poorly; links.csv has them all."
    return Table("Largest residuals", note, columns, ("from", "to", "fit"))


def changes(view: View) -> Table:
    made = view.result.changes if isinstance(view.result, ContinuousResult) else []
    columns = {
        "time": [f"{change.time_s:,.1f} s" for change in made],
        "change": [str(change) for change in made],
    }
    return Table("Changes", "Made through the live map, and scored too.", columns, ("change",))


def counters(view: View) -> Table:
    traffic = view.result.traffic
    counts = {
        name.replace("_", " "): count
        for name, count in traffic.model_dump().items()
        if isinstance(count, int)
    }
    counts |= {f"datagrams rejected: {why}": count for why, count in traffic.rejected.items()}
    counts |= {f"rows set aside: {why}": count for why, count in view.result.set_aside.items()}
    counts = {name: count for name, count in counts.items() if count}
    columns = {"counter": list(counts), "total": [f"{count:,}" for count in counts.values()]}
    return Table("Counters", "For the whole network and run.", columns, ("counter",))


def _located(view: View) -> str:
    return f"{np.sum(view.agent & (view.status == 'located')):,} of {view.agent.sum():,}"


def _airtime_per_node(view: View) -> str:
    airtime_s = view.result.traffic.airtime_s
    return "" if airtime_s is None else seconds(view.per_node(airtime_s))


def _per_node(view: View) -> str:
    return f"{view.per_node(view.result.traffic.air_bytes):,.0f}"
