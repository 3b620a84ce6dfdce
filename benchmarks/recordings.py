"""`solve` on recordings of real radios.

SYNCLOC_FIELD_DATA=FOLDER python -m benchmarks.recordings [ALGORITHM]
"""

import math
import os
import sys
from pathlib import Path
from typing import Any

import syncloc
from benchmarks.targets import Targets

# The folder, its file, the options, and the most horizontal RMSE in metres
RECORDINGS: list[tuple[str, str, dict[str, Any], float]] = [
    ("plant", "ranges.csv", {}, 0.25),
    ("lab-ticks", "exchanges.csv", {"calibrate": True, "tick": "dw1000"}, 0.09),
    ("uncalibrated", "ranges.csv", {"calibrate": True}, 0.27),
    ("robots-still", "ranges.csv", {"calibrate": True}, 0.17),
    ("robots-still", "ranges.csv", {"calibrate": True, "relative": True}, 0.17),
]
# The listening tag has no surveyed place. This is where a central solver of another design puts it.
LOCO_REFERENCE_M = 1.92, 3.01


def loco_miss_m(data: Path, algorithm: str) -> float:
    folder = data / "loco-passive"
    options: dict[str, Any] = {"tick": "dw1000", "calibrate": True, "algorithm": algorithm}
    result = syncloc.solve(folder / "packets.csv", folder / "nodes.csv", **options)
    (tag,) = (node for node in result.nodes if node.role == "agent")
    located = tag.status == "located" and tag.position
    return math.dist(located[:2], LOCO_REFERENCE_M) if located else math.inf


def solve(folder: Path, file: str, **options: Any) -> syncloc.Result:
    nodes = None if options.get("relative") else folder / "nodes.csv"
    return syncloc.solve(folder / file, nodes, truth=folder / "truth.csv", **options)


def main() -> None:
    targets, data = Targets("Static field recordings"), os.environ.get("SYNCLOC_FIELD_DATA")
    if not data:
        targets.note("skipped", "SYNCLOC_FIELD_DATA does not name their folder")
        return
    for algorithm in sys.argv[1:] or ["multimode", "central"]:
        inside = scored = 0
        for name, file, options, most_m in RECORDINGS:
            result = solve(Path(data, name), file, algorithm=algorithm, **options)
            assert result.score and result.score.horizontal_rmse_m
            label = f"{algorithm}, {name}{', relative' * ('relative' in options)}: RMSE (m)"
            targets.at_most(label, result.score.horizontal_rmse_m, most_m)
            agents = [it for it in result.nodes if it.role == "agent" and it.true_position]
            located = sum(it.status == "located" for it in agents)
            inside += round((result.score.coverage_95 or 0) * located)
            scored += located
        miss_m = loco_miss_m(Path(data), algorithm)
        targets.at_most(f"{algorithm}, loco-passive: from the reference (m)", miss_m, 0.2)
        targets.between(
            f"{algorithm}: {inside} of {scored} in the 95% ellipse", inside / scored, 0.8, 1
        )
    targets.finish()


if __name__ == "__main__":
    main()
