"""Readable summaries, as text for a terminal and as HTML for a notebook or a page."""

import html
import io
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from rich.console import Console
from rich.table import Table
from rich.text import Text

type Rows = Sequence[Sequence[object]]


def table(rows: Iterable[Sequence[object]]) -> str:
    """Rows as text in aligned columns, with seven digits for floats."""
    grid = Table.grid(padding=(0, 3))
    for row in rows:
        grid.add_row(*(Text(_cell(value)) for value in row))
    text = io.StringIO()
    Console(file=text, width=10_000, color_system=None, force_jupyter=False).print(grid)
    return "\n".join(line.rstrip() for line in text.getvalue().splitlines())


def html_table(rows: Rows) -> str:
    """The same as HTML. Rows are headed by their first cell, and columns by a row without one."""

    def cell(value: object, is_head: bool) -> str:
        tag = "th" if is_head else "td"
        return f'<{tag} style="text-align: left">{html.escape(_cell(value))}</{tag}>'

    lines = ("".join(cell(v, i == 0 or row[0] == "") for i, v in enumerate(row)) for row in rows)
    return "<table>" + "".join(f"<tr>{line}</tr>" for line in lines) + "</table>"


def point_text(point: Iterable[float], size: float = 0.0) -> str:
    """Coordinates in brackets, without their round-off in a mesh of this `size`."""
    return f"({', '.join(f'{x:.6g}' if abs(x) > 1e-7 * size else '0' for x in point)})"


def counted(count: int, noun: str) -> str:
    """A count with its noun, as in "1 rank" and "2,000 cells"."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _cell(value: object) -> str:
    return f"{value:.7g}" if isinstance(value, float) else str(value)


@dataclass(frozen=True, repr=False)
class Overview:
    """A title, then tables and sentences."""

    title: str
    parts: Sequence[Rows | str]

    def __repr__(self) -> str:
        parts = (part if isinstance(part, str) else table(part) for part in self.parts if part)
        return "\n\n".join([self.title, *parts])

    def _repr_html_(self) -> str:
        return f"<p><strong>{html.escape(self.title)}</strong></p>{self.body_html()}"

    def body_html(self) -> str:
        """All but the title."""
        return "\n".join(
            f"<p>{html.escape(part)}</p>" if isinstance(part, str) else html_table(part)
            for part in self.parts
            if part
        )


class Readable:
    """Gives a class its overview in `print`, at IPython's prompt and in notebooks."""

    def _overview(self) -> Overview:
        """Must not communicate, since programs often print on one rank alone."""
        raise NotImplementedError

    def __str__(self) -> str:
        return str(self._overview())

    def _repr_html_(self) -> str:
        return self._overview()._repr_html_()

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))
