"""Read the text files that users type or export: pipelines, and lists of numbers."""

import codecs
import csv
import itertools
import re
import unicodedata
from pathlib import Path

from facetflow.errors import InputError

# UTF-32 comes first, as its little-endian mark starts with that of UTF-16.
MARKS = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32"}
MARKS |= {codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
OTHER_FORMATS = {b"PK\x03\x04": "a spreadsheet or document", b"\xd0\xcf\x11\xe0": "a spreadsheet"}
OTHER_FORMATS |= {b"{\\rtf": "rich text", b"\x93NUMPY": "a NumPy array", b"\x89HDF": "HDF5"}
NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?|\.\d+)(e[-+]?\d+)?", re.IGNORECASE)

Line = tuple[int, str]  # With its number, from 1.


def read_text(path: Path) -> str:
    """Return a file's text in any Unicode encoding, with line feeds as line ends.

    Bytes of another code page become U+FFFD, which is harmless in a comment or a heading.
    """
    content = path.read_bytes()
    if kind := next((k for start, k in OTHER_FORMATS.items() if content.startswith(start)), None):
        raise InputError(f"it is {kind}; save it as plain text")
    encoding = next((each for mark, each in MARKS.items() if content.startswith(mark)), None)
    if not encoding and b"\0" in content[:2]:  # UTF-16 without a mark.
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    text = content.decode(encoding or "utf-8", errors="replace")
    return re.sub(r"\r\n?", "\n", text).replace("\ufeff", "").removesuffix("\x1a")


def odd_character(line: str) -> str | None:
    """Name a typographic quote, dash or space that a word processor may have put into a line."""
    odd = (
        c for c in line if not c.isascii() and unicodedata.category(c) in ("Pi", "Pf", "Pd", "Zs")
    )
    return next((unicodedata.name(each).lower() for each in odd), None)


def parse_numbers(text: str, heading: str) -> list[float]:
    """Return the numbers of a list or a table, row by row, as any spreadsheet may have saved it.

    Headings above the numbers, comments and empty cells are passed over. Of a table with
    headings, only the first column is read whose heading matches the pattern, if one does.
    """
    text = unicodedata.normalize("NFKC", text).replace("\u2212", "-")
    cleaned = (re.sub(r"#.*|^sep=.$|[\[\]()\u00b0]", "", each) for each in text.split("\n"))
    lines = [(number, line.strip()) for number, line in enumerate(cleaned, 1)]
    lines = _named_column(lines, heading) or lines
    body = list(itertools.dropwhile(lambda each: _is_heading(each[1]), lines))
    has_other_separator = any(re.search(r"[;\t|]", line) for _, line in body)
    numbers = []
    for number, line in body:
        for cell in _cells(line, has_other_separator):
            if not NUMBER.fullmatch(cell):
                raise InputError(f"line {number} holds {cell!r:.30}, which is no number")
            numbers.append(float(cell.replace(",", ".")))
    if not numbers:
        raise InputError("it holds no numbers")
    return numbers


def _named_column(lines: list[Line], heading: str) -> list[Line]:
    """Return the cells below a heading, each in quotes as a line of its own."""
    for start, (_, line) in enumerate(lines):
        delimiter = next((each for each in ";\t|," if each in line), " ")
        texts = (text for _, text in lines[start:])
        rows = csv.reader(texts, delimiter=delimiter, skipinitialspace=True)
        names = next(rows) if re.search(heading, line, re.IGNORECASE) else []
        matches = [k for k, name in enumerate(names) if re.search(heading, name, re.IGNORECASE)]
        table = list(rows) if matches and sum(map(bool, names)) > 1 else []
        # A heading such as "angle in degrees" has more words than the rows below it have cells.
        if table and (delimiter != " " or len(table[0]) == len(names)):
            cells = ("".join(row[matches[0] :][:1]).strip() for row in table)
            return [(number, f'"{cell}"') for number, cell in enumerate(cells, start + 2)]
    return []


def _is_heading(line: str) -> bool:
    """Return whether a line is empty or has words. A mistyped or missing number is no word."""
    cells = re.findall(r"[^\s,;|\"']+", line)
    words = [each for each in cells if not re.match(r"[-+]?(\.?\d|(nan|inf|n/?a)$)", each, re.I)]
    return 2 * len(words) >= len(cells)


def _cells(line: str, has_other_separator: bool) -> list[str]:
    """Split a line. Beside another separator, or in quotes, a comma between digits is decimal."""
    if has_other_separator and not re.search(r"\.|,\d+,", line):
        cells = re.split(r"[;|\s]+|,(?!\d)", line)
    else:
        cells = next(csv.reader([re.sub(r"[;|\s]+", ",", line)]), [])
    return list(filter(None, (each.strip("\"'") for each in cells)))
