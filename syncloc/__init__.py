"""Cooperative clock synchronisation and localisation.

The public API is `__all__` here and in `syncloc.estimator`, as `docs/api.md` describes it.
"""

import importlib
from typing import TYPE_CHECKING

from syncloc import _shadowing  # noqa: F401  (first: it explains why the next would fail)

# isort: split
from protocol.errors import InputError, RunError
from protocol.release import VERSION

if TYPE_CHECKING:
    from coordinator.result import Progress, Result, TrackResult, TrackRow
    from syncloc._run import run
    from syncloc._solve import solve
    from syncloc._track import track
    from syncloc.outputs.storage.run_folder import open_run

__all__ = [
    "InputError",
    "Progress",
    "Result",
    "RunError",
    "TrackResult",
    "TrackRow",
    "open_run",
    "run",
    "solve",
    "track",
]

__version__ = VERSION

# Names load on first use, so that a node process or `--help` does not pay for scipy.
_MODULES = {
    **dict.fromkeys(("Progress", "Result", "TrackResult", "TrackRow"), "coordinator.result"),
    "open_run": "syncloc.outputs.storage.run_folder",
    "run": "syncloc._run",
    "solve": "syncloc._solve",
    "track": "syncloc._track",
}


def __getattr__(name: str) -> object:
    if name not in _MODULES:
        raise AttributeError(f"module 'syncloc' has no attribute {name!r}")
    return getattr(importlib.import_module(_MODULES[name]), name)


def __dir__() -> list[str]:
    return __all__
