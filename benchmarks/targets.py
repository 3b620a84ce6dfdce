"""What the benchmarks share: a table of measured figures beside their limits."""

import sys


class Targets:
    def __init__(self, title: str) -> None:
        self._missed = 0
        print(f"\n{title}", flush=True)

    def note(self, name: str, text: str) -> None:
        print(f"  {name:58} {text}", flush=True)

    def at_most(self, name: str, value: float, limit: float) -> None:
        self._judge(name, value, value <= limit, f"at most {limit:g}")

    def between(self, name: str, value: float, least: float, most: float) -> None:
        self._judge(name, value, least <= value <= most, f"{least:g} to {most:g}")

    def _judge(self, name: str, value: float, met: bool, wanted: str) -> None:
        self._missed += not met
        self.note(name, f"{value:<9.4g} {wanted}{'' if met else '  MISSED'}")

    def finish(self) -> None:
        sys.exit(1 if self._missed else 0)
