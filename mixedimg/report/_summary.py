"""A summary: paragraphs and tables, as text and as HTML."""

from __future__ import annotations

import html
from collections.abc import Container, Sequence
from typing import NamedTuple


class TextTable(NamedTuple):
    """A table of text. The first row is its header, and the first ``labels`` columns align left."""

    title: str
    rows: Sequence[Sequence[str]]
    labels: int = 1


class Summary:
    """A description of a result, which prints as text and shows as HTML in a notebook."""

    def __init__(self, parts: Sequence[str | TextTable]) -> None:
        self._parts = [part for part in parts if part]

    def __repr__(self) -> str:
        return "\n\n".join(part if isinstance(part, str) else _as_text(part) for part in self._parts)

    def _repr_html_(self) -> str:
        paragraphs = (
            f"<p>{_escaped(part)}</p>" if isinstance(part, str) else as_html(part, range(part.labels))
            for part in self._parts
        )
        return '<div class="mixedimg tex2jax_ignore mathjax_ignore">\n' + "\n".join(paragraphs) + "\n</div>"


def _as_text(table: TextTable) -> str:
    widths = [max(map(len, column)) for column in zip(*table.rows, strict=True)]
    lines = (
        "  ".join(
            cell.ljust(widths[k]) if k < table.labels else cell.rjust(widths[k]) for k, cell in enumerate(row)
        ).rstrip()
        for row in table.rows
    )
    return "\n".join([f"{table.title}:", *lines])


def _escaped(text: str) -> str:
    return html.escape(text).replace("\n", "<br>")


def as_html(table: TextTable, left: Container[int]) -> str:
    """A table whose ``left`` columns align left."""

    def line(row: Sequence[str], tag: str) -> str:
        sides = ("left" if k in left else "right" for k in range(len(row)))
        cells = (
            f'<{tag} style="text-align: {side}">{_escaped(cell)}</{tag}>' for side, cell in zip(sides, row, strict=True)
        )
        return f"<tr>{''.join(cells)}</tr>"

    body = "\n".join([line(table.rows[0], "th"), *(line(row, "td") for row in table.rows[1:])])
    return f"<table>\n<caption>{_escaped(table.title)}</caption>\n{body}\n</table>"
