"""Wall timing against chrony, in turn on one chain of network namespaces. Needs Linux and root.

python benchmarks/wall_clock.py [RUNS]

All namespaces share the host's clock, so each program's true error is known. chronyd and chronyc
come from PATH. chronyd runs with -x, and never touches the system's clock. Eleven runs take about
nine minutes.
"""

import contextlib
import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from protocol.arrays import Floats
from protocol.keys import write_keys

EXAMPLES = Path(__file__).parents[1] / "examples"
IDS = ("master", "hop1", "hop2", "hop3")
HUB, SUBNET = "hub", "192.0.2"  # the addresses exist only inside the namespaces
RUNS = 11
SPACING_S = 1 / 64  # a beacon and its primer, so 128 packets a second each way on each link
SYNCLOC_RUNS = {
    "syncloc, finite": [str(EXAMPLES / "wall.toml")],
    "syncloc, continuous": [str(EXAMPLES / "wall-continuous.toml"), "--duration=3"],
}
# chronyd polls at that rate, and at half of it, where it is often better. The better one counts.
CHRONY_POLLS = {"chrony, 128 a second": -7, "chrony, 64 a second": -6}
CHRONY_S = 18.0  # its hops settle one after another, and after 6 s it is several times worse
TIMEOUT_S = 120
LEAST_WITHIN_3_SIGMAS = 0.9
CHRONY_COMMON = """
bindaddress {address}
allow {subnet}.0/24
cmdport 0
bindcmdaddress {folder}/socket
pidfile {folder}/pid
"""
# Interleaved mode gives it the kernel's transmit stamps. F323 passes the frequency on.
CHRONY_SERVER = "server {upstream} minpoll {poll} maxpoll {poll} xleave extfield F323"


def space(host: str) -> str:
    return f"syncloc-{os.getpid()}-{host}"


def address(host: str) -> str:
    return f"{SUBNET}.{(HUB, *IDS).index(host) + 1}"


def ip(command: str) -> None:
    subprocess.run(["ip", *command.split()], check=True)


@contextlib.contextmanager
def hosts() -> Iterator[None]:
    """A namespace for each node, and one for the coordinator and the bridge that joins them."""
    with contextlib.ExitStack() as stack:
        for host in (HUB, *IDS):
            ip(f"netns add {space(host)}")
            stack.callback(ip, f"netns delete {space(host)}")
        hub = f"-n {space(HUB)}"
        ip(f"{hub} link add name air up type bridge")
        ip(f"{hub} address add {address(HUB)}/24 dev air")
        for host in IDS:
            ip(f"{hub} link add name {host}0 up master air type veth peer eth0 netns {space(host)}")
            ip(f"-n {space(host)} address add {address(host)}/24 dev eth0")
            ip(f"-n {space(host)} link set eth0 up")
        yield


@contextlib.contextmanager
def running(host: str, command: Sequence[str]) -> Iterator[subprocess.Popen[str]]:
    pipe = subprocess.PIPE
    inside = ["ip", "netns", "exec", space(host), *command]
    with subprocess.Popen(inside, stdout=pipe, stderr=pipe, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


def syncloc_errors_us(keys: str, options: Sequence[str]) -> tuple[list[float], list[float]]:
    """Each hop's error, and the sigma that it claims."""
    program = [sys.executable, "-m", "syncloc"]
    with contextlib.ExitStack() as stack:
        for id_ in IDS:
            arguments = ["node", f"--id={id_}", f"--coordinator={address(HUB)}", f"--keys={keys}"]
            stack.enter_context(running(id_, program + arguments))
        arguments = ["coordinator", *options, f"--bind={address(HUB)}", f"--keys={keys}"]
        arguments += [f"--set=exchange.spacing_s={SPACING_S}", "--json"]
        coordinator = stack.enter_context(running(HUB, program + arguments))
        output, complaints = coordinator.communicate(timeout=TIMEOUT_S)
        if coordinator.returncode:
            sys.exit(complaints)
    nodes = json.loads(output)["nodes"][1:]
    if untimed := [f"{node['id']} ({node['status']})" for node in nodes if not node["clock"]]:
        sys.exit(f"wall_clock: syncloc did not synchronise {', '.join(untimed)}\n{complaints}")
    errors_us = [node["clock_error_s"] * 1e6 for node in nodes]
    return errors_us, [node["clock"]["offset_sigma_ps"] / 1e6 for node in nodes]


def chrony_errors_us(chronyd: str, chronyc: str, poll: int) -> list[float]:
    """How far each hop's time is from the host's, which the master serves."""
    with contextlib.ExitStack() as stack:
        folders = [Path(stack.enter_context(tempfile.TemporaryDirectory())) for _ in IDS]
        daemons = []
        for upstream, host, folder in zip((None, *IDS), IDS, folders, strict=False):
            source = "local stratum 1"
            if upstream:
                source = CHRONY_SERVER.format(upstream=address(upstream), poll=poll)
            common = CHRONY_COMMON.format(address=address(host), subnet=SUBNET, folder=folder)
            (folder / "conf").write_text(f"{common}{source}\n")
            flags = ["-x", "-d", "-4", "-u", "root", "-t", str(TIMEOUT_S), "-f", f"{folder}/conf"]
            daemons.append(stack.enter_context(running(host, [chronyd, *flags])))
        time.sleep(CHRONY_S)
        for daemon in daemons:
            if daemon.poll() is not None:
                sys.exit(f"wall_clock: chronyd ended early: {daemon.communicate()[1]}")
        return [correction_us(chronyc, folders[hops], hops) for hops in range(1, len(IDS))]


def correction_us(chronyc: str, folder: Path, hops: int) -> float:
    """What a chronyd would add to the system's clock, if it were allowed to."""
    command = [chronyc, "-c", "-n", "-h", f"{folder}/socket", "tracking"]
    answer = subprocess.run(command, capture_output=True, text=True, check=True, timeout=TIMEOUT_S)
    _, _, stratum, _, correction_s, *_ = answer.stdout.split(",")
    if int(stratum) != hops + 1:
        sys.exit(f"wall_clock: chronyd at hop {hops} did not synchronise: {answer.stdout}")
    return float(correction_s) * 1e6


def measure(
    runs: int, chronyd: str | None, chronyc: str | None
) -> tuple[dict[str, Floats], dict[str, Floats]]:
    """By program, the errors' sizes and syncloc's sigmas, each of shape (runs, hops), in µs."""
    errors_us, sigmas_us = defaultdict(list), defaultdict(list)
    with tempfile.TemporaryDirectory() as keys, hosts():
        write_keys(Path(keys))
        for seed in range(1, runs + 1):
            for name, options in SYNCLOC_RUNS.items():
                errors, sigmas = syncloc_errors_us(keys, [*options, f"--seed={seed}"])
                errors_us[name].append(errors)
                sigmas_us[name].append(sigmas)
            if chronyd and chronyc:
                for name, poll in CHRONY_POLLS.items():
                    errors_us[name].append(chrony_errors_us(chronyd, chronyc, poll))
    sizes_us = {name: np.abs(rows) for name, rows in errors_us.items()}
    return sizes_us, {name: np.array(rows) for name, rows in sigmas_us.items()}


def report(errors_us: dict[str, Floats], sigmas_us: dict[str, Floats]) -> list[str]:
    """Print the figures, and return the targets that were missed."""

    def row(name: str, values_us: Floats) -> None:
        print(f"{name:<34}" + "".join(f"{value:8.2f}" for value in values_us))

    print(f"{'clock error in µs':<34}" + "".join(f"{id_:>8}" for id_ in IDS[1:]))
    medians_us = {name: np.median(rows, axis=0) for name, rows in errors_us.items()}
    for name, rows in errors_us.items():
        row(f"{name}: median", medians_us[name])
        row("  worst", rows.max(axis=0))
        if name in sigmas_us:
            row("  median sigma", np.median(sigmas_us[name], axis=0))
    rivals_us = [medians_us[name] for name in CHRONY_POLLS if name in medians_us]
    missed = [] if rivals_us else ["chronyd and chronyc are not on PATH, so nothing was compared"]
    for name, sigma_us in sigmas_us.items():
        within = np.mean(errors_us[name] <= 3 * sigma_us)
        print(f"{name}: {within:.0%} of errors within three sigmas")
        if within < LEAST_WITHIN_3_SIGMAS:
            missed.append(f"{name}: under {LEAST_WITHIN_3_SIGMAS:.0%} within three sigmas")
        if any((medians_us[name] > rival_us).any() for rival_us in rivals_us):
            missed.append(f"{name}: a median error is larger than chrony's")
    return missed


def main() -> None:
    if sys.platform != "linux" or os.geteuid():
        sys.exit("wall_clock: network namespaces need Linux and root")
    if len(sys.argv) > 2 or not all(it.isdecimal() and int(it) for it in sys.argv[1:]):
        sys.exit("usage: wall_clock.py [RUNS]")
    signal.signal(signal.SIGTERM, lambda *_: sys.exit("wall_clock: terminated"))  # and clean up
    runs, began_s = int(sys.argv[1]) if sys.argv[1:] else RUNS, time.monotonic()
    figures = measure(runs, shutil.which("chronyd"), shutil.which("chronyc"))
    took_s, load = time.monotonic() - began_s, os.getloadavg()[1]
    print(f"{runs} runs of each in {took_s:.0f} s, at a load average of {load:.1f}")
    if missed := report(*figures):
        sys.exit("\n".join(f"missed: {it}" for it in missed))


if __name__ == "__main__":
    main()
