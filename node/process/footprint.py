"""Keep a node process light. Whatever starts one calls `spare_openssl` before its other imports."""

import contextlib
import importlib.util
import os
import sys


def spare_openssl() -> None:
    """Keep OpenSSL unloaded, which saves 4 MB. `hashlib` has its own BLAKE2 anyway."""
    if importlib.util.find_spec("_md5"):  # some distributions build Python without them
        sys.modules.setdefault("_hashlib", None)  # type: ignore[arg-type]


def use_batch_scheduling() -> None:
    """Many nodes share a core. Ask Linux not to switch to a receiver for every datagram."""
    with contextlib.suppress(AttributeError, OSError):
        os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
