"""The report's figures in words: headlines and tables. All cells are plain text."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from coordinator.formatting import metres, percent, point, ppm, seconds
from coordinator.result import ContinuousResult, Score
from protocol.instants import PS_PER_S
from syncloc.outputs.report.view import View

LISTED_NODES = 200
LISTED_LINKS = 10
_WORST_FIRST = ("lost", "unlocated", "ambiguous", "located")


@dataclass(frozen=True)
class Table:
    title: str
    note: str
    columns: dict[str, list[str]]  # by heading
    words: tuple[str, ...]  # the headings of columns that do not hold numbers

    @property
    def filled(self) -> dict[str, list[str]]:
        """The columns that have anything in them. The others are left out."""
        return {heading: cells for heading, cells in self.columns.items() if any(cells)}

    @property
    def rows(self) -> list[dict[str, str]]:
        filled = self.filled
        return [dict(zip(filled, row, strict=True)) for row in zip(*filled.values(), strict=True)]


class Headline(NamedTuple):
    name: str
    value: str
    remark: str


def headlines(view: View) -> list[Headline]:
    """Those that have a value."""
    found = [_count_headline(view), *_accuracy_headlines(view)]
    if view.result.traffic.air_bytes:
        found += [*_byte_headlines(view), *_radio_headlines(view)]
    return [headline for headline in found if headline.value]


def _count_headline(view: View) -> Headline:
    nodes, states = view.result.nodes, Counter(view.status[view.agent].tolist())
    if view.clocks_only:
        timed = sum(node.clock is not None for node in nodes)
        lost = f"{states['lost']:,} lost" if states["lost"] else ""
        return Headline("Clocks known", f"{timed:,} of {len(nodes):,}", lost)
    remark = ", ".join(f"{states[name]:,} {name}" for name in _WORST_FIRST[:-1] if states[name])
    if view.continuous and not remark:
        remark = "at the end"
    return Headline("Agents located", _located(view), remark)


def _accuracy_headlines(view: View) -> list[Headline]:
    score = view.result.score or Score()
    aligned = "after the best rigid alignment" if view.result.frame else ""

    def rmse(name: str, error: str, bound: str) -> Headline:
        return Headline(f"{name} RMSE", error, f"bound {bound}" if bound else aligned)

    found = [
        rmse("Position", metres(score.position_rmse_m), metres(score.position_bound_m)),
        Headline("In their 95% ellipse", percent(score.coverage_95), "of located agents"),
        rmse("Clock", seconds(score.clock_rmse_s), seconds(score.clock_bound_s)),
        rmse("Skew", ppm(score.skew_rmse_ppm), ppm(score.skew_bound_ppm)),
    ]
    if score.position_rmse_m is None and (view.sigma_m > 0).any():
        median_m = np.nanmedian(view.sigma_m)
        found.append(Headline("Claimed σ", metres(median_m), "median of the agents"))
    return found


def _byte_headlines(view: View) -> list[Headline]:
    result, traffic = view.result, view.result.traffic
    if isinstance(result, ContinuousResult) and result.duration_s:
        rate = view.per_node(traffic.air_bytes) / result.duration_s
        return [Headline("Air bytes a second", f"{rate:,.0f}", "for each node")]
    when = f"after {result.timing_rounds:,} of timing"
    if result.steps > 1:
        when = f"in the last of {result.steps:,} steps"
    packets = f"{traffic.air_packets:,} packets in all"
    return [
        Headline("Rounds", f"{result.rounds:,}", when),
        Headline("Air bytes per node", _bytes_per_node(view), packets),
    ]


def _radio_headlines(view: View) -> list[Headline]:
    traffic = view.result.traffic
    lost = f"{traffic.collisions:,}" if traffic.collisions else ""
    airtime = f"{seconds(traffic.airtime_s)} in all"
    return [
        Headline("Airtime per node", _airtime_per_node(view), airtime),
        Headline("Channel load", percent(traffic.channel_load), "at the busiest receiver"),
        Headline("Collisions", lost, "receptions lost"),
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
        "air bytes per node": [_bytes_per_node(view) for view in views],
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
    # By status first, then by falling error, sigma, clock error and clock sigma.
    sizes = (view.clock_sigma_s, np.abs(view.clock_error_s), view.sigma_m, view.error_m)
    order = np.lexsort([*(-np.nan_to_num(size, nan=-1) for size in sizes), rank])[:LISTED_NODES]
    listed = [view.result.nodes[k] for k in order]
    columns = {
        "id": [node.id for node in listed],
        "role": [node.role for node in listed],
        "status": [n.status if n.status == "lost" or not view.clocks_only else "" for n in listed],
        "position (m)": [point(node.position) for node in listed],
        "claimed σ": [metres(value) for value in view.sigma_m[order]],
        "error": [metres(value) for value in view.error_m[order]],
        "speed": [f"{math.hypot(*n.velocity):.2f} m/s" if n.velocity else "" for n in listed],
        "clock offset": [seconds(n.clock.offset_ps / PS_PER_S) if n.clock else "" for n in listed],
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
        "fit": ["poor" if link.poor else "" for link in listed],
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


def _bytes_per_node(view: View) -> str:
    return f"{view.per_node(view.result.traffic.air_bytes):,.0f}"
