"""Algorithms by name. Modules load on demand, so a node imports only the one that it runs."""

import importlib
import importlib.util
import sys
from collections.abc import Mapping
from functools import cache
from pathlib import Path

from node.estimators.base import Estimator
from protocol.errors import InputError

DEFAULT = "multimode"
BUILT_IN = {
    "multimode": "multimode.estimator:Multimode",
    "central": "central:Central",
    "coop-sync": "clocks.coop_sync:CoopSync",
    "lp-sync": "clocks.lp_sync:LpSync",
    "bp-sync": "clocks.bayesian:BpSync",
    "mf-sync": "clocks.bayesian:MfSync",
    "ats": "clocks.ats:Ats",
    "admm": "clocks.admm:Admm",
    "loop-ls": "clocks.loop_ls:LoopLs",
    "clbp": "positions.clbp:Clbp",
    "spawn": "positions.spawn:Spawn",
    "noncoop-mmse": "positions.spawn:NoncoopMmse",
    "coop-ls": "positions.descent:CoopLs",
    "coop-ml": "positions.descent:CoopMl",
    "jnce": "joint.jnce:Jnce",
    "jce": "joint.jce:Jce",
}
_sources: dict[str, bytes] = {}  # of estimator files, as they were when the run or sweep began


@cache
def load(name: str) -> type[Estimator]:
    """A built-in name, the path of a Python file, or `synchroniser+localiser`."""
    stages = [_load_stage(stage) for stage in split_stages(name)]
    if len(stages) == 1:
        return stages[0]
    first, second, *more = stages
    if more or not first.synchronises or not second.locates or second.synchronises:
        raise InputError(
            f"algorithm {name!r}: a pair is a synchroniser, then a localiser, as in coop-sync+clbp"
        )
    from node.estimators.pair import pair_of

    return pair_of(first, second)


def split_stages(name: str) -> list[str]:
    return [name] if name.endswith(".py") and Path(name).is_file() else name.split("+")


def files_in(name: str) -> list[str]:
    """The Python files that loading `name` would run."""
    return [stage for stage in split_stages(name) if stage.endswith(".py")]


def read_sources(name: str) -> dict[str, bytes]:
    """What the files in `name` hold now."""
    try:
        return {path: Path(path).read_bytes() for path in files_in(name)}
    except (FileNotFoundError, IsADirectoryError) as error:
        raise InputError(f"{error.filename}: no such estimator file") from None
    except OSError as error:
        raise InputError(f"{error.filename}: {error.strerror}") from None


def use_sources(sources: Mapping[str, bytes]) -> None:
    """From now on `load` runs this code for these files, however they are edited meanwhile."""
    if not sources.items() <= _sources.items():
        _sources.update(sources)
        load.cache_clear()


def _load_stage(name: str) -> type[Estimator]:
    if name.endswith(".py"):
        return _load_file(Path(name), (_sources if name in _sources else read_sources(name))[name])
    if name not in BUILT_IN:
        raise InputError(f"unknown algorithm {name!r}; choose from {', '.join(BUILT_IN)}")
    module, _, class_name = BUILT_IN[name].partition(":")
    found: type[Estimator] = getattr(
        importlib.import_module(f"node.estimators.{module}"), class_name
    )
    return found


def _load_file(path: Path, source: bytes) -> type[Estimator]:
    spec = importlib.util.spec_from_file_location(f"syncloc_estimator_{path.stem}", path)
    assert spec
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    try:
        # Python's cache of bytecode would miss an edit that kept the file's size and second.
        exec(compile(source, path, "exec", dont_inherit=True), vars(module))
    except Exception as error:
        raise InputError(f"{path}: {type(error).__name__}: {error}") from error
    found = [
        value
        for value in vars(module).values()
        if isinstance(value, type)
        and issubclass(value, Estimator)
        and value.__module__ == spec.name
    ]
    if len(found) != 1:
        raise InputError(f"{path}: defines {len(found)} subclasses of Estimator, not one")
    return found[0]
