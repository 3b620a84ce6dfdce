"""Charts of one run or several. Each returns whether it found anything to draw."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter, StrMethodFormatter

from coordinator.phrases import time_unit
from coordinator.result import SETTLING_S
from protocol.arrays import Floats
from syncloc.outputs.report.style import AMBER, BLUE, COLOURS, MUTED, RED, plain_log_ticks
from syncloc.outputs.report.view import View, short

Quantity = Literal["position", "clock", "skew"]
Cost = Literal["bytes", "airtime"]
_COST_LABELS = {"bytes": "air bytes per node, so far", "airtime": "airtime per node, so far (ms)"}
_UNITS = {"position": "m", "clock": "s", "skew": "ppm"}
CURVE_POINTS = 400
MAX_KINDS = 10
HOLDOVER_RATIO = 10  # clocks that agree this much better than they keep time get a second curve


def error_curves(
    axes: Axes, views: Sequence[View], quantity: Quantity, cost: Cost | None = None
) -> bool:
    """Against that cost, or else against rounds or time."""
    unit, size = _UNITS[quantity], 1.0
    errors = [_settled(view, f"{quantity}_rmse_{unit}") for view in views]
    bounds = [getattr(view.result.score, f"{quantity}_bound_{unit}", None) for view in views]
    drawn = [k for k, error in enumerate(errors) if (error > 0).any()]
    if not drawn:
        return False
    if quantity == "clock":
        unit, size = time_unit(min(errors[k][errors[k] > 0].min() for k in drawn))
    entries: list[tuple[Artist, str]] = []
    for k in drawn:
        view, error = views[k], np.where(errors[k] > 0, errors[k] / size, np.nan)
        along = _sent(view, cost) if cost else _rounds(view)
        dots, width = (
            "o" if len(error) < 30 else "",
            0.8 if view.tracked or view.continuous else 1.8,
        )
        line = axes.plot(along, error, color=COLOURS[k], lw=width, marker=dots, ms=3)[0]
        axes.plot(along[-1], error[-1], "o", color=COLOURS[k], ms=7, mec="white")
        entries.append((line, view.label))
        if quantity == "clock" and view.continuous and len(views) == 1:
            spread = _settled(view, "clock_spread_s") / size
            if (error > HOLDOVER_RATIO * spread).any():
                line = axes.plot(along, spread, color=AMBER, lw=width)[0]
                entries.append((line, "against each other"))
                errors[k] = np.r_[errors[k], spread * size]
    # Runs of the same network share one bound.
    levels = {f"{bound:.2g}": (bound / size, k) for k in drawn if (bound := bounds[k])}
    for level, k in levels.values():
        line = axes.axhline(level, color=COLOURS[k] if len(levels) > 1 else MUTED, ls="--", lw=1)
    if levels:
        entries.append((line, "Cramér-Rao bound"))
    values = np.concatenate([errors[k] / size for k in drawn] + [[x for x, _ in levels.values()]])
    low, high = values[values > 0].min(), values[values > 0].max()
    if high > 5 * low:
        axes.set_yscale("log")
        plain_log_ticks(axes.yaxis, high / low)
        axes.set_ylim(low / 1.3 / (high / low) ** 0.03, high * 1.3)
    else:
        axes.set_ylim(0, high * 1.15)
    axes.set_ylabel(f"{quantity} RMSE ({unit})")
    if cost:
        _cost_axis(axes, cost, np.concatenate([_sent(views[k], cost) for k in drawn]))
    else:
        _round_axis(axes, views)
    _legend(axes, entries)
    return True


def located_curves(axes: Axes, views: Sequence[View]) -> bool:
    entries: list[tuple[Artist, str]] = []
    for view, colour in zip(views, COLOURS, strict=False):
        if len(view.history) > 1 and view.agent.any() and not view.clocks_only:
            share = view.series("located") / view.agent.sum()
            dots = "o" if len(share) < 30 else ""
            line = axes.plot(_rounds(view), share, color=colour, lw=1.8, marker=dots, ms=3)[0]
            entries.append((line, view.label))
    axes.set(ylim=(-0.03, 1.03), ylabel="agents located")
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    _round_axis(axes, views)
    return _legend(axes, entries)


def coverage_curves(axes: Axes, views: Sequence[View]) -> bool:
    entries: list[tuple[Artist, str]] = []
    for view, colour in zip(views, COLOURS, strict=False):
        if view.continuous and np.isfinite(share := view.series("coverage_95")).any():
            entries.append((axes.plot(_rounds(view), share, color=colour, lw=0.8)[0], view.label))
    if entries:
        entries.append((axes.axhline(0.95, color=MUTED, ls="--", lw=1), "95%"))
    axes.set(ylim=(-0.03, 1.03), ylabel="located agents inside")
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    _round_axis(axes, views)
    return _legend(axes, entries)


def byte_rate_curves(axes: Axes, views: Sequence[View]) -> bool:
    entries: list[tuple[Artist, str]] = []
    for view, colour in zip(views, COLOURS, strict=False):
        if view.continuous and len(view.history) > 1:
            time_s = _rounds(view)
            rate = np.diff(_sent(view, "bytes")) / np.maximum(np.diff(time_s), 1e-6)
            entries.append((axes.plot(time_s[1:], rate, color=colour, lw=1.2)[0], view.label))
    axes.set(ylim=(0, axes.get_ylim()[1] * 1.1), ylabel="air bytes per node and second")
    axes.yaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    _round_axis(axes, views)
    return _legend(axes, entries)


def load_curves(axes: Axes, views: Sequence[View]) -> bool:
    entries: list[tuple[Artist, str]] = []
    for view, colour in zip(views, COLOURS, strict=False):
        if view.result.steps == 1 and np.isfinite(load := view.series("channel_load")).any():
            dots = "o" if len(load) < 30 else ""
            line = axes.plot(_rounds(view), load, color=colour, lw=1.2, marker=dots, ms=3)[0]
            entries.append((line, view.label))
    axes.set(ylim=(0, axes.get_ylim()[1] * 1.1), ylabel="load at the busiest receiver")
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    _round_axis(axes, views)
    return _legend(axes, entries)


def outage_curves(axes: Axes, views: Sequence[View]) -> bool:
    upward = "track points" if all(view.tracked or view.continuous for view in views) else "agents"
    samples = [view.scored_errors_m() for view in views]
    return _exceedance(axes, views, samples, "position error (m)", f"{upward} with more")


def sigma_curves(axes: Axes, views: Sequence[View]) -> bool:
    samples = [view.sigma_m[view.sigma_m > 0] for view in views]
    return _exceedance(axes, views, samples, "claimed σ (m)", "agents with more")


def clock_sigma_curves(axes: Axes, views: Sequence[View]) -> bool:
    samples = [view.clock_sigma_s[view.clock_sigma_s > 0] for view in views]
    unit, size_s = time_unit(max((np.median(s) for s in samples if len(s)), default=0.0))
    samples = [sample / size_s for sample in samples]
    return _exceedance(axes, views, samples, f"claimed σ of offset ({unit})", "clocks with more")


def residual_histogram(axes: Axes, view: View) -> bool:
    known = np.isfinite(view.residual_m)
    if not known.any():
        return False
    residual_m, poor = view.residual_m[known], view.poor[known]
    reach_m = max(float(np.quantile(np.abs(residual_m), 0.98, method="lower")) * 1.5, 1e-3)
    edges_m = np.linspace(-reach_m, reach_m, 2 * int(np.clip(known.sum() ** 0.5, 8, 30)))
    clipped_m = np.clip(residual_m, -reach_m, reach_m)
    axes.stairs(np.histogram(clipped_m, edges_m)[0], edges_m, fill=True, color=BLUE, alpha=0.85)
    if poor.any():
        bars = axes.stairs(np.histogram(clipped_m[poor], edges_m)[0], edges_m, fill=True, color=RED)
        _legend(axes, [(bars, "poor links")])
    axes.set(xlabel="measured minus estimated range (m)", ylabel="links")
    axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    axes.yaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
    return True


def bytes_by_kind(axes: Axes, views: Sequence[View]) -> bool:
    """One run has a bar for each kind. Several have a bar each, split by kind."""
    tables = [view.result.traffic.air_bytes_by_kind for view in views]
    totals = {kind: sum(t.get(kind, 0) for t in tables) for table in tables for kind in table}
    kinds = sorted((kind for kind in totals if totals[kind] > 0), key=lambda kind: -totals[kind])
    if not kinds:
        return False
    sent = np.array(
        [
            [view.per_node(t.get(kind, 0)) for kind in kinds]
            for view, t in zip(views, tables, strict=True)
        ]
    )
    if len(kinds) > MAX_KINDS:
        sent = np.c_[sent[:, : MAX_KINDS - 1], sent[:, MAX_KINDS - 1 :].sum(axis=1)]
        kinds = [*kinds[: MAX_KINDS - 1], "other kinds"]
    if len(views) == 1:
        names, ends = kinds, sent[0]
        bars = axes.barh(range(len(kinds)), ends, 0.6, color=BLUE)
    else:
        names, ends, entries = [view.label for view in views], np.zeros(len(views)), []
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


def _exceedance(
    axes: Axes, views: Sequence[View], samples: Sequence[Floats], across: str, upward: str
) -> bool:
    pooled = np.concatenate(samples)
    pooled = pooled[np.isfinite(pooled) & (pooled > 0)]
    if not len(pooled):
        return False
    low, high = np.quantile(pooled, 0.02) / 1.5, pooled.max() * 1.5
    entries: list[tuple[Artist, str]] = []
    levels = np.geomspace(low, high, CURVE_POINTS)
    for view, sample, colour in zip(views, samples, COLOURS, strict=False):
        if np.isfinite(sample).any():
            beyond = 1 - np.searchsorted(np.sort(sample), levels, "right") / len(sample)
            entries.append((axes.plot(levels, beyond, color=colour, lw=1.8)[0], view.label))
    axes.set(xscale="log", xlim=(low, high), ylim=(-0.03, 1.03), xlabel=across, ylabel=upward)
    plain_log_ticks(axes.xaxis, high / low)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    return _legend(axes, entries)


def _sent(view: View, cost: Cost) -> Floats:
    total = view.series("air_bytes") if cost == "bytes" else 1e3 * view.series("airtime_s")
    return total * view.per_node(1)


def _settled(view: View, name: str) -> Floats:
    """Without the start of a continuous run, whose errors would dwarf all that follows."""
    values = view.series(name)
    if view.continuous and (settled := view.series("time_s") >= SETTLING_S).any():
        return np.where(settled, values, np.nan)
    return values


def _rounds(view: View) -> Floats:
    if view.continuous:
        return view.series("time_s")
    # The central solver's answer comes after all rounds, whatever its number.
    return np.maximum.accumulate(view.series("round" if view.result.steps == 1 else "step"))


def _round_name(view: View) -> str:
    return "time (s)" if view.continuous else "round" if view.result.steps == 1 else "time step"


def _round_axis(axes: Axes, views: Sequence[View]) -> None:
    names = {_round_name(view) for view in views}
    axes.set_xlabel(" or ".join(sorted(names)))
    last = max(_rounds(view).max(initial=1) for view in views)
    axes.xaxis.set_major_locator(MaxNLocator(8, integer=True, steps=[1, 2, 5, 10]))
    if last > 40 and names == {"round"}:
        # Most happens in the first rounds, so they get most of the room.
        axes.set_xscale("symlog", linthresh=2, linscale=0.4)
        ticks = [m * 10**power for power in range(6) for m in ((1, 2, 5) if last < 2e3 else (1,))]
        axes.set_xticks([0, *(tick for tick in ticks if tick <= last)])
        axes.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
        axes.set_xlim(-0.2, last * 1.2)
    else:
        axes.set_xlim(-0.03 * last, 1.03 * last)


def _cost_axis(axes: Axes, cost: Cost, sent: Floats) -> None:
    axes.set_xlabel(_COST_LABELS[cost])
    sent = sent[sent > 0]
    if len(sent) and sent.max() > 5 * sent.min():
        axes.set_xscale("log", nonpositive="mask")
        plain_log_ticks(axes.xaxis, sent.max() / sent.min())


def _legend(axes: Axes, entries: Sequence[tuple[Artist, str]]) -> bool:
    if entries:
        # A leading space keeps a label that starts with "_" from being taken for a hidden one.
        handles, labels = [artist for artist, _ in entries], [f" {text}" for _, text in entries]
        axes.legend(handles, labels, loc="best", handlelength=1.4, handletextpad=0.3)
    return bool(entries)
