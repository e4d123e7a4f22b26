"""File names made from users' text."""

import re
import unicodedata
from collections.abc import Iterable

_DEVICES = re.compile(r"con|prn|aux|nul|(com|lpt)\d", re.IGNORECASE)
_SPELT = {":": "_by_", "-": "_minus_", "+": "_plus_", "=": "_eq_", "^": "_pow_"}


def file_stems(labels: Iterable[str]) -> list[str]:
    """A name for each label that is safe on every system, and distinct even where case is ignored."""
    stems: dict[str, str] = {}
    for label in labels:
        text = "".join(_SPELT.get(c, c) for c in unicodedata.normalize("NFKD", label) if not unicodedata.combining(c))
        base = re.sub(r"[^A-Za-z0-9]+", "_", text).strip("_") or "map"
        base = base if len(base) <= 100 else f"{base[:60]}_{base[-39:]}"
        stem = base + ("_" if _DEVICES.fullmatch(base) else "")
        number = 1
        while stem.lower() in stems:
            number += 1
            stem = f"{base}_{number}"
        stems[stem.lower()] = stem
    return list(stems.values())
