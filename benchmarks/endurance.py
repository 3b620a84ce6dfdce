"""`warehouse` as processes, for ten minutes: flat error, flat memory, and each node's CPU time.

    python -m benchmarks.endurance [SECONDS]

Linux only, for /proc. The run is stored as it goes, so the coordinator's memory includes that.
"""

import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

import syncloc
from benchmarks.targets import Targets

DURATION_S, LEAST_S = 600.0, 30.0
SETTLED, NEARLY_OVER = 0.25, 0.95  # shares of the run, between which growth is measured


class Usage(NamedTuple):
    at_s: float
    cpu_s: float  # of all its threads
    resident_mb: float
    peak_mb: float


def usage_of(pid: int) -> Usage:
    ticks = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13]
    status = Path(f"/proc/{pid}/status").read_text()
    sizes_kb = dict(re.findall(r"(Vm\w+):\s*(\d+)", status))
    resident_mb, peak_mb = (int(sizes_kb[name]) * 1024 / 1e6 for name in ("VmRSS", "VmHWM"))
    cpu_s = sum(map(int, ticks)) / os.sysconf("SC_CLK_TCK")
    return Usage(time.monotonic(), cpu_s, resident_mb, peak_mb)


def children_of(pid: int) -> list[int]:
    lists = (path.read_text() for path in Path(f"/proc/{pid}/task").glob("*/children"))
    return [int(child) for listed in lists for child in listed.split()]


def measure(duration_s: float, out: Path) -> list[tuple[Usage, Usage]]:
    """Early and late usage of the coordinator, then of each node."""
    command = [sys.executable, "-m", "syncloc", "run", "warehouse", f"--duration={duration_s}"]
    with tempfile.TemporaryFile("w+") as log:
        run = subprocess.Popen([*command, f"--out={out}"], stdout=log, stderr=log)
        try:
            while not out.exists() and run.poll() is None:  # it is made as the run begins
                time.sleep(0.1)
            start_s, samples = time.monotonic(), []
            for share in (SETTLED, NEARLY_OVER):
                time.sleep(max(start_s + share * duration_s - time.monotonic(), 0))
                if run.poll() is None:
                    samples.append([usage_of(pid) for pid in [run.pid, *children_of(run.pid)]])
            if run.wait():
                log.seek(0)
                raise SystemExit(log.readlines()[-1])
        finally:
            run.kill()
    return list(zip(*samples, strict=True))


def core_percent(early: Usage, late: Usage) -> float:
    return 100 * (late.cpu_s - early.cpu_s) / (late.at_s - early.at_s)


def main() -> None:
    duration_s = float(sys.argv[1]) if len(sys.argv) > 1 else DURATION_S
    if not LEAST_S <= duration_s < np.inf:
        raise SystemExit(f"give a finite duration of at least {LEAST_S:g} s")
    targets = Targets(f"warehouse as processes, for {duration_s:g} s")
    with tempfile.TemporaryDirectory() as folder:
        coordinator, *nodes = measure(duration_s, Path(folder) / "run")
        result = syncloc.open_run(Path(folder) / "run")
    assert result.score
    targets.note("position RMSE", f"{result.score.position_rmse_m:.3f} m")
    targets.note("clock RMSE", f"{(result.score.clock_rmse_s or np.nan) * 1e9:.2f} ns")
    targets.note("inside the 95% ellipse", f"{result.score.coverage_95:.1%}")
    for name in ("position_rmse_m", "clock_rmse_s"):
        errors = np.array([getattr(progress, name) for progress in result.history], float)
        _, second, _, last = (np.sqrt(np.mean(it**2)) for it in np.array_split(errors, 4))
        targets.at_most(f"{name}, last quarter over the second", last / second, 1.25)
    targets.at_most("warnings", len(result.warnings), 0)
    for warning in result.warnings:
        targets.note("", warning)
    steps = result.traffic.air_packets / len(nodes) / result.rounds
    targets.note("periods in which a node woke in time", f"{steps:.2%}")

    shares = [core_percent(*node) for node in nodes]
    targets.note("each node's share of a core, %", " ".join(f"{share:.1f}" for share in shares))
    targets.at_most("the busiest node's share of a core, %", max(shares), 4)
    targets.at_most("a node's peak memory, MB", max(late.peak_mb for _, late in nodes), 45)
    growth_mb = max(late.resident_mb - early.resident_mb for early, late in nodes)
    targets.at_most("a node's growth, MB", growth_mb, 0.5)
    early, late = coordinator
    targets.note("the coordinator", f"{core_percent(early, late):.1f}%, {late.peak_mb:.0f} MB")
    targets.at_most(
        "the coordinator's memory, late over early", late.resident_mb / early.resident_mb, 1.05
    )
    targets.finish()


if __name__ == "__main__":
    main()
