"""Numbers and tables as text, HTML and plain data."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

Table: TypeAlias = Sequence[Sequence[str]]
"""The first row holds the headings."""


def plain(numbers: Any) -> Any:
    """Turn a NumPy scalar into a float, and leave an array as it is."""
    return numbers if np.ndim(numbers) else float(numbers)


def json_ready(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [json_ready(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def to_error(value: float, error: float) -> str:
    """Format `value`, down to the second digit of its error."""
    digits = 10
    if value and 0 < error < math.inf:
        digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 2
    return f"{value:#.{min(16, max(2, digits))}g}".rstrip(".")


def as_text(lines: Sequence[str], tables: Sequence[Table]) -> str:
    blocks = ["\n".join(lines)]
    for table in tables:
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        blocks.append("\n".join("  ".join(map(str.rjust, row, widths)) for row in table))
    return "\n\n".join(blocks)


def as_html(lines: Sequence[str], tables: Sequence[Table]) -> str:
    from html import escape

    def row(cells: Sequence[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    blocks = ["<p>" + "<br>".join(map(escape, lines)) + "</p>"]
    for headings, *body in tables:
        rows = "".join(row(cells, "td") for cells in body)
        blocks.append(f"<table><thead>{row(headings, 'th')}</thead><tbody>{rows}</tbody></table>")
    return "\n".join(blocks)
