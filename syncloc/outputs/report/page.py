"""The report: one HTML file that needs nothing else."""

from collections.abc import Sequence
from itertools import islice
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined

from coordinator.result import SETTLING_S, ContinuousResult, Result, TrackResult
from syncloc.outputs.report import panels, tables
from syncloc.outputs.report.style import styled
from syncloc.outputs.report.view import View, views_of

SIGNATURE = "syncloc report"  # near the start of every file that a report writes


def render_report(results: Sequence[Result]) -> str:
    """The page for one result, or a comparison of several."""
    views = views_of(results)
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


def _single(view: View) -> dict[str, Any]:
    return {
        "title": f"{view.result.name} · {view.label}",
        "facts": _facts(view),
        "notices": _notices(view),
        "headlines": tables.headlines(view),
        "cards": [
            *panels.map_panels(view, "Map", tall=True),
            *panels.accuracy([view]),
            *panels.RESIDUALS.panels([view]),
            *panels.traffic([view]),
            tables.changes(view),
            tables.links(view),
            tables.counters(view),
            tables.nodes(view),
        ],
    }


def _comparison(views: Sequence[View]) -> dict[str, Any]:
    notices = [f"{view.label}: {notice}" for view in views for notice in _notices(view)]
    networks = {(len(view.agent), view.true_m[:, :2].round(3).tobytes()) for view in views}
    if len(networks) > 1:
        notices.append("These runs are of different networks, so more than the method differs.")
    against_cost = panels.errors_against_cost(views)
    cards = [
        *against_cost[:1],
        tables.comparison(views),
        tables.radios(views),
        *against_cost[1:],
        *panels.accuracy(views),
        *panels.traffic(views),
    ]
    for view in views:
        cards += islice(panels.map_panels(view, f"Map of {view.label}", tall=False), 1)
    return {
        "title": f"Comparison of {len(views)} runs",
        "facts": list(dict.fromkeys(view.result.name for view in views)),
        "notices": notices,
        "headlines": [],
        "cards": cards,
    }


def _facts(view: View) -> list[str]:
    result = view.result
    counts = {"anchor": np.sum(~view.agent), "agent": view.agent.sum()}
    if not view.continuous:  # whose links come and go
        counts["link"] = len(result.links)
    sizes = (f"{count:,} {name}{'' if count == 1 else 's'}" for name, count in counts.items())
    facts = [", ".join(sizes)]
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
    return facts


def _notices(view: View) -> list[str]:
    if view.result.partial:
        return ["The run was cut short. This is what had been collected.", *view.result.warnings]
    return view.result.warnings
