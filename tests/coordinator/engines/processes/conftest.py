import socket
import subprocess
import sys

import pytest

from coordinator.engines.processes.remote import run_remotely
from coordinator.execute import play
from coordinator.scenarios.files import load_scenario
from coordinator.scenarios.finite import build_network
from protocol.keys import write_keys
from syncloc._run import run_continuous

# Everyone hears everyone, and any three anchors fix an agent.
SCENARIO = """
[run]
algorithm = "clbp"
rounds = 30
deadline_s = 20

[network]
size_m = [20, 20]
anchors_m = [[0, 0], [20, 0], [0, 20], [20, 20]]
agents = 2
range_m = 30

[channel]
sigma_m = 0.05

[exchange]
kind = "range"
"""

# The same anchors but one, and an agent that moves.
MOVING = """
[run]
duration_s = inf

[network]
size_m = [20, 20]
anchors_m = [[0, 0], [20, 0], [10, 20]]
agents = 1
range_m = 30

[channel]
sigma_m = 0.05

[exchange]
kind = "range"
spacing_s = 0.1

[mobility]
speed_m_per_s = 1.0
"""


class Rig:
    """Commands as processes of their own, and a coordinator inside the test, all on loopback."""

    def __init__(self, folder):
        self.scenario, self.keys = folder / "square.toml", folder / "keys"
        self.scenario.write_text(SCENARIO)
        write_keys(self.keys)
        self.address = f"127.0.0.1:{self.free_port(socket.SOCK_STREAM)}"
        self.processes = []

    @staticmethod
    def free_port(kind):
        with socket.socket(type=kind) as probe:
            probe.bind(("127.0.0.1", 0))
            return probe.getsockname()[1]

    def python(self, *arguments, environment=None):
        command = [sys.executable, *map(str, arguments)]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        self.processes.append(subprocess.Popen(command, env=environment, **pipes))
        return self.processes[-1]

    def start(self, *arguments):
        return self.python("-m", "syncloc", *arguments)

    def node(self, id_, *more):
        return self.start(
            "node", f"--id={id_}", f"--coordinator={self.address}", f"--keys={self.keys}", *more
        )

    def coordinator(self, overrides, *more):
        settings = [f"--set={key}={value}" for key, value in overrides.items()]
        where = f"--bind={self.address}", f"--keys={self.keys}"
        return self.start("coordinator", self.scenario, *where, *settings, *more)

    def coordinate(self, overrides=None, on_progress=None):
        scenario = load_scenario(self.scenario, overrides)
        if scenario.continuous:
            return run_continuous(scenario, None, self._run, "processes", on_progress)
        return self.play(build_network(scenario), on_progress)

    def play(self, network, on_progress=None):
        return play(network, self._run, "processes", on_progress)

    def _run(self, network, watch):
        how = {"bind": self.address, "key_path": self.keys, "insecure": False, "wait_s": 60}
        return run_remotely(network, watch, **how, announce=print)


@pytest.fixture
def moving(rig):
    """The rig, with a continuous scenario."""
    rig.scenario.write_text(MOVING)
    return rig


@pytest.fixture
def rig(tmp_path):
    rig = Rig(tmp_path)
    yield rig
    for process in rig.processes:
        process.kill()
        process.wait()
        process.stdout.close()
        process.stderr.close()
