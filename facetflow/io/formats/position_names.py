"""The row and the column of a camera position, if its name clearly gives them."""

import re
from collections.abc import Sequence

from facetflow.raster.boxes import Index

_START, _ROW, _COLUMN = r"(?<![a-z])", r"[_-]?(?P<row>\d+)", r"[_-]?(?P<column>\d+)"
PATTERNS = (
    rf"{_START}(?:r|row){_ROW}[ _.-]*(?:c|col|column){_COLUMN}",
    rf"{_START}(?:col|column){_COLUMN}[ _.-]*row{_ROW}",
    rf"{_START}x{_COLUMN}[ _.-]*y{_ROW}",
    rf"{_START}y{_ROW}[ _.-]*x{_COLUMN}",
    rf"{_START}pos{_COLUMN}_(?P<row>\d+)",  # Micro-Manager's grids.
)


def rows_and_columns(names: Sequence[str]) -> list[Index] | None:
    """Return None unless the names differ in just these, which count without a gap."""
    for pattern in PATTERNS:
        found = [match for name in names if (match := re.search(pattern, name, re.IGNORECASE))]
        rests = {(each.string[: each.start()], each.string[each.end() :]) for each in found}
        places: list[Index] = [(int(each["row"]), int(each["column"])) for each in found]
        if len(set(places)) == len(names) and len(rests) == 1:
            counts = map(set, zip(*places, strict=True))
            return places if all(max(each) - min(each) < len(each) for each in counts) else None
    return None
