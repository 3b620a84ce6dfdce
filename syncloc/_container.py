"""How a compose file's containers start: with their keys, user and paths prepared.

python -m syncloc._container coordinator [OPTION ...]
python -m syncloc._container node [ESTIMATOR_FILE ...] ID
"""

import contextlib
import os
import re
import stat
import sys
import tempfile
import time
import tomllib
from functools import partial
from itertools import count
from pathlib import Path

from node.console.exits import exit_cleanly
from node.process.footprint import spare_openssl
from protocol.addresses import DEFAULT_TIMEOUT_S
from protocol.errors import RunError
from protocol.keys import COORDINATOR_FILE, NODE_FILE, Keys, make_keys, read_keys, write_key

IMAGE_USER = 10001  # as in the Dockerfile
# Two volumes, so that no node can read the coordinator's secret.
COORDINATOR_KEY = Path("/keys/coordinator") / COORDINATOR_FILE
NODE_KEY = Path("/keys/node") / NODE_FILE
RUNS = Path("runs")  # relative to the root, so that the printed path holds on the host too
POLL_S = 0.1


def start_node(id_: str, trusted: list[str]) -> None:
    """Without the command line's libraries, which would make each node a third larger."""
    spare_openssl()
    from node.process.lifecycle import run_node

    give_up_s = time.monotonic() + DEFAULT_TIMEOUT_S
    while not NODE_KEY.exists():
        if time.monotonic() > give_up_s:
            raise RunError(f"the coordinator's container made no key within {DEFAULT_TIMEOUT_S} s")
        time.sleep(POLL_S)
    run_node(
        id_,
        "coordinator",
        read_keys(NODE_KEY, "node"),
        timeout_s=DEFAULT_TIMEOUT_S,
        trusted=trusted,
    )


def start_coordinator() -> None:
    os.chdir("/")
    os.seteuid(IMAGE_USER)
    keys = _persistent_keys()
    os.seteuid(0)
    _become_writer_of(RUNS)
    private, text = Path(tempfile.mkdtemp()), os.environ["SYNCLOC_SCENARIO"]
    write_key(private / COORDINATOR_FILE, keys)
    scenario = private / "SYNCLOC_SCENARIO"  # messages name the file, and so the variable
    scenario.write_text(text, "utf-8")
    os.environ["HOME"] = str(private)  # for matplotlib's cache
    out = unfinished_folder(RUNS, scenario) or new_folder(RUNS, text)
    sys.argv[2:2] = [str(scenario), "--bind=0.0.0.0", f"--keys={private}", f"--out={out}"]
    from syncloc.cli import main

    main()


def unfinished_folder(runs: Path, scenario: Path) -> Path | None:
    """Where this scenario's latest run was being stored, if its coordinator was killed."""
    from coordinator.scenarios.files import dump_scenario, load_scenario
    from syncloc.outputs.storage.journal import is_unfinished
    from syncloc.outputs.storage.run_folder import SCENARIO_FILE

    text = dump_scenario(load_scenario(scenario)).encode()
    written_s = {}
    for path in runs.glob(f"*/{SCENARIO_FILE}"):
        with contextlib.suppress(OSError):  # someone else's
            if path.read_bytes() == text:
                written_s[path.parent] = path.stat().st_mtime
    latest = max(written_s, key=written_s.__getitem__, default=None)
    return latest if latest and is_unfinished(latest) else None


def new_folder(runs: Path, scenario_text: str) -> Path:
    """The scenario's name and the time in UTC."""
    name = ""
    with contextlib.suppress(tomllib.TOMLDecodeError):  # the command will say what is wrong
        name = str(tomllib.loads(scenario_text).get("name", ""))
    name = "-".join(re.findall("[A-Za-z0-9]+", name))[:40] or "run"
    stem = f"{name}-{time.strftime('%Y%m%d-%H%M%S', time.gmtime())}"
    paths = (runs / (f"{stem}-{k}" if k > 1 else stem) for k in count(1))
    return next(path for path in paths if not path.exists())


def _persistent_keys() -> Keys:
    """Made on first use, and then kept: nodes read theirs while this container is starting."""
    if not (COORDINATOR_KEY.exists() and NODE_KEY.exists()):
        NODE_KEY.unlink(missing_ok=True)
        for path, keys in zip((COORDINATOR_KEY, NODE_KEY), make_keys(), strict=True):
            draft = path.with_suffix(".draft")
            draft.unlink(missing_ok=True)
            write_key(draft, keys)
            draft.replace(path)
    return read_keys(COORDINATOR_KEY, "coordinator")


def _become_writer_of(folder: Path) -> None:
    """Its owner; or, where that is root, the image's user in the folder's group."""
    owner = folder.stat()
    if owner.st_uid == 0:
        with contextlib.suppress(OSError):  # if it then cannot write, the command says so
            folder.chmod(stat.S_IMODE(owner.st_mode) | stat.S_IRWXG)
        os.umask(0o002)  # under a rootless engine, that group is the user's own
    os.setgroups([])
    os.setgid(owner.st_gid)
    os.setuid(owner.st_uid or IMAGE_USER)


if __name__ == "__main__":
    is_node = sys.argv[1] == "node"
    exit_cleanly(
        partial(start_node, sys.argv[-1], sys.argv[2:-1]) if is_node else start_coordinator
    )
