"""Keeps the files of one hemisphere from meeting those of the other, which often have as many vertices."""

from __future__ import annotations

import re
from pathlib import PurePath
from typing import NamedTuple

from mixedimg._errors import DataError, DataWarning, warn

_IN_NAMES = {
    side: re.compile(rf"(?<![A-Za-z0-9])({letter.lower()}h|(?i:{side}))(?![A-Za-z0-9])|hemi-{letter}|(^|\.){letter}\.")
    for side, letter in (("left", "L"), ("right", "R"))
}


class Hemisphere(NamedTuple):
    """A file, and the structure that it declares, as GIFTI and CIFTI do."""

    name: str
    structure: str | None = None

    @property
    def side(self) -> str | None:
        """By its declaration, or else by its name."""
        if declared := [side for side in _IN_NAMES if (self.structure or "").lower().endswith(side)]:
            return declared[0]
        named = [side for side, pattern in _IN_NAMES.items() if pattern.search(PurePath(self.name).name)]
        return named[0] if len(named) == 1 else None

    def require_same(self, other: Hemisphere) -> None:
        """Refuse two that declare different sides. Names only draw a warning, for a template may be symmetric."""
        if self.side and other.side and self.side != other.side:
            found = f"{self.name} is of the {self.side} hemisphere, but {other.name} of the {other.side}"
            if self.structure and other.structure:
                raise DataError(f"{found}.")
            warn(f"{found}, to judge by the names. That is right only on a symmetric template.", DataWarning)
