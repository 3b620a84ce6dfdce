"""How many times faster than its recording `syncloc track` runs, start-up included, and how well.

SYNCLOC_FIELD_DATA=FOLDER python -m benchmarks.track
"""

import os
import re
import resource
import subprocess
import sys
from pathlib import Path

from benchmarks.targets import Targets

RUNS = 3  # the fastest counts: other work on the machine only ever adds time
QUALITIES = {"RMSE": "horizontal RMSE (m)", "median of": "miss of the next stamp (ns)"}
RECORDINGS = {
    "outdoor-los": (["ranges.csv"], "RMSE", 0.85),
    "outdoor-nlos": (["ranges.csv"], "RMSE", 0.45),
    "wifi-office": (["ranges.csv"], "RMSE", 3.0),
    "lab-ticks": (["exchanges.csv", "--tick", "dw1000", "--calibrate"], "median of", 0.7),
}


def used_s() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def run(folder: Path, arguments: list[str]) -> tuple[float, str]:
    """The CPU time, and the closing summary."""
    command = [sys.executable, "-m", "syncloc", "track", *arguments]
    command += ["--nodes", "nodes.csv", "--truth", "truth.csv"]
    before_s = used_s()
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True)
    return used_s() - before_s, done.stderr


def figure(pattern: str, summary: str) -> float:
    return float(re.findall(pattern + r" +([\d,.]+)", summary)[0].replace(",", ""))


def main() -> None:
    targets = Targets("Tracking field recordings")
    data = os.environ.get("SYNCLOC_FIELD_DATA")
    if not data:
        targets.note("skipped", "SYNCLOC_FIELD_DATA does not name the folder of field recordings")
        return
    for name, (arguments, pattern, limit) in RECORDINGS.items():
        cpu_s, summary = min(run(Path(data) / name, arguments) for _ in range(RUNS))
        duration_s = figure("tracked", summary)
        rmse = f"RMSE {figure('RMSE', summary):.3f} m"
        targets.note(name, f"{duration_s / cpu_s:.0f} times as fast as it was recorded, {rmse}")
        targets.at_most(f"{name}: CPU time, over the duration", cpu_s / duration_s, 1 / 20)
        targets.at_most(f"{name}: {QUALITIES[pattern]}", figure(pattern, summary), limit)
    targets.finish()


if __name__ == "__main__":
    main()
