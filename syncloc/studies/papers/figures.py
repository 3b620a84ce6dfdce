"""Draw a study's panels. Each curve's label ends with its number of networks."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator

from protocol.arrays import Floats
from syncloc.outputs.report.style import BLUE, COLOURS, INK, MUTED, RED, plain_log_ticks, styled
from syncloc.studies.papers.measures import estimate, pool
from syncloc.studies.papers.study import Panel, Quantity, Study
from syncloc.studies.papers.study_data import StudyData
from syncloc.studies.sweeps.grid import Case

ALLOWED_M = np.geomspace(0.01, 30, 120)
_DASHES = ("-", "--", ":", "-.", (0, (6, 1, 1, 1, 1, 1)), (0, (8, 3)))
_AXES = {  # the label, and the size of its unit
    "position_rmse_m": ("position RMSE (m)", 1.0),
    "clock_rmse_s": ("offset RMSE (ns)", 1e-9),
    "skew_rmse_ppm": ("skew RMSE (ppm)", 1.0),
    "spectral_radius": ("spectral radius", 1.0),
    "air_bytes": ("bytes on the air", 1.0),
    "socket_bytes": ("bytes on sockets", 1.0),
    "exchange.count": ("packets each way on a link", 1.0),
    "channel.sigma_m": ("noise sigma (m)", 1.0),
}
_OUTAGE, _ALLOWED = "share of agents in outage", "allowed error (m)"


def draw(study: Study, data: StudyData, path: Path) -> None:
    count = len(study.panels)
    columns = 2 if count == 4 else min(count, 3)
    rows = math.ceil(count / columns)
    width_in = 5.2 * columns + (1.6 if count == 1 else 0)
    with styled():
        figure = Figure((width_in, 4.6 * rows), layout="constrained")
        figure.suptitle(study.title, x=0.01, ha="left", weight="bold")
        figure.supxlabel("In brackets: the number of networks", size=8, color=MUTED)
        for place, panel in enumerate(study.panels, 1):
            axes = figure.add_subplot(rows, columns, place)
            axes.set_title(panel.title, weight="normal")
            _KINDS[panel.kind](axes, panel, data)
            if axes.get_legend_handles_labels()[0]:
                axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.16), ncols=2)
        figure.savefig(path, dpi=120)


def _cases(panel: Panel, data: StudyData) -> Iterator[tuple[Case, str]]:
    for of in panel.of:
        for case in data.select([of]):
            yield case, f"{data.label(of, case)} [{len(case.trials)}]"


class _LineStyles:
    """A colour for each algorithm, and a dash for each of its curves."""

    def __init__(self) -> None:
        self._used: dict[str, int] = {}

    def take(self, algorithm: str) -> dict[str, Any]:
        self._used[algorithm] = dash = self._used.get(algorithm, -1) + 1
        if algorithm == "multimode":
            colour, width = INK, 1.0
        else:
            place = [name for name in self._used if name != "multimode"].index(algorithm)
            # Later curves are thinner, so that one does not hide another that it agrees with.
            colour, width = COLOURS[place], max(2.8 - 0.7 * place, 1.4)
        return {"color": colour, "linestyle": _DASHES[dash % len(_DASHES)], "linewidth": width}


def _log_scale(axes: Axes, name: str) -> None:
    axes.set(**{f"{name}scale": "log"})
    axis = axes.xaxis if name == "x" else axes.yaxis
    low, high = axis.get_view_interval()
    plain_log_ticks(axis, high / low)


def _draw_rounds(axes: Axes, panel: Panel, data: StudyData) -> None:
    label, unit = _AXES[panel.measure]
    styles, tables = _LineStyles(), data.tables
    cases = list(_cases(panel, data))
    curves = [pool(tables.curves(case, panel.measure), panel.measure) / unit for case, _ in cases]
    rounds = np.arange(1, max(map(len, curves)))
    for (case, name), curve in zip(cases, curves, strict=True):
        held = curve[np.minimum(rounds, len(curve) - 1)]
        axes.plot(rounds, held, label=name, **styles.take(case.algorithm))
    if panel.bound:
        bound = pool(tables.column(cases[0][0], panel.bound), panel.bound) / unit
        axes.axhline(float(bound), color=MUTED, linewidth=1, linestyle=":", label="bound")
    axes.set(xlabel="round of messages", ylabel=label)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    _log_scale(axes, "y")
    if len(rounds) > 60:
        _log_scale(axes, "x")


def _draw_key(axes: Axes, panel: Panel, data: StudyData) -> None:
    """Against the last varied key, with 95% intervals."""
    label, unit = _AXES[panel.measure]
    styles, tables = _LineStyles(), data.tables
    quantity = Quantity(of=(), measure=panel.measure)
    series = defaultdict(list)
    for case, name in _cases(panel, data):
        series[name].append(case)
    for place, (name, cases) in enumerate(series.items()):
        key = list(cases[0].point)[-1]
        at = np.array([case.point[key] for case in cases])
        found = [estimate((quantity, tables.samples(case, quantity))) for case in cases]
        ends = np.array([each.interval or (each.value, each.value) for each in found]) / unit
        style = styles.take(cases[0].algorithm)
        axes.plot(at, [each.value / unit for each in found], marker=".", label=name, **style)
        axes.vlines(at, *ends.T, color=style["color"], linewidth=1)
        if panel.bound and not place:
            bounds = [pool(tables.column(case, panel.bound), panel.bound) / unit for case in cases]
            axes.plot(at, bounds, color=MUTED, linewidth=1, linestyle=":", label="bound")
        axes.set(xlabel=_AXES[key][0], ylabel=label)
    _log_scale(axes, "x")
    if panel.measure == "spectral_radius":
        axes.axhline(1, color=RED, linewidth=1, label="limit for convergence")
    else:
        _log_scale(axes, "y")


def _outages(case: Case, step: int, data: StudyData) -> Floats:
    error_m = data.tables.agents(case, step)["error_m"].ravel()
    shares: Floats = np.mean(error_m[:, None] > ALLOWED_M, axis=0)
    return shares


def _draw_outage(axes: Axes, panel: Panel, data: StudyData) -> None:
    styles = _LineStyles()
    for case, name in _cases(panel, data):
        shares = _outages(case, panel.step, data)
        axes.plot(ALLOWED_M, shares, label=name, **styles.take(case.algorithm))
    axes.set(xlabel=_ALLOWED, ylabel=_OUTAGE, ylim=(0, 1.05))
    axes.set_yscale("symlog", linthresh=0.01, linscale=0.3)
    axes.set_yticks([0, 0.01, 0.1, 1], ["0", "1%", "10%", "100%"])
    _log_scale(axes, "x")


def _draw_contours(axes: Axes, panel: Panel, data: StudyData) -> None:
    ((case, name),) = _cases(panel, data)
    steps = np.arange(1, case.trials[0].scenario.mobility.steps)
    shares = np.array([_outages(case, int(step), data) for step in steps])
    levels = [0, 0.01, 0.03, 0.1, 0.2, 0.4, 0.6, 0.8, 1]
    colours = ["#f7fbff", "#deebf7", "#c6dbef", "#9ecae1", "#6baed6", "#3182bd", "#08519c", INK]
    filled = axes.contourf(steps, ALLOWED_M, shares.T, levels, colors=colours)
    axes.figure.colorbar(filled, label=_OUTAGE)
    axes.set(xlabel="time step", ylabel=_ALLOWED)
    axes.set_title(name, weight="normal")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    _log_scale(axes, "y")


def _draw_map(axes: Axes, panel: Panel, data: StudyData) -> None:
    """The first network, whichever it is."""
    (case,) = data.select(panel.of)
    agents = data.tables.agents(case, panel.step)[0]
    network = case.trials[0].network()
    true_m = np.c_[agents["true_x"], agents["true_y"]]
    estimate_m = np.c_[agents["x"], agents["y"]]
    placed = ~np.isnan(agents["x"])
    lines = list(np.stack([true_m, estimate_m], axis=1)[placed])
    axes.add_collection(LineCollection(lines, colors=MUTED, linewidths=0.6))
    nodes = network.nodes
    anchor_m = nodes.position_m[nodes.anchor] + network.origin_m
    for label, points_m, marker, size, colour in (
        ("estimate", estimate_m[placed], "o", 6, MUTED),
        ("agent", true_m[placed], ".", 4, BLUE),
        ("agent with no estimate", true_m[~placed], "x", 5, BLUE),
        ("anchor", anchor_m, "s", 6, RED),
    ):
        fill = "none" if label == "estimate" else colour
        axes.plot(*points_m.T, marker, ms=size, color=colour, mfc=fill, label=label)
    axes.set(xlabel="x (m)", ylabel="y (m)", aspect="equal")
    axes.set_title(f"{data.label(panel.of[0], case)} [1]", weight="normal")


def _draw_neighbours(axes: Axes, panel: Panel, data: StudyData) -> None:
    for (case, name), colour in zip(_cases(panel, data), COLOURS, strict=False):
        counts = data.tables.agents(case, panel.step)["neighbours"].astype(int)
        agents = np.bincount(counts.ravel()) / len(counts)
        axes.bar(np.arange(len(agents)), agents, color=colour, alpha=0.7, label=name)
    axes.set(xlabel="neighbours", ylabel="agents in a network")


def _draw_bars(axes: Axes, panel: Panel, data: StudyData) -> None:
    quantity = Quantity(of=(), measure=panel.measure, per=panel.per)
    cases = list(_cases(panel, data))[::-1]
    values = [float(np.mean(data.tables.samples(case, quantity))) for case, _ in cases]
    colours = [INK if case.algorithm == "multimode" else BLUE for case, _ in cases]
    bars = axes.barh([name for _, name in cases], values, color=colours)
    axes.bar_label(bars, [f"{value:,.0f}" for value in values], padding=3)
    axes.set(xlabel=_AXES[panel.measure][0], xlim=(1, 20 * max(values)))
    _log_scale(axes, "x")
    axes.xaxis.set_major_locator(LogLocator(100))


_KINDS: dict[str, Callable[[Axes, Panel, StudyData], None]] = {
    "rounds": _draw_rounds,
    "key": _draw_key,
    "outage": _draw_outage,
    "contours": _draw_contours,
    "map": _draw_map,
    "neighbours": _draw_neighbours,
    "bars": _draw_bars,
}
