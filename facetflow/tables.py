"""Reports as tables of text, for a terminal and for a notebook.

Any cell may come from a user's file. It is only ever shown as text, and without credentials.
"""

import base64
import html
import re
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from facetflow.errors import printable, redact

LONGEST_CELL = 1000  # In characters.
MOST_ROWS = 50  # Of a table in a notebook.
# No colour is set but a translucent grey, so that the text follows the notebook's theme.
CELL_STYLE = (
    "text-align:left;vertical-align:top;padding:3px 18px 3px 0;background:none;border:0;"
    "border-top:1px solid rgba(128,128,128,0.3);"
)
TABLE_STYLE = (
    "border-collapse:collapse;table-layout:auto;margin:6px 0 12px;border:0;color:inherit;"
    "font-size:inherit"
)


@dataclass(frozen=True)
class Table:
    """Rows of text. The first cell of a row names it; it is empty if the row goes on."""

    rows: Sequence[Sequence[str]]
    header: Sequence[str] = ()

    def as_text(self) -> str:
        rows = [list(map(plain, row)) for row in (self.header, *self.rows) if row]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)

    def as_html(self) -> str:
        rows = [[_cell("th", text) for text in self.header]] if self.header else []
        for name, *others in self.rows[:MOST_ROWS]:
            first = _cell("td" if self.header else "th", name)
            rows.append([first, *(_cell("td", text) for text in others)])
        if (more := len(self.rows) - MOST_ROWS) > 0:
            rows.append([_cell("td", f"and {more:,} more")])
        body = "".join(f'<tr style="background:none">{"".join(row)}</tr>' for row in rows)
        return f'<table style="{TABLE_STYLE}">{body}</table>'


def named_rows(name: str, texts: Sequence[str]) -> list[tuple[str, str]]:
    """Return a row for each text, of which only the first has the name."""
    return [("" if row else name, text) for row, text in enumerate(texts)]


def number(value: float, digits: int = 3) -> str:
    """Return a rounded number, with an exponent only if it is very large or small."""
    return f"{float(f'{value:.{digits}g}') + 0:.{max(digits, 6)}g}"


def plain(text: str) -> str:
    """Return one line of bounded length, without credentials and control characters."""
    text = redact(text)
    return printable(text if len(text) <= LONGEST_CELL else f"{text[:LONGEST_CELL]}...")


def as_text(tables: Sequence[Table]) -> str:
    return "\n\n".join(table.as_text() for table in tables if table.rows)


def as_html(title: str, tables: Sequence[Table], png: bytes = b"") -> str:
    """Return a fragment that needs no script, style sheet or other file."""
    parts = [f'<div style="font-weight:600;font-size:1.1em">{_escaped(title)}</div>']
    parts += [table.as_html() for table in tables if table.rows]
    if png:
        source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
        parts.append(f'<img alt="{html.escape(title)}" style="max-width:100%" src="{source}">')
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _cell(tag: str, text: str) -> str:
    own = "font-weight:600" if tag == "th" else "overflow-wrap:break-word"
    return f'<{tag} style="{CELL_STYLE}{own}">{_escaped(text)}</{tag}>'


def _escaped(text: str) -> str:
    """Not every notebook heeds MathJax's classes, but none pairs delimiters across elements."""
    return re.sub(r"[$\\]", r"<span>\g<0></span>", html.escape(plain(text)))


class Printer(Protocol):
    """What IPython hands to `_repr_pretty_`."""

    def text(self, text: str, /) -> None: ...


class Report(ABC):
    """A value that a notebook shows as HTML, and IPython's terminal as its `str`."""

    @abstractmethod
    def _repr_html_(self) -> str: ...

    def _repr_pretty_(self, printer: Printer, cycle: bool) -> None:
        printer.text(str(self))
