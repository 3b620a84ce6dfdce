"""Charts of runs' histories. Each returns whether it found anything to draw."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter, StrMethodFormatter

from coordinator.formatting import time_unit
from coordinator.result import SETTLING_S
from protocol.arrays import Floats
from syncloc.outputs.report.style import AMBER, MUTED, LegendEntry, add_legend, plain_log_ticks
from syncloc.outputs.report.view import View

Quantity = Literal["position", "clock", "skew"]
Cost = Literal["bytes", "airtime"]
_COST_LABELS = {"bytes": "air bytes per node, so far", "airtime": "airtime per node, so far (ms)"}
_UNITS = {"position": "m", "clock": "s", "skew": "ppm"}
FEW_POINTS = 30  # a shorter curve has a dot on each
LOG_RATIO = 5  # an axis whose values differ by more is logarithmic
HOLDOVER_RATIO = 10  # clocks that agree this much better than they keep time get a second curve


def errors(axes: Axes, views: Sequence[View], quantity: Quantity, cost: Cost | None = None) -> bool:
    """Against that cost, or else against rounds or time."""
    unit, unit_size = _UNITS[quantity], 1.0
    bound_name = f"{quantity}_bound_{unit}"
    rmse = {view: _settled(view, f"{quantity}_rmse_{unit}") for view in views}
    rmse = {view: values for view, values in rmse.items() if (values > 0).any()}
    if not rmse:
        return False
    if quantity == "clock":
        unit, unit_size = time_unit(min(values[values > 0].min() for values in rmse.values()))

    entries: list[LegendEntry] = []
    drawn = []
    for view, values in rmse.items():
        x = _cost(view, cost) if cost else _rounds(view)
        error = np.where(values > 0, values / unit_size, np.nan)
        width = 0.8 if view.tracked or view.continuous else 1.8
        entries.append(_curve(axes, view, x, error, width))
        axes.plot(x[-1], error[-1], "o", color=view.colour, ms=7, mec="white")
        drawn.append(error)
        if quantity == "clock" and view.continuous and len(views) == 1:
            spread = _settled(view, "clock_spread_s") / unit_size
            if (error > HOLDOVER_RATIO * spread).any():
                (line,) = axes.plot(x, spread, color=AMBER, lw=width)
                entries.append((line, "against each other"))
                drawn.append(spread)
    bounds = _bounds(list(rmse), bound_name)
    for bound, colour in bounds:
        line = axes.axhline(bound / unit_size, color=colour, ls="--", lw=1)
        drawn.append(np.array([bound / unit_size]))
    if bounds:
        entries.append((line, "Cramér-Rao bound"))

    _error_axis(axes, np.concatenate(drawn), f"{quantity} RMSE ({unit})")
    if cost:
        _cost_axis(axes, cost, np.concatenate([_cost(view, cost) for view in rmse]))
    else:
        _round_axis(axes, views)
    add_legend(axes, entries)
    return True


def located(axes: Axes, views: Sequence[View]) -> bool:
    entries = [
        _curve(axes, view, _rounds(view), view.series("located") / view.agent.sum(), 1.8)
        for view in views
        if len(view.history) > 1 and view.agent.any() and not view.clocks_only
    ]
    axes.set(ylim=(-0.03, 1.03), ylabel="agents located")
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    return _finish(axes, views, entries)


def coverage(axes: Axes, views: Sequence[View]) -> bool:
    entries = [
        _curve(axes, view, _rounds(view), share, 0.8, dots=False)
        for view in views
        if view.continuous and np.isfinite(share := view.series("coverage_95")).any()
    ]
    if entries:
        entries.append((axes.axhline(0.95, color=MUTED, ls="--", lw=1), "95%"))
    axes.set(ylim=(-0.03, 1.03), ylabel="located agents inside")
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    return _finish(axes, views, entries)


def byte_rate(axes: Axes, views: Sequence[View]) -> bool:
    entries = []
    for view in views:
        if view.continuous and len(view.history) > 1:
            time_s = _rounds(view)
            rate = np.diff(_cost(view, "bytes")) / np.maximum(np.diff(time_s), 1e-6)
            entries.append(_curve(axes, view, time_s[1:], rate, 1.2, dots=False))
    axes.set(ylim=(0, axes.get_ylim()[1] * 1.1), ylabel="air bytes per node and second")
    axes.yaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    return _finish(axes, views, entries)


def channel_load(axes: Axes, views: Sequence[View]) -> bool:
    entries = [
        _curve(axes, view, _rounds(view), load, 1.2)
        for view in views
        if view.result.steps == 1 and np.isfinite(load := view.series("channel_load")).any()
    ]
    axes.set(ylim=(0, axes.get_ylim()[1] * 1.1), ylabel="load at the busiest receiver")
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    return _finish(axes, views, entries)


def _curve(
    axes: Axes, view: View, x: Floats, y: Floats, width: float, dots: bool = True
) -> LegendEntry:
    marker = "o" if dots and len(y) < FEW_POINTS else ""
    (line,) = axes.plot(x, y, color=view.colour, lw=width, marker=marker, ms=3)
    return line, view.label


def _finish(axes: Axes, views: Sequence[View], entries: Sequence[LegendEntry]) -> bool:
    _round_axis(axes, views)
    add_legend(axes, entries)
    return bool(entries)


def _bounds(views: Sequence[View], name: str) -> list[tuple[float, str]]:
    """Each bound and its colour. Runs of the same network share one."""
    distinct = {
        f"{bound:.2g}": (bound, view.colour)
        for view in views
        if (bound := getattr(view.result.score, name, None))
    }
    return [(bound, colour if len(distinct) > 1 else MUTED) for bound, colour in distinct.values()]


def _error_axis(axes: Axes, values: Floats, label: str) -> None:
    low, high = values[values > 0].min(), values[values > 0].max()
    if high > LOG_RATIO * low:
        axes.set_yscale("log")
        plain_log_ticks(axes.yaxis, high / low)
        axes.set_ylim(low / 1.3 / (high / low) ** 0.03, high * 1.3)
    else:
        axes.set_ylim(0, high * 1.15)
    axes.set_ylabel(label)


def _cost(view: View, cost: Cost) -> Floats:
    """For each node so far, in bytes or milliseconds."""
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
    if view.continuous:
        return "time (s)"
    return "round" if view.result.steps == 1 else "time step"


def _round_axis(axes: Axes, views: Sequence[View]) -> None:
    names = {_round_name(view) for view in views}
    axes.set_xlabel(" or ".join(sorted(names)))
    last = max(_rounds(view).max(initial=1) for view in views)
    axes.xaxis.set_major_locator(MaxNLocator(8, integer=True, steps=[1, 2, 5, 10]))
    if last > 40 and names == {"round"}:
        # Most happens in the first rounds, so they get most of the room.
        axes.set_xscale("symlog", linthresh=2, linscale=0.4)
        digits = (1, 2, 5) if last < 2e3 else (1,)
        ticks = [digit * 10**power for power in range(6) for digit in digits]
        axes.set_xticks([0, *(tick for tick in ticks if tick <= last)])
        axes.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
        axes.set_xlim(-0.2, last * 1.2)
    else:
        axes.set_xlim(-0.03 * last, 1.03 * last)


def _cost_axis(axes: Axes, cost: Cost, sent: Floats) -> None:
    axes.set_xlabel(_COST_LABELS[cost])
    sent = sent[sent > 0]
    if len(sent) and sent.max() > LOG_RATIO * sent.min():
        axes.set_xscale("log", nonpositive="mask")
        plain_log_ticks(axes.xaxis, sent.max() / sent.min())
