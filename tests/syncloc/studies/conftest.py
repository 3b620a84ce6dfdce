import csv
import subprocess
import sys
import time

import pytest

from syncloc.studies.sweeps.machines import Machines
from syncloc.studies.sweeps.trial import run_trial

# An estimator that misbehaves as files named after its seed tell it to, and logs each start
FAULTY_ESTIMATOR = """
import os, pathlib, pickle, sys, time
from node.estimators.positions import clbp

class Faulty(clbp.Clbp):
    def reset(self):
        folder, seed = pathlib.Path(__file__).parent, self.settings.seed
        with (folder / "starts").open("a") as log:
            log.write(f"{seed} {os.getpid()} {os.environ.get('OPENBLAS_NUM_THREADS')}\\n")
        print("chatter")
        while (folder / f"hold-{seed}").exists():
            time.sleep(0.02)
        if (folder / f"raise-{seed}").exists():
            raise ValueError("=two\\nlines")
        if (folder / f"die-{seed}").exists():
            os._exit(7)
        if (folder / f"exit-{seed}").exists():
            sys.exit(3)
        if (folder / f"cut-{seed}").exists():
            def send_half(record, pipe):
                whole = pickle.dumps(record)
                os.write(pipe.fileno(), whole[: len(whole) // 2])
                os._exit(9)
            pickle.dump = send_half
        if (folder / f"kill-parent-{seed}").exists():
            os.kill(os.getppid(), 9)
            time.sleep(60)
        super().reset()
"""


class InProcess(Machines):
    """Spares the start of a worker, and notes what was run."""

    def __init__(self):
        super().__init__()
        object.__setattr__(self, "ran", [])

    def run(self, trials):
        for trial in trials:
            self.ran.append(trial.id)
            yield trial, run_trial(trial)


class FaultyEstimator:
    def __init__(self, folder):
        self.folder, self.path = folder, folder / "faulty.py"
        folder.mkdir()
        self.path.write_text(FAULTY_ESTIMATOR)
        (folder / "starts").touch()

    def inject(self, fault, seed):
        (path := self.folder / f"{fault}-{seed}").touch()
        return path

    def starts(self):
        """The seed, process id and BLAS threads of each."""
        return [line.split() for line in (self.folder / "starts").read_text().splitlines()]

    def pid_at(self, seed):
        return next((int(pid) for at, pid, _ in self.starts() if at == str(seed)), None)


@pytest.fixture
def here():
    return InProcess()


@pytest.fixture
def faulty(tmp_path):
    return FaultyEstimator(tmp_path / "faulty")


@pytest.fixture
def table():
    def read(folder, name="trials"):
        with (folder / f"{name}.csv").open(encoding="utf-8", newline="") as file:
            return list(csv.DictReader(file))

    return read


@pytest.fixture
def contents():
    return lambda folder: {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture
def until():
    def wait(condition):
        for _ in range(6000):
            if found := condition():
                return found
            time.sleep(0.02)
        pytest.fail("it never happened")

    return wait


@pytest.fixture
def start():
    """Start `python -m …`. Whatever is still running after the test is killed."""
    processes = []

    def popen(*arguments, output=subprocess.PIPE, **options):
        command = [sys.executable, "-m", *map(str, arguments)]
        process = subprocess.Popen(command, stdout=output, stderr=output, text=True, **options)
        processes.append(process)
        return process

    yield popen
    for process in processes:
        with process:
            process.kill()
