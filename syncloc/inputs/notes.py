"""What reading has to tell the user: rows that were set aside, and warnings."""

from collections import Counter
from dataclasses import dataclass, field

MAX_WARNINGS = 20
# Reasons for which several steps set rows aside
UNREADABLE = "unreadable"
MISSING = "with a missing value"
FAILED = "failed rangings"


@dataclass
class Notes:
    set_aside: Counter[str] = field(default_factory=Counter)  # rows, by reason
    warnings: list[str] = field(default_factory=list)

    def count(self, reason: str, rows: int = 1) -> None:
        if rows:
            self.set_aside[reason] += int(rows)

    def warn(self, text: str) -> None:
        if text not in self.warnings and len(self.warnings) < MAX_WARNINGS:
            self.warnings.append(text)

    def retract(self, text: str) -> None:
        if text in self.warnings:
            self.warnings.remove(text)
