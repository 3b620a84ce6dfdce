"""Charts of how errors and bytes are shared out. Each returns whether it found anything to draw."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter, StrMethodFormatter

from coordinator.formatting import time_unit
from protocol.arrays import Floats
from syncloc.outputs.report.style import BLUE, COLOURS, MUTED, RED, add_legend, plain_log_ticks
from syncloc.outputs.report.view import View, short

CURVE_POINTS = 400
MAX_KINDS = len(COLOURS)


def outage(axes: Axes, views: Sequence[View]) -> bool:
    counted = "track points" if all(view.tracked or view.continuous for view in views) else "agents"
    samples = [view.scored_errors_m() for view in views]
    return _exceedance(axes, views, samples, "position error (m)", f"{counted} with more")


def position_sigmas(axes: Axes, views: Sequence[View]) -> bool:
    samples = [view.sigma_m[view.sigma_m > 0] for view in views]
    return _exceedance(axes, views, samples, "claimed σ (m)", "agents with more")


def clock_sigmas(axes: Axes, views: Sequence[View]) -> bool:
    samples = [view.clock_sigma_s[view.clock_sigma_s > 0] for view in views]
    unit, size_s = time_unit(max((np.median(s) for s in samples if len(s)), default=0.0))
    samples = [sample / size_s for sample in samples]
    return _exceedance(axes, views, samples, f"claimed σ of offset ({unit})", "clocks with more")


def residuals(axes: Axes, views: Sequence[View]) -> bool:
    (view,) = views
    known = np.isfinite(view.residual_m)
    if not known.any():
        return False
    residual_m, poor = view.residual_m[known], view.poor[known]
    limit_m = max(float(np.quantile(np.abs(residual_m), 0.98, method="lower")) * 1.5, 1e-3)
    edges_m = np.linspace(-limit_m, limit_m, 2 * int(np.clip(known.sum() ** 0.5, 8, 30)))
    clipped_m = np.clip(residual_m, -limit_m, limit_m)
    axes.stairs(np.histogram(clipped_m, edges_m)[0], edges_m, fill=True, color=BLUE, alpha=0.85)
    if poor.any():
        bars = axes.stairs(np.histogram(clipped_m[poor], edges_m)[0], edges_m, fill=True, color=RED)
        add_legend(axes, [(bars, "poor links")])
    axes.set(xlabel="measured minus estimated range (m)", ylabel="links")
    axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    axes.yaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
    return True


def bytes_by_kind(axes: Axes, views: Sequence[View]) -> bool:
    """One run has a bar for each kind. Several have a bar each, split by kind."""
    kinds, sent = _bytes_per_node(views)
    if not kinds:
        return False
    if len(views) == 1:
        names, ends = kinds, sent[0]
        bars = axes.barh(range(len(kinds)), ends, 0.6, color=BLUE)
    else:
        names, ends = [view.label for view in views], np.zeros(len(views))
        entries = []
        for kind, column, colour in zip(kinds, sent.T, COLOURS, strict=False):
            bars = axes.barh(range(len(views)), column, 0.6, ends, color=colour)
            ends = ends + column
            entries.append((bars, short(kind, 14)))
        handles, labels = zip(*entries, strict=True)
        axes.legend(handles, labels, loc="upper left", bbox_to_anchor=(1, 1), handlelength=1)
    axes.bar_label(bars, [f"{end:,.0f}" for end in ends], padding=4, color=MUTED)
    axes.set_yticks(range(len(names)), [short(name, 18) for name in names])
    axes.set(xlabel="air bytes per node", xlim=(0, ends.max() * 1.3), ylim=(len(names) - 0.4, -0.6))
    axes.xaxis.set_major_locator(MaxNLocator(3, integer=True))
    axes.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    axes.grid(False, axis="y")
    box = axes.get_position()
    axes.set_position((0.25, box.y0, 0.7 if len(views) == 1 else 0.5, box.height))
    return True


def _bytes_per_node(views: Sequence[View]) -> tuple[list[str], Floats]:
    """The kinds of message, the largest first, and a (runs, kinds) table."""
    totals: Counter[str] = Counter()
    for view in views:
        totals.update(view.result.traffic.air_bytes_by_kind)
    kinds = [kind for kind, total in totals.most_common() if total > 0]
    sent = np.zeros((len(views), len(kinds)))
    for row, view in zip(sent, views, strict=True):
        by_kind = view.result.traffic.air_bytes_by_kind
        row[:] = [view.per_node(by_kind.get(kind, 0)) for kind in kinds]
    if len(kinds) > MAX_KINDS:
        sent = np.c_[sent[:, : MAX_KINDS - 1], sent[:, MAX_KINDS - 1 :].sum(axis=1)]
        kinds = [*kinds[: MAX_KINDS - 1], "other kinds"]
    return kinds, sent


def _exceedance(
    axes: Axes, views: Sequence[View], samples: Sequence[Floats], x_label: str, y_label: str
) -> bool:
    """The complementary distribution function of each run's sample."""
    pooled = np.concatenate(samples)
    pooled = pooled[np.isfinite(pooled) & (pooled > 0)]
    if not len(pooled):
        return False
    low, high = np.quantile(pooled, 0.02) / 1.5, pooled.max() * 1.5
    levels = np.geomspace(low, high, CURVE_POINTS)
    entries = []
    for view, sample in zip(views, samples, strict=True):
        if np.isfinite(sample).any():
            beyond = 1 - np.searchsorted(np.sort(sample), levels, "right") / len(sample)
            (line,) = axes.plot(levels, beyond, color=view.colour, lw=1.8)
            entries.append((line, view.label))
    axes.set(xscale="log", xlim=(low, high), ylim=(-0.03, 1.03), xlabel=x_label, ylabel=y_label)
    plain_log_ticks(axes.xaxis, high / low)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    add_legend(axes, entries)
    return True
