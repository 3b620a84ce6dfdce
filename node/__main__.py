"""How the local launcher starts a node: `python -m node ID COORDINATOR [ESTIMATOR_FILE ...]`.

The key comes on standard input, and the node ends when that closes, so it cannot outlive a
launcher that was killed. Until then it waits for the launcher, however long that is held up.
"""

import gc
import math
import os
import sys
import threading

from node.process.footprint import spare_openssl


def _exit_with_launcher() -> None:
    while os.read(sys.stdin.fileno(), 64):
        pass
    os._exit(1)


if __name__ == "__main__":
    spare_openssl()
    from node.process.lifecycle import run_node
    from protocol.keys import parse_keys

    keys = parse_keys(sys.stdin.buffer.readline(), "node", "standard input")
    threading.Thread(target=_exit_with_launcher, daemon=True).start()
    gc.freeze()  # so that the garbage collector does not rescan the imported modules
    id_ = os.fsencode(sys.argv[1]).decode()  # the launcher passes UTF-8, whatever the locale
    run_node(id_, sys.argv[2], keys, timeout_s=math.inf, trusted=sys.argv[3:])
    os._exit(0)  # all is sent; tearing down numpy would cost each process 20 ms
