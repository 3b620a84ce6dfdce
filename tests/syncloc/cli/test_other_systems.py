"""macOS and Windows, as far as Linux can emulate them."""

import errno
import io
import resource
import subprocess
import sys
from types import SimpleNamespace

import pytest

import syncloc
from coordinator.engines.processes import children
from node.console import stdio

WINDOWS = SimpleNamespace(platform="win32", executable=sys.executable)
# What Windows lacks, taken away once the libraries have loaded
WITHOUT_POSIX = """
import os, select, signal, socket, sys
import matplotlib.figure, numpy, scipy.sparse, scipy.spatial, typer, zmq
for name in ("fcntl", "resource", "termios", "pwd", "grp"):
    sys.modules[name] = None
for module, names in (
    (os, "fork getuid killpg sched_getaffinity sched_setscheduler"),
    (signal, "SIGHUP SIGPIPE SIGKILL"),
    (select, "poll"),
):
    for name in names.split():
        delattr(module, name)
# There, Python's own `kill` needs no signal
import multiprocessing.process, subprocess
for process in (subprocess.Popen, multiprocessing.process.BaseProcess):
    process.kill = process.terminate
from types import SimpleNamespace
from coordinator.engines.processes import children
from syncloc.outputs.storage import journal
from syncloc.studies.sweeps import store
children._NEW_PROCESS_GROUP = 0  # which Linux would refuse
for module in (children, journal, store):
    module.sys = SimpleNamespace(platform="win32", executable=sys.executable)
from syncloc.cli import main
main()
"""


class ClosedPipe(io.RawIOBase):
    def writable(self):
        return True

    def write(self, data):
        raise OSError(errno.EINVAL, "Invalid argument")


def test_windows_closed_pipe_ends_tracking_like_any_other(monkeypatch):
    monkeypatch.setattr(stdio, "sys", WINDOWS)
    nodes = {"id": ["A"], "x": [0], "y": [0]}
    ranges = {"time": [0, 1], "from": ["A", "A"], "to": ["b", "b"], "range": [1, 1]}
    result = syncloc.track(ranges, nodes, csv=ClosedPipe())
    assert result.partial and not result.unwritten
    output = stdio._guarded(io.TextIOWrapper(ClosedPipe(), "cp1252"), "standard output")
    with pytest.raises(BrokenPipeError):
        print("σ", file=output, flush=True)
    output.close()  # as Python does at its exit, which must not fail again


def test_on_windows_ctrl_c_does_not_reach_the_children(monkeypatch):
    monkeypatch.setattr(children, "sys", WINDOWS)
    monkeypatch.setattr(subprocess, "Popen", lambda command, **options: options)
    options = children.start_module("node", [], subprocess.DEVNULL)
    assert options["creationflags"] == 0x200  # CREATE_NEW_PROCESS_GROUP


def test_the_256_open_files_of_macos_are_raised(monkeypatch):
    limits = [(256, resource.RLIM_INFINITY)]
    monkeypatch.setattr(resource, "getrlimit", lambda kind: limits[-1])
    monkeypatch.setattr(resource, "setrlimit", lambda kind, pair: limits.append(pair))
    children.allow_open_files(800, "400 nodes", "")
    assert 800 < limits[-1][0] < 10_240  # which macOS would refuse


@pytest.mark.slow
@pytest.mark.parametrize(
    "command",
    ["run small", "run small --engine=simulation --duration=1", "sweep small --seeds=1"],
)
def test_commands_need_nothing_that_only_posix_has(tmp_path, command):
    arguments = [sys.executable, "-c", WITHOUT_POSIX, *command.split(), "--out", tmp_path]
    done = subprocess.run(arguments, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0 and "stored in" in done.stdout, done.stderr
