"""What a worker process does first. This imports little, so that Ctrl-C is ignored early."""

import os
import signal
import sys
import threading
from multiprocessing.connection import Connection, wait


def set_up_worker(parent_sentinel: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the sweep stops its workers itself
    # What an estimator prints must not get into the sweep's own output.
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    threading.Thread(target=_exit_with_parent, args=(parent_sentinel,), daemon=True).start()


def _exit_with_parent(parent_sentinel: Connection) -> None:
    """loky's workers would outlive a parent that was killed."""
    wait([parent_sentinel])
    os._exit(0)
