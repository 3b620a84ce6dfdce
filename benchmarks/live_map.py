"""The live map: its first dots, its frame rate with 1,000 nodes, and what stalled browsers cost.

    python -m benchmarks.live_map [start] [frames] [stalls]

It needs Chromium, and Linux for /proc.
"""

import sys
import time
from collections import deque
from contextlib import closing
from typing import NamedTuple

import numpy as np

from benchmarks.endurance import usage_of
from benchmarks.live_client import Command, chromium, open_map, until
from benchmarks.targets import Targets

CROWD = [
    *("run", "swarm50", "--engine=simulation", "--duration=inf"),
    *("--set=network.size_m=[275,200]", "--set=network.agents=892", "--set=clocks.masters=anchors"),
]
FRAMES_S = 8
STALLED, PHASE_S = 20, 24
RENEW_S = 0.4  # each stalled reader is replaced after 8 s, before the server would drop it
_LOCATED = "view.network.nodes.filter((node) => node.kind === 'located').length"
# Every frame is drawn in full, whether or not a node has moved. Returns the times between them.
_TIME_FRAMES = """async ([seconds, pans]) => {
    const times = [];
    while (times.length < 2 || times.at(-1) - times[0] < 1000 * seconds) {
        if (pans) view.camera.pan(4 * Math.cos(performance.now() / 500), 0);
        view.redraw();
        times.push(await new Promise(requestAnimationFrame));
    }
    return times.slice(1).map((time, at) => time - times[at]);
}"""


def start(targets: Targets) -> None:
    with chromium() as browser:
        page = browser.new_page()
        began_s = time.monotonic()
        with closing(Command("run", "warehouse")) as run:
            targets.note("from the command to its address, s", f"{time.monotonic() - began_s:.1f}")
            open_map(page, run.url)
            until(lambda: page.evaluate(_LOCATED) == 8)
            page.screenshot()
            targets.at_most("to all 8 agents on the map, s", time.monotonic() - began_s, 15)


def frames(targets: Targets) -> None:
    with chromium() as browser, closing(Command(*CROWD)) as run:
        page = open_map(browser.new_page(viewport={"width": 1440, "height": 900}), run.url)
        until(lambda: page.evaluate(f"{_LOCATED} > 800 && view.network.state.time_s > 8"))
        state = run.state()
        targets.between("nodes", len(state["nodes"]), 1000, 1000)
        targets.note("links", f"{len(state['links']):,}")
        views = {"all in view": 1.0, **{f"panning at {zoom}×": zoom for zoom in (2, 3.5, 5, 8)}}
        for name, zoom in views.items():
            page.evaluate(f"view.fit(); view.draw(); view.camera.zoom({zoom})")
            gaps_ms = np.array(page.evaluate(_TIME_FRAMES, [FRAMES_S, zoom > 1]))
            targets.between(f"frames a second, {name}", 1000 / gaps_ms.mean(), 30, np.inf)
            targets.note("  95% of frames come within, ms", f"{np.quantile(gaps_ms, 0.95):.0f}")


class Phase(NamedTuple):
    pace: float  # the run's time over real time
    beacons_per_s: float
    growth_mb: float
    core_share: float


def _phase(run: Command, stalled: int) -> Phase:
    """The stalled readers come one at a time, so that each is stuck in a different state."""
    readers = deque(run.stalled() for _ in range(stalled))
    first, before = run.state(), usage_of(run.process.pid)
    while time.monotonic() < before.at_s + PHASE_S:
        time.sleep(RENEW_S)
        if stalled:
            readers.popleft().close()
            readers.append(run.stalled())
    last, after = run.state(), usage_of(run.process.pid)
    for reader in readers:
        reader.close()
    real_s = after.at_s - before.at_s
    return Phase(
        (last["time_s"] - first["time_s"]) / real_s,
        (last["traffic"]["air_packets"] - first["traffic"]["air_packets"]) / real_s,
        after.resident_mb - before.resident_mb,
        (after.cpu_s - before.cpu_s) / real_s,
    )


def stalls(targets: Targets) -> None:
    """A young run's memory grows by itself, with the periods that it keeps for its result."""
    with closing(Command("run", "warehouse")) as run:
        until(lambda: run.state()["time_s"] > 5)
        alone, first, second = (_phase(run, count) for count in (0, STALLED, STALLED))
    targets.note(f"warehouse as processes, with {STALLED} stalled readers", "")
    targets.between("  the run's pace, against none", second.pace / alone.pace, 0.97, 1.03)
    ratio = second.beacons_per_s / alone.beacons_per_s
    targets.between("  the nodes' beacons a second, against none", ratio, 0.97, 1.03)
    shares = f"{alone.core_share:.0%} with none, {second.core_share:.0%} with them"
    targets.note("  the coordinator's share of a core", shares)
    targets.note(f"  its growth in {PHASE_S} s with none, MB", f"{alone.growth_mb:.2f}")
    targets.at_most("  more than that as they come, MB", first.growth_mb - alone.growth_mb, 4)
    targets.at_most("  and from then on, MB", second.growth_mb - alone.growth_mb, 0.5)


def main() -> None:
    parts = {part.__name__: part for part in (start, frames, stalls)}
    if unknown := set(sys.argv[1:]) - set(parts):
        raise SystemExit(f"no such part: {unknown.pop()}; choose from {', '.join(parts)}")
    targets = Targets("the live map")
    for name in sys.argv[1:] or parts:
        parts[name](targets)
    targets.finish()


if __name__ == "__main__":
    main()
