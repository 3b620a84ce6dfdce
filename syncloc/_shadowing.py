"""Importing this refuses a module of the user's that hides one of syncloc's own packages."""

import importlib.machinery
import os
import sys


def _check(name: str) -> None:
    ours = os.path.join(os.path.dirname(os.path.dirname(__file__)), name, "__init__.py")
    spec = importlib.machinery.PathFinder.find_spec(name)
    found = getattr(sys.modules.get(name), "__file__", None) or (spec and spec.origin)
    if found and os.path.exists(ours) and os.path.realpath(found) != os.path.realpath(ours):
        theirs = os.path.dirname(found) if found.endswith("__init__.py") else found
        raise ImportError(
            f"{theirs} hides syncloc's own package `{name}`; rename it, "
            "or move it into a package of yours"
        )


for _name in ("coordinator", "node", "protocol"):
    _check(_name)
