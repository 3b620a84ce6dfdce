"""A worker process of a local sweep: trials on standard input, records on standard output."""

import os
import pickle
import queue
import sys
import threading
from typing import BinaryIO

from syncloc.studies.sweeps.trial import Trial, run_trial


def main() -> None:
    # What an estimator prints must not get into the records.
    records = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    trials: queue.Queue[Trial] = queue.Queue(1)
    source = os.fdopen(os.dup(sys.stdin.fileno()), "rb")
    threading.Thread(target=_listen, args=(source, trials), daemon=True).start()
    while True:
        record = run_trial(trials.get())
        try:
            pickle.dump(record, records)
            records.flush()
        except OSError:
            os._exit(0)


def _listen(source: BinaryIO, trials: "queue.Queue[Trial]") -> None:
    """The input ends when the sweep does, even if it was killed. Then stop, also in mid-trial."""
    try:
        while True:
            trials.put(pickle.load(source))
    finally:
        os._exit(0)


if __name__ == "__main__":
    main()
