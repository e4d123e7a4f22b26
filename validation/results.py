"""Writes a measurement where the docs include it, so that each figure stands in one place."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

_FOLDER = Path(__file__).parents[1] / "docs" / "measured"


def write_table(name: str, header: Sequence[str], rows: Sequence[Sequence[Any]], note: str = "") -> None:
    """Print a Markdown table, and store it as ``docs/measured/NAME.md``."""
    lines = ["| " + " | ".join(str(cell).replace("|", r"\|") for cell in row) + " |" for row in [header, *rows]]
    text = "\n".join([lines[0], "|" + "---|" * len(header), *lines[1:], *(["", note] if note else [])]) + "\n"
    print(text)
    _FOLDER.mkdir(exist_ok=True)
    (_FOLDER / f"{name}.md").write_text(text, encoding="utf-8")
