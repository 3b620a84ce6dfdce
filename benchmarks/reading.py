"""Reading a million rows into a network, against a bare pass of Python's csv module over them."""

import csv
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.targets import Targets
from protocol.instants import LIGHT_M_PER_S
from syncloc.inputs.recordings.options import check_options
from syncloc.inputs.replay.network import build_replay

ROWS, NODES, REPEATS = 1_000_000, 40, 3
MAX_RATIOS = {"ranges": 3.5, "timed ranges": 3.5, "packets": 10, "exchanges": 10}
UNIX_S = 1_790_000_000
TICKS_PER_S = 499_200_000 * 128


def write_recordings(folder: Path) -> dict[Path, str | None]:
    """The files, and their ticks."""
    random = np.random.default_rng(1)
    first = random.integers(0, NODES, ROWS)
    second = (first + random.integers(1, NODES, ROWS)) % NODES
    place_m = random.uniform(0, 30, (NODES, 2))
    range_m = np.linalg.norm(place_m[first] - place_m[second], axis=1)
    range_m += random.normal(0, 0.1, ROWS)
    ranges, exchanges = folder / "ranges.csv", folder / "exchanges.csv"
    rows = np.c_[first, second, range_m]
    np.savetxt(ranges, rows, "%d,%d,%.3f", header="from,to,range", comments="")
    timed = folder / "timed ranges.csv"
    rows = np.c_[np.arange(ROWS) / 1000, rows]
    np.savetxt(timed, rows, "%.3f,n%d,n%d,%.3f", header="time,from,to,range", comments="")
    # Poll, reply and final, 0.3 ms apart, on 40-bit counters that start anywhere.
    flight_s, sent_s = range_m / LIGHT_M_PER_S, np.arange(ROWS)[:, None] / 1000
    true_s = sent_s + np.arange(6) // 2 * 3e-4 + np.arange(6) % 2 * flight_s[:, None]
    owner = np.c_[first, second, second, first, first, second]
    ticks = (
        (true_s * TICKS_PER_S).astype(np.int64) + random.integers(0, 2**40, NODES)[owner]
    ) % 2**40
    header = "from,to,t1,t2,t3,t4,t5,t6"
    np.savetxt(exchanges, np.c_[first, second, ticks], "%d", ",", header=header, comments="")
    # Single packets, in Unix seconds to the picosecond: too long for a float or for int64.
    packets = folder / "packets.csv"
    sent, received = (np.divmod(np.rint(true_s[:, k] * 1e12).astype(int), 10**12) for k in (0, 1))
    rows = np.c_[first, second, *sent, *received]
    rows[:, [2, 4]] += UNIX_S
    np.savetxt(packets, rows, "%d,%d,%d.%012d,%d.%012d", header="from,to,tx,rx", comments="")
    return {ranges: None, timed: None, packets: None, exchanges: "dw1000"}


def bare_pass(path: Path) -> None:
    with path.open(newline="") as file:
        sum(map(len, csv.reader(file)))


def cpu_time_s(work: Callable[[], object]) -> float:
    start_s = time.process_time()
    work()
    return time.process_time() - start_s


def main() -> None:
    targets = Targets(f"Reading a million rows: the least CPU time of {REPEATS} turns")
    with tempfile.TemporaryDirectory() as folder:
        for path, tick in write_recordings(Path(folder)).items():
            ours = partial(build_replay, path, None, None, check_options(None, tick=tick))
            turns_s = [
                [cpu_time_s(ours), cpu_time_s(partial(bare_pass, path))] for _ in range(REPEATS)
            ]
            (ours_s, bare_s), name = np.min(turns_s, axis=0), path.stem
            targets.note(name, f"{ours_s:.2f} s; the bare pass takes {bare_s:.2f} s")
            targets.at_most(f"{name}: time, over the bare pass", ours_s / bare_s, MAX_RATIOS[name])
    targets.finish()


if __name__ == "__main__":
    main()
