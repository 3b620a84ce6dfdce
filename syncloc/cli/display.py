"""Progress on standard error, and the closing table on standard output."""

import sys
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from decimal import Decimal
from pathlib import Path

from rich.console import Console
from rich.table import Table
from rich.text import Text

from coordinator.formatting import counted, percent, point, seconds
from coordinator.result import (
    SETTLING_S,
    Clock,
    ContinuousResult,
    NodeResult,
    PeriodProgress,
    Progress,
    ProgressHook,
    Result,
    TrackResult,
)
from node.console.stdio import data_output
from node.console.terminal import printable
from protocol.errors import RunError

EVERY_LINE_ROUNDS = 12  # without a terminal, later rounds print at most one line a second
LISTED_NODES = 40


@contextmanager
def live_progress() -> Iterator[ProgressHook]:
    console = Console(stderr=True)
    if console.is_terminal:
        with console.status("starting") as status:
            yield lambda progress: status.update(_progress_line(progress))
        return
    printed_s = 0.0

    def print_line(progress: Progress) -> None:
        nonlocal printed_s
        continuous = isinstance(progress, PeriodProgress)
        early = not continuous and not progress.step and progress.round <= EVERY_LINE_ROUNDS
        if early or time.monotonic() > printed_s + 1:
            console.out(_progress_line(progress), highlight=False)
            printed_s = time.monotonic()

    yield print_line


def show_result(result: Result, as_json: bool, out: Path | None, nodes: bool = False) -> None:
    """`nodes` adds each agent's position. An interrupted run is shown, and then fails."""
    tables = [_agent_table(result)] if nodes and not as_json else []
    tables.append(_summary_table(result, out))
    try:
        if as_json:
            print(result.to_json(), file=data_output(), flush=True)
        else:
            Console(highlight=False).print(*tables)
    except BrokenPipeError:
        raise
    except OSError:  # such as a full disk, which must not lose the result
        Console(highlight=False, stderr=True).print(*tables)
        raise
    finally:
        _warn(result)
    _check_written(result)
    if result.partial:
        raise RunError("the run was cut short; its result is marked partial")


def show_track_result(result: TrackResult, as_json: bool, out: Path | None) -> None:
    """On standard error, since the rows have standard output."""
    score, miss_s = result.score, result.stamp_miss_s
    stopped = ", then stopped" if result.partial else ""
    rows = {
        "tracked": f"{result.duration_s:,.1f} s of {result.name}{stopped}",
        "agents at the end": _status_counts(result),
        "noise": result.noise_m and f"{result.noise_m:.3f} m",
        "horizontal RMSE": score and f"{score.horizontal_rmse_m:.3f} m",
        "in 95% ellipse": score and percent(score.coverage_95),
        "range scale": result.range_scale not in (None, 1) and f"{result.range_scale:.4f}",
        "next receive stamp": miss_s and f"missed by a median of {miss_s * 1e9:,.3f} ns",
        "rows set aside": counted(result.set_aside),
        "frames refused": counted(result.traffic.rejected),
        "stored in": not result.unwritten and out,
    }
    for name, value in rows.items():
        if value and not as_json:
            print(f"{name:<20}{printable(str(value))}", file=sys.stderr)
    _warn(result)
    _check_written(result)


def _check_written(result: Result) -> None:
    if result.unwritten:
        raise RunError(f"could not write {', '.join(result.unwritten)}")


def _warn(result: Result) -> None:
    for warning in result.warnings:
        print(f"warning: {printable(warning)}", file=sys.stderr)


def _status_counts(result: Result) -> str:
    return counted(Counter[str](node.status for node in result.nodes if node.role == "agent"))


def _progress_line(progress: Progress) -> str:
    parts = [f"step {progress.step}"] if progress.step else []
    if isinstance(progress, PeriodProgress):
        parts.append(f"{progress.time_s:7,.1f} s")
    else:
        parts.append(f"round {progress.round:3}")
    parts.append(f"{progress.located:3} located")
    if progress.position_rmse_m is not None:
        parts.append(f"error {progress.position_rmse_m:7.3f} m")
    if progress.clock_rmse_s is not None:
        parts.append(f"clocks {seconds(progress.clock_rmse_s):>9}")
    return "  ".join([*parts, f"{progress.air_bytes:,} bytes"])


def _summary_table(result: Result, out: Path | None) -> Table:
    lost = sum(node.status == "lost" and node.role == "anchor" for node in result.nodes)
    rows = {
        "run": f"{result.name}: {result.algorithm}, {len(result.nodes)} nodes, {result.engine}",
        **_length_rows(result),
        "frame": str(result.frame or _geodetic_frame(result)),
        "anchors": f"{lost} lost" if lost else "",
        **_score_rows(result),
        **_traffic_rows(result),
        "rows set aside": counted(result.set_aside),
        "stored in": str(out) if out and not result.unwritten else "",
    }
    table = Table.grid(padding=(0, 2))
    table.add_column(style="bold")
    table.add_column(overflow="fold")
    for name, value in rows.items():
        if value:
            table.add_row(name, Text(printable(value)))
    return table


def _geodetic_frame(result: Result) -> str:
    origin = result.origin_lat_lon
    return f"x east and y north of {origin[0]:.8f}, {origin[1]:.8f}" if origin else ""


def _length_rows(result: Result) -> dict[str, str]:
    if isinstance(result, ContinuousResult):
        periods = f"{result.rounds:,} periods, scored from {SETTLING_S:g} s in"
        return {
            "duration": f"{result.duration_s:,.1f} s in {periods}",
            "agents at the end": _status_counts(result),
        }
    steps = f"{result.steps} steps; in the last, " if result.steps > 1 else ""
    return {
        "rounds": f"{steps}{result.timing_rounds} of timing + {result.rounds} of messages",
        "agents": _status_counts(result),
    }


def _score_rows(result: Result) -> dict[str, str]:
    score = result.score
    if not score:
        return {}
    rows = {}
    if score.position_rmse_m is not None:
        bound = f" (bound {score.position_bound_m:.3f} m)" if score.position_bound_m else ""
        aligned = " after the best rigid alignment with the truth" if result.frame else ""
        rows["position RMSE"] = f"{score.position_rmse_m:.3f} m{bound}{aligned}"
        rows["off by over 1 m"] = percent(score.outage_1m)
    if score.coverage_95 is not None:
        rows["in 95% ellipse"] = f"{percent(score.coverage_95)} of located agents"
    if score.clock_rmse_s is not None:
        bound = f" (bound {seconds(score.clock_bound_s)})" if score.clock_bound_s else ""
        rows["clock RMSE"] = seconds(score.clock_rmse_s) + bound
    if score.skew_rmse_ppm is not None:
        rows["skew RMSE"] = f"{score.skew_rmse_ppm:.3g} ppm"
    return rows


def _traffic_rows(result: Result) -> dict[str, str]:
    traffic, nodes = result.traffic, len(result.nodes)
    per, duration_s = "per node", 1.0
    if isinstance(result, ContinuousResult) and result.duration_s:
        per, duration_s = "per node and second", result.duration_s
    air_bytes = traffic.air_bytes / nodes / duration_s
    rows = {"on the air": f"{air_bytes:,.0f} bytes {per}, {traffic.air_packets:,} packets in all"}
    if traffic.airtime_s is not None:
        airtime_s = traffic.airtime_s / nodes / duration_s
        rows["airtime"] = f"{seconds(airtime_s)} {per}, {seconds(traffic.airtime_s)} in all"
        rows["channel load"] = f"{percent(traffic.channel_load)} at the busiest receiver"
        rows["collisions"] = f"{traffic.collisions:,} receptions lost" if traffic.collisions else ""
    if traffic.socket_datagrams:
        datagrams = f"{traffic.socket_datagrams:,} datagrams"
        rows["on sockets"] = f"{traffic.socket_bytes:,} bytes, {datagrams}"
    rows["rejected"] = counted(traffic.rejected)
    return rows


def _agent_table(result: Result) -> Table:
    agents = [node for node in result.nodes if node.role == "agent"]
    headers = ["id", "status", "position (m)", "lat, lon", "± (m)", "clock offset (s)", "note"]
    if not result.origin_lat_lon:
        headers.remove("lat, lon")
    if not any(node.clock for node in agents):
        headers.remove("clock offset (s)")
    rows = [_agent_cells(node) for node in agents[:LISTED_NODES]]
    if len(agents) > LISTED_NODES:
        rows.append(
            {"id": "…", "note": f"{len(agents) - LISTED_NODES:,} more: use --out or --json"}
        )
    table = Table(*headers, box=None, pad_edge=False)
    for row in rows:
        table.add_row(*(Text(printable(row.get(header, ""))) for header in headers))
    table.add_row()
    return table


def _agent_cells(node: NodeResult) -> dict[str, str]:
    variance_m2 = sum(row[axis] for axis, row in enumerate(node.covariance or []))
    return {
        "id": node.id,
        "status": node.status,
        "position (m)": point(node.position),
        "lat, lon": "" if node.lat is None else f"{node.lat:.8f}, {node.lon:.8f}",
        "± (m)": f"{abs(variance_m2) ** 0.5:.2f}" if node.covariance else "",
        "clock offset (s)": _offset(node.clock),
        "note": node.reason or "".join(f"or {point(other)}" for other in node.alternatives),
    }


def _offset(clock: Clock | None) -> str:
    """In seconds, to the second digit of its sigma."""
    if not clock:
        return ""
    sigma_ps = clock.offset_sigma_ps or 0
    decimals = min(max(14 - len(str(sigma_ps)), 0), 12)
    offset, sigma = (f"{Decimal(it) / 10**12:.{decimals}f}" for it in (clock.offset_ps, sigma_ps))
    return f"{offset} ± {sigma}" if sigma_ps else offset
