"""What starting many processes needs, on each operating system."""

import os
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from typing import IO

import node
from protocol.errors import InputError

SPARE_FILES = 24  # for ZMQ, imports, the start of a process and the run folder
_NEW_PROCESS_GROUP = 0x200  # on Windows


def node_environment() -> dict[str, str]:
    root = str(Path(node.__file__).parent.parent)
    path = os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), root]))
    return os.environ | {"PYTHONPATH": path, "OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}


def start_module(
    module: str, arguments: list[str], stdout: int, stderr: IO[bytes] | None = None
) -> subprocess.Popen[bytes]:
    """With a pipe to its input, and one BLAS thread. Ctrl-C reaches only its parent."""
    return subprocess.Popen(
        [sys.executable, "-P", "-m", module, *arguments],
        stdin=subprocess.PIPE,
        stdout=stdout,
        stderr=stderr,
        env=node_environment(),
        start_new_session=True,  # which Windows ignores
        creationflags=_NEW_PROCESS_GROUP if sys.platform == "win32" else 0,
    )


def allow_open_files(count: int, users: str, otherwise: str) -> None:
    """Raise the limit so that `count` more can be opened, or else refuse. macOS begins at 256."""
    if sys.platform == "win32":
        return
    import resource

    needed = count + SPARE_FILES
    with suppress(OSError):
        needed += len(os.listdir("/dev/fd"))
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft == resource.RLIM_INFINITY or soft >= needed:
        return
    try:
        resource.setrlimit(resource.RLIMIT_NOFILE, (needed, hard))
    except (ValueError, OSError):
        raise InputError(
            f"{users} need {needed:,} open files, but the limit is {soft:,}; "
            f"raise it with `ulimit -n {needed}` in a new shell, or {otherwise}"
        ) from None
