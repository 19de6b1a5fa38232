"""Summaries that are written once and shown as plain text or as HTML."""

import html
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any

import attrs
import numpy as np

_WIDTH = 88


@attrs.frozen
class Table:
    """Rows of text under a header. `align` has "<" or ">" for each column.

    A column whose cells are all empty is left out.
    """

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    align: str

    def text(self) -> str:
        """Return the table in aligned columns."""
        columns = []
        for side, cells in self._columns():
            width = max(map(len, cells))
            padded = [f"{cell:{side}{width}}" for cell in cells]
            columns.append([padded[0], "-" * width, *padded[1:]])
        return "\n".join("  ".join(line).rstrip() for line in zip(*columns, strict=True))

    def html(self) -> str:
        """Return the table as HTML, with every cell escaped."""
        columns = []
        for side, cells in self._columns():
            style = f'style="text-align: {"left" if side == "<" else "right"}"'
            tags = ["th", *["td"] * len(self.rows)]
            pairs = zip(tags, cells, strict=True)
            columns.append([f"<{tag} {style}>{html.escape(cell)}</{tag}>" for tag, cell in pairs])
        lines = [f"<tr>{''.join(line)}</tr>" for line in zip(*columns, strict=True)]
        return (
            f"<table><thead>{''.join(lines[:1])}</thead><tbody>{''.join(lines[1:])}</tbody></table>"
        )

    def _columns(self) -> list[tuple[str, list[str]]]:
        return [
            (side, [_one_line(cell) for cell in cells])
            for side, *cells in zip(self.align, self.header, *self.rows, strict=True)
            if any(cells[1:])
        ]


@attrs.frozen
class Report:
    """A verdict, then tables and paragraphs. Empty ones are left out."""

    verdict: str
    blocks: Sequence[str | Table]

    def text(self) -> str:
        """Return the report for a terminal."""
        blocks = [self.verdict, *self._shown()]
        return "\n\n".join(
            each.text() if isinstance(each, Table) else _wrapped(each) for each in blocks
        )

    def html(self) -> str:
        """Return the report for a notebook, with all text escaped."""
        blocks = [f"<p><strong>{_escaped(self.verdict)}</strong></p>"] + [
            each.html() if isinstance(each, Table) else f"<p>{_escaped(each)}</p>"
            for each in self._shown()
        ]
        # The classes keep notebooks from typesetting a name that has dollar signs in it.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(blocks)}</div>'

    def _shown(self) -> list[str | Table]:
        return [each for each in self.blocks if (each.rows if isinstance(each, Table) else each)]


class Clauses(str):
    """Texts joined by semicolons, which can be told apart although a name may hold one too."""

    texts: tuple[str, ...]


def joined_clauses(texts: Iterable[str]) -> str:
    """Join the distinct texts that are not empty."""
    distinct = tuple(dict.fromkeys(each for text in texts for each in clauses(text)))
    joined = Clauses("; ".join(distinct))
    joined.texts = distinct
    return joined


def clauses(text: str) -> tuple[str, ...]:
    """Undo `joined_clauses`."""
    return text.texts if isinstance(text, Clauses) else (text,) if text else ()


def number(value: float, digits: int = 7) -> str:
    """Return `value` to so many significant digits, and never as -0."""
    return f"{value + 0.0:.{digits}g}"


def listing(items: Sequence[str], most: int = 8) -> str:
    """Join the first few items with commas, and count the others."""
    rest = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(items[:most]) + rest


def vector(values: Any, digits: int = 7, most: int = 8) -> str:
    """Return the first few entries of a vector, in brackets."""
    return f"[{listing([number(each, digits) for each in np.ravel(values)], most)}]"


def described(parameters: Mapping[str, float], digits: int = 4) -> str:
    """Return "k = 0.5, m = 1.2"."""
    return ", ".join(f"{name} = {number(value, digits)}" for name, value in parameters.items())


def location(point: Any) -> str:
    """Return an index point, a piece's number, or whatever else labels a piece."""
    if point is None:
        return ""
    if isinstance(point, np.ndarray):
        return vector(point, 4, most=5)
    if isinstance(point, float | np.floating):
        return number(float(point), 5)
    return str(int(point) if isinstance(point, Integral) else point)


def counted(count: int, noun: str) -> str:
    """Return "1 call" or "2 calls"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _one_line(text: str) -> str:
    return " ".join(str(text).split())


def _wrapped(text: str) -> str:
    return "\n".join(
        textwrap.fill(line, _WIDTH, subsequent_indent="  ", break_on_hyphens=False)
        for line in text.splitlines()
    )


def _escaped(text: str) -> str:
    return "<br>".join(map(html.escape, text.splitlines()))
