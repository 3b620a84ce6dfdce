"""Between a source and the server: only the newest state is kept, so no reader holds up a run."""

import secrets
import threading
import time
from collections import deque
from collections.abc import Callable
from dataclasses import replace

from pydantic_core import to_json

from protocol.errors import RunError
from syncloc.outputs.live.state import MAX_LINKS, Phase, Sample, Scene, View

FORMAT = 1
HISTORY_SAMPLES, RECENT_SAMPLES = 1200, 20
SAMPLE_S = 0.075  # the least time between two samples, so that none is passed over at 10 Hz
# A new state is encoded only as often as all three of these allow.
STATES_PER_S, BYTES_PER_S, CPU_SHARE = 10, 3e6, 0.15

ChangeSink = Callable[[object], None]  # takes parsed JSON; raises `InputError` or `RunError`


class Feed:
    """A source calls `begin`, `show` and `end`. The server's thread calls the rest."""

    def __init__(self) -> None:
        self._run = secrets.token_hex(8)  # tells a page that has reconnected to start afresh
        self._lock = threading.Lock()
        self._scene = Scene()
        self._sink: ChangeSink | None = None
        self._phase: Phase = "starting"
        self._view: Callable[[], View] = View
        self._samples: deque[Sample] = deque(maxlen=HISTORY_SAMPLES)
        self._version = 1  # rises with all news
        self._encoded_version = 0
        self._encoded = b""
        self._due_s = 0.0  # no new state is encoded before this

    def begin(self, scene: Scene, sink: ChangeSink | None = None) -> None:
        with self._lock:
            self._scene, self._sink = scene, sink
            self._version += 1

    def show(self, view: Callable[[], View], sample: Sample) -> None:
        """`view` is called later on the server's thread, and only if somebody is looking."""
        with self._lock:
            self._view, self._phase = view, "running"
            last = self._samples[-1] if self._samples else None
            if not last or sample.round != last.round or sample.time_s >= last.time_s + SAMPLE_S:
                self._samples.append(sample)
            self._version += 1

    def end(self, view: Callable[[], View]) -> None:
        with self._lock:
            self._view, self._phase, self._due_s = view, "ended", 0.0
            self._version += 1

    def change(self, keys: object) -> None:
        if self._sink is None:
            raise RunError("only an emulated network in a continuous run can be changed")
        if self._phase != "running":
            raise RunError(f"the run has {'ended' if self._phase == 'ended' else 'not begun'}")
        self._sink(keys)

    def history(self) -> bytes:
        with self._lock:
            samples = list(self._samples)
        return to_json({"run": self._run, "samples": samples}, inf_nan_mode="null")

    def state(self) -> bytes:
        """As JSON on one line. It is the same object until there is news."""
        with self._lock:
            if self._version == self._encoded_version or time.monotonic() < self._due_s:
                return self._encoded
            version, view, phase = self._version, self._view, self._phase
            head = {
                "format": FORMAT,
                "run": self._run,
                "phase": phase,
                "changeable": self._sink is not None and phase == "running",
                **vars(self._scene),
                "samples": list(self._samples)[-RECENT_SAMPLES:],
            }
        began_s = time.thread_time()
        shown = view()
        if len(shown.links) >= MAX_LINKS:
            cut = f"the map has only the first {MAX_LINKS:,} links"
            shown = replace(shown, warnings=[*shown.warnings, cut])
        self._encoded = to_json(head | vars(shown), inf_nan_mode="null")
        cost_s = time.thread_time() - began_s
        pause_s = max(1 / STATES_PER_S, len(self._encoded) / BYTES_PER_S, cost_s / CPU_SHARE)
        with self._lock:
            self._encoded_version = version
            self._due_s = time.monotonic() + pause_s if self._phase == phase else 0.0
        return self._encoded
