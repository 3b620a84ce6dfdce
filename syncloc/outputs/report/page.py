"""The report: one HTML file that needs nothing else."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined

from coordinator.result import SETTLING_S, ContinuousResult, Result, TrackResult
from protocol.errors import InputError
from syncloc.outputs.report import charts, maps, tables
from syncloc.outputs.report.style import COLOURS, data_uri, new_axes, styled
from syncloc.outputs.report.view import View, views_of

MAX_RUNS = len(COLOURS)
SIGNATURE = "syncloc report"  # near the start of every file that a report writes
_BOUND = " No unbiased estimator does better on average than the bound; one network may."


@dataclass(frozen=True)
class Panel:
    title: str
    caption: str
    image: str  # a data URI
    size: str = ""  # a class in the template: "wide" or "tall"


def render_report(results: Sequence[Result]) -> str:
    """The page for one result, or a comparison of several."""
    views = checked_views(results)
    with styled():
        content = _single(views[0]) if len(views) == 1 else _comparison(views)
    environment = Environment(
        loader=PackageLoader("syncloc.outputs.report", "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    page = environment.get_template("page.html.j2").render(signature=SIGNATURE, **content)
    return page.encode(errors="replace").decode()  # a file name may hold lone surrogates


def checked_views(results: Sequence[Result]) -> list[View]:
    if not 0 < len(results) <= MAX_RUNS:
        raise InputError(f"a report shows from 1 to {MAX_RUNS} runs, not {len(results)}")
    return views_of(results)


def _single(view: View) -> dict[str, Any]:
    result = view.result
    counts = {"anchor": np.sum(~view.agent), "agent": view.agent.sum(), "link": len(view.poor)}
    if view.continuous:
        del counts["link"]  # they come and go
    facts = [
        ", ".join(f"{count:,} {name}{'s' * int(count != 1)}" for name, count in counts.items()),
    ]
    if isinstance(result, TrackResult):
        facts.append(f"{result.duration_s:,.1f} s tracked")
    else:
        facts += [f"{result.engine} engine", f"seed {result.seed}"]
    if isinstance(result, ContinuousResult):
        periods = f"{result.rounds:,} periods, scored from {SETTLING_S:g} s in"
        facts.append(f"{result.duration_s:,.1f} s in {periods}")
        if result.changes:
            facts.append("changed through the live map")
    if result.frame:
        facts.append(f"relative map: {result.frame}")
    if result.score is None:
        facts.append("no truth was given, so errors are not known")
    residuals = _panel(
        "Link residuals",
        "A tail to the right means blocked paths. The end bars include all beyond.",
        lambda axes: charts.residual_histogram(axes, view),
    )
    panels = [*_maps(view, "Map", tall=True), *_charts([view]), *residuals, *_traffic([view])]
    listed = tables.changes, tables.links, tables.counters, tables.nodes
    return {
        "title": f"{result.name} · {view.label}",
        "facts": facts,
        "notices": _notices(view),
        "headlines": tables.headlines(view),
        "cards": [*panels, *(table(view) for table in listed)],
    }


def _comparison(views: Sequence[View]) -> dict[str, Any]:
    results = [view.result for view in views]
    notices = [f"{view.label}: {notice}" for view in views for notice in _notices(view)]
    if len({(len(view.agent), view.true_m[:, :2].round(3).tobytes()) for view in views}) > 1:
        notices.append("These runs are of different networks, so more than the method differs.")
    caption = "Lower and further left is better. A dot marks the end of each run."
    if any(result.algorithm == "central" for result in results):
        caption += " The cost of central leaves out bringing the measurements to one place."
    timed = all(result.traffic.airtime_s is not None for result in results)
    cost: charts.Cost = "airtime" if timed else "bytes"
    against = "airtime" if timed else "bytes sent"
    lead = _panel(
        f"Position error against {against}",
        caption,
        lambda axes: charts.error_curves(axes, views, "position", cost),
        wide=True,
    )
    clocks = _panel(
        f"Clock error against {against}",
        caption,
        lambda axes: charts.error_curves(axes, views, "clock", cost),
        wide=not lead,
    )
    panels = (clocks if lead else []) + _charts(views) + _traffic(views)
    for view in views:
        panels += islice(_maps(view, f"Map of {view.label}", tall=False), 1)
    return {
        "title": f"Comparison of {len(views)} runs",
        "facts": list(dict.fromkeys(result.name for result in results)),
        "notices": notices,
        "headlines": [],
        "cards": [*(lead or clocks), tables.comparison(views), tables.radios(views), *panels],
    }


def _notices(view: View) -> list[str]:
    partial = ["The run was cut short. This is what had been collected."] * view.result.partial
    return partial + view.result.warnings


def _panel(
    title: str, caption: str, draw: Callable[[Any], bool], wide: bool = False
) -> list[Panel]:
    """Empty if there is nothing to draw."""
    axes = new_axes(11.2, 4.0) if wide else new_axes()
    return [Panel(title, caption, data_uri(axes), "wide" * wide)] if draw(axes) else []


def _charts(views: Sequence[View]) -> list[Panel]:
    bounded = any(view.result.score and view.result.score.position_bound_m for view in views)
    position = _panel(
        "Position error",
        "Over all agents that have truth, located or not." + _BOUND * bounded,
        lambda axes: charts.error_curves(axes, views, "position"),
    ) or _panel(
        "Agents located",
        "By their own account.",
        lambda axes: charts.located_curves(axes, views),
    )
    clock = _panel(
        "Clock error",
        "Of the estimated offsets, over all clocks that are not masters.",
        lambda axes: charts.error_curves(axes, views, "clock"),
    ) or _panel(
        "Claimed clock uncertainty",
        "What the estimator says of itself. The true clocks are not known.",
        lambda axes: charts.clock_sigma_curves(axes, views),
    )
    skew = _panel(
        "Skew error",
        "Of the estimated clock rates.",
        lambda axes: charts.error_curves(axes, views, "skew"),
    )
    outage = _panel(
        "Outage",
        "The share of agents off by more than a distance. One with no position always is."
        + " Over the latest points of the tracks." * any(view.continuous for view in views),
        lambda axes: charts.outage_curves(axes, views),
    ) or _panel(
        "Claimed position uncertainty",
        "What the estimator says of itself: the root of each covariance's trace.",
        lambda axes: charts.sigma_curves(axes, views),
    )
    if any(view.continuous for view in views):
        return position + clock + _over_time(views) + skew + outage
    return position + clock + skew + outage


def _over_time(views: Sequence[View]) -> list[Panel]:
    located = _panel(
        "Agents located", "By their own account.", lambda axes: charts.located_curves(axes, views)
    )
    coverage = _panel(
        "In their 95% ellipse",
        "Near 95% if the nodes' covariances are honest.",
        lambda axes: charts.coverage_curves(axes, views),
    )
    rate = _panel(
        "Bytes over time",
        "It follows how many neighbours a node hears.",
        lambda axes: charts.byte_rate_curves(axes, views),
    )
    return located + coverage + rate


def _traffic(views: Sequence[View]) -> list[Panel]:
    load = (
        _panel(
            "Channel load",
            "The airtime of all that a node sends or could hear, over the time that passes.",
            lambda axes: charts.load_curves(axes, views),
        )
        if any(view.result.traffic.airtime_s for view in views)
        else []
    )
    return load + _panel(
        "Bytes by kind of message",
        "Encoded frames as a radio would send them. A broadcast counts once.",
        lambda axes: charts.bytes_by_kind(axes, views),
    )


def _maps(view: View, title: str, tall: bool) -> Iterator[Panel]:
    if not np.isfinite(maps.places_m(view)).any():
        return
    shown, caption = None, "Ellipses are to scale."
    if view.continuous and view.trails:
        steps = view.trails[-1].step - view.trails[0].step
        seconds = steps * getattr(view.result, "period_s", 0)
        caption = f"The end of the run, with the last {seconds:.3g} s of the tracks. {caption}"
    if view.clocks_only:
        caption = "This run estimates no positions."
    if len(view.agent) > maps.CROWD:
        axes = new_axes(5.4, 5.6, 0.9)
        maps.draw_overview(axes, view)
        yield Panel(title, "Links are drawn only in a close-up.", data_uri(axes))
        title, shown, tall = "Close-up", maps.close_up(view), False
        caption = f"The {maps.CLOSE_UP} nodes around the agent that is worst off. {caption}"
    axes = new_axes(7.0, 7.1, 1.0) if tall else new_axes(5.4, 5.6, 1.0)
    if beyond := maps.draw_map(axes, view, shown):
        caption += f" Estimates beyond the frame: {beyond:,}."
    yield Panel(title, caption, data_uri(axes), "tall" * tall)
    if view.axes == 3:
        axes = new_axes(5.4, 3.2, 1.0)
        maps.draw_map(axes, view, shown, upward=2)
        yield Panel("From the side", "The same nodes, seen along y.", data_uri(axes))
