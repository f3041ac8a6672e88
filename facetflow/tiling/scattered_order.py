"""An order of the cells of a 2-D grid, of which any beginning is spread evenly over the grid.

Cells are sorted by their rank in the R2 low-discrepancy sequence, a number from 0 to 1.
"""

from collections.abc import Iterator
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from facetflow.raster.boxes import Index, Shape

# The inverse powers of the plastic number, which is the 2-D analogue of the golden ratio.
R2_STEPS = 0.7548776662, 0.5698402910
MOST_SORTED = 2**18  # About so many cells are sorted at once, however large the grid is.
MARGIN = 1e-9  # More than the rounding error of a rank.

Indices: TypeAlias = NDArray[np.intp]


def of_grid(shape: Shape) -> Iterator[Index]:
    """Yield all indices of a grid. A large one is sorted one interval of ranks at a time."""
    intervals = shape[0] * shape[1] // MOST_SORTED + 1
    for number in range(intervals):
        low, high = number / intervals, (number + 1) / intervals
        rows, columns = _with_ranks_about(shape, low, high)
        ranks = _ranks(rows, columns)
        inside = (low <= ranks) & (ranks < high)
        yield from of_cells(rows[inside], columns[inside])


def of_cells(rows: Indices, columns: Indices) -> Iterator[Index]:
    """Yield the indices of these cells, in the order that they have in the whole grid."""
    for each in np.lexsort((columns, rows, _ranks(rows, columns))):
        yield int(rows[each]), int(columns[each])


def _ranks(rows: Indices | int, columns: Indices | int) -> NDArray[np.float64]:
    return np.asarray(rows * R2_STEPS[0] + columns * R2_STEPS[1]) % 1


def _with_ranks_about(shape: Shape, low: float, high: float) -> tuple[Indices, Indices]:
    """Return the cells whose ranks are in an interval, and perhaps a few just outside it."""
    if high - low == 1:
        rows, columns = np.indices(shape).reshape(2, -1)
        return rows, columns
    # A rank is the row's plus the column's, modulo 1. So each row's cells are one run in the list
    # of columns by rank, once that is repeated on either side.
    by_rank = np.argsort(of_columns := _ranks(0, np.arange(shape[1])))
    repeated = np.concatenate([of_columns[by_rank] + shift for shift in (-2, -1, 0, 1)])
    of_rows = _ranks(np.arange(shape[0]), 0)
    starts = np.searchsorted(repeated, low - MARGIN - of_rows)
    counts = np.searchsorted(repeated, high + MARGIN - of_rows) - starts
    rows = np.repeat(np.arange(shape[0]), counts)
    places = np.arange(len(rows)) + (starts - counts.cumsum() + counts)[rows]
    return rows, by_rank[places % shape[1]]
