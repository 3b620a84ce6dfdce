"""The report's figures with their titles and captions. One with nothing to show is left out."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from coordinator.result import ContinuousResult
from syncloc.outputs.report import curves, distributions, maps
from syncloc.outputs.report.style import data_uri, new_axes
from syncloc.outputs.report.view import View


@dataclass(frozen=True)
class Panel:
    title: str
    caption: str
    image: str  # a data URI
    size: str = ""  # a class in the template: "wide" or "tall"


@dataclass(frozen=True)
class Chart:
    title: str
    caption: str
    draw: Callable[[Axes, Sequence[View]], bool]  # returns whether there was anything to draw

    def panels(self, views: Sequence[View], wide: bool = False) -> list[Panel]:
        """One, or none."""
        axes = new_axes(11.2, 4.0) if wide else new_axes()
        if not self.draw(axes, views):
            return []
        return [Panel(self.title, self.caption, data_uri(axes), "wide" if wide else "")]

    def adding(self, sentence: str) -> "Chart":
        return replace(self, caption=f"{self.caption} {sentence}")


POSITION_ERROR = Chart(
    "Position error",
    "Over all agents that have truth, located or not.",
    partial(curves.errors, quantity="position"),
)
CLOCK_ERROR = Chart(
    "Clock error",
    "Of the estimated offsets, over all clocks that are not masters.",
    partial(curves.errors, quantity="clock"),
)
SKEW_ERROR = Chart(
    "Skew error", "Of the estimated clock rates.", partial(curves.errors, quantity="skew")
)
OUTAGE = Chart(
    "Outage",
    "The share of agents off by more than a distance. One with no position always is.",
    distributions.outage,
)
LOCATED = Chart("Agents located", "By the status that each agent reports.", curves.located)
COVERAGE = Chart(
    "In their 95% ellipse", "Near 95% if the nodes' covariances are honest.", curves.coverage
)
POSITION_SIGMAS = Chart(
    "Claimed position uncertainty",
    "What the estimator says of itself: the root of each covariance's trace.",
    distributions.position_sigmas,
)
CLOCK_SIGMAS = Chart(
    "Claimed clock uncertainty",
    "What the estimator says of itself. The true clocks are not known.",
    distributions.clock_sigmas,
)
RESIDUALS = Chart(
    "Link residuals",
    "A tail to the right means blocked paths. The end bars include all beyond.",
    distributions.residuals,
)
BYTE_RATE = Chart(
    "Bytes over time", "It follows how many neighbours a node hears.", curves.byte_rate
)
CHANNEL_LOAD = Chart(
    "Channel load",
    "The airtime of all that a node sends or could hear, over the time that passes.",
    curves.channel_load,
)
BYTES_BY_KIND = Chart(
    "Bytes by kind of message",
    "Encoded frames as a radio would send them. A broadcast counts once.",
    distributions.bytes_by_kind,
)


def accuracy(views: Sequence[View]) -> list[Panel]:
    """Without the truth, what the nodes claim takes the place of an error."""
    continuous = any(view.continuous for view in views)
    position_error, outage = POSITION_ERROR, OUTAGE
    if any(view.result.score and view.result.score.position_bound_m for view in views):
        position_error = position_error.adding(
            "No unbiased estimator does better on average than the bound; one network may."
        )
    if continuous:
        outage = outage.adding("Over the latest points of the tracks.")

    panels = position_error.panels(views) or LOCATED.panels(views)
    panels += CLOCK_ERROR.panels(views) or CLOCK_SIGMAS.panels(views)
    if continuous:
        panels += LOCATED.panels(views) + COVERAGE.panels(views) + BYTE_RATE.panels(views)
    panels += SKEW_ERROR.panels(views)
    panels += outage.panels(views) or POSITION_SIGMAS.panels(views)
    return panels


def traffic(views: Sequence[View]) -> list[Panel]:
    profiled = any(view.result.traffic.airtime_s for view in views)
    load = CHANNEL_LOAD.panels(views) if profiled else []
    return load + BYTES_BY_KIND.panels(views)


def errors_against_cost(views: Sequence[View]) -> list[Panel]:
    """Of positions and of clocks. The first that has anything to show is wide."""
    caption = "Lower and further left is better. A dot marks the end of each run."
    if any(view.result.algorithm == "central" for view in views):
        caption += " The cost of central leaves out bringing the measurements to one place."
    profiled = all(view.result.traffic.airtime_s is not None for view in views)
    cost: curves.Cost = "airtime" if profiled else "bytes"
    against = "airtime" if profiled else "bytes sent"
    panels: list[Panel] = []
    for quantity in ("position", "clock"):
        draw = partial(curves.errors, quantity=quantity, cost=cost)
        chart = Chart(f"{quantity.title()} error against {against}", caption, draw)
        panels += chart.panels(views, wide=not panels)
    return panels


def map_panels(view: View, title: str, tall: bool) -> Iterator[Panel]:
    """The map; then any close-up, and any view from the side. Each is drawn only if taken."""
    if not np.isfinite(view.place_m).any():
        return
    shown, caption = None, _map_caption(view)
    if len(view.agent) > maps.MAX_DETAILED_NODES:
        axes = new_axes(5.4, 5.6, 0.9)
        maps.draw_overview(axes, view)
        yield Panel(title, "Links are drawn only in a close-up.", data_uri(axes))
        title, shown, tall = "Close-up", maps.close_up(view), False
        caption = f"The {maps.CLOSE_UP_NODES} nodes around the agent that is worst off. {caption}"
    axes = new_axes(7.0, 7.1, 1.0) if tall else new_axes(5.4, 5.6, 1.0)
    if beyond := maps.draw_map(axes, view, shown):
        caption += f" Estimates beyond the frame: {beyond:,}."
    yield Panel(title, caption, data_uri(axes), "tall" if tall else "")
    if view.dimensions == 3:
        axes = new_axes(5.4, 3.2, 1.0)
        maps.draw_map(axes, view, shown, from_side=True)
        yield Panel("From the side", "The same nodes, seen along y.", data_uri(axes))


def _map_caption(view: View) -> str:
    if view.clocks_only:
        return "This run estimates no positions."
    caption = "Ellipses are to scale."
    if isinstance(view.result, ContinuousResult) and view.trails:
        trail_s = (view.trails[-1].step - view.trails[0].step) * view.result.period_s
        return f"The end of the run, with the last {trail_s:.3g} s of the tracks. {caption}"
    return caption
