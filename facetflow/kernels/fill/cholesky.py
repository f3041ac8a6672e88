"""Cholesky factorisation of a matrix whose rows each start near the diagonal: a skyline matrix.

Rows are kept in blocks, one lane each, so that a square of the factor is updated in registers.
Every entry's terms are summed in the order of their columns, whatever the registers' width.
"""

import math
from typing import NamedTuple, SupportsInt

import numpy as np

from facetflow.kernels.compiler import inline
from facetflow.kernels.fill.runs import Integers
from facetflow.kernels.simd.frames import aligned
from facetflow.kernels.simd.lanes import fma, lanes_for, load, stack, store
from facetflow.raster.arrays import FloatArray

BLOCK = lanes_for(np.dtype(float))
LEAST_PIVOT = 1e-11  # As a share of the diagonal entry. Below this, the matrix counts as singular.


class Skyline(NamedTuple):
    """The storage for A x = b. Only the lower triangle of A is kept, and L replaces it."""

    entries: FloatArray  # Column k of block i is `entries[offsets[i] + k]`.
    first_columns: Integers  # Of each block; a multiple of `BLOCK`.
    offsets: Integers
    b: FloatArray
    x: FloatArray
    inverse_diagonal: FloatArray  # Of L.

    @classmethod
    def allocate(cls, size: int, bandwidth: int) -> "Skyline":
        """Make room for up to `size` unknowns, whose rows start at most so far back."""
        memory = aligned((most_entries(size, bandwidth),), np.dtype(float)).reshape(-1, BLOCK)
        per_block = np.empty((2, size // BLOCK + 1), np.int64)
        return cls(memory, *per_block, *np.empty((3, size + BLOCK)))


def most_entries(size: int, bandwidth: int) -> int:
    return (size + BLOCK) * (min(size, bandwidth) + 2 * BLOCK)


@inline
def clear(system: Skyline, size: int) -> None:
    """Lay out a matrix of zeros whose `first_columns` are set, and set b to zero."""
    used = 0
    for block in range((size + BLOCK - 1) // BLOCK):
        system.offsets[block] = used - system.first_columns[block]
        used += BLOCK * (block + 1) - system.first_columns[block]
        store(system.b, (BLOCK * block,), 0)
    for column in range(used):
        store(system.entries, (column, 0), 0)


@inline
def place(system: Skyline, row: SupportsInt, column: SupportsInt) -> tuple[np.uint64, np.uint64]:
    """Return the index into `entries` of an entry on or below the diagonal."""
    block, lane = np.uint64(row) // np.uint64(BLOCK), np.uint64(row) % np.uint64(BLOCK)
    return np.uint64(system.offsets[block] + np.int64(column)), lane


@inline
def solve(system: Skyline, size: int) -> bool:
    """Factor A and find x. Return False if A is singular."""
    for block in range((size + BLOCK - 1) // BLOCK):
        if not _factor_block(system, block, size):
            return False
        _substitute_forward(system, block, size)
    entries, x = system.entries, system.x
    for row in range(size - 1, -1, -1):
        x[row] = value = x[row] * system.inverse_diagonal[row]
        offset, lane = system.offsets[row // BLOCK], np.uint64(row % BLOCK)
        for column in range(system.first_columns[row // BLOCK], row):
            x[np.uint64(column)] -= entries[np.uint64(offset + column), lane] * value
    return True


@inline
def _factor_block(system: Skyline, block: int, size: int) -> bool:
    """Replace a block of rows by those of L, a square at a time, from the left."""
    entries, ours, first = system.entries, system.offsets[block], system.first_columns[block]
    square = stack(BLOCK, load(entries, (0, 0)))
    for other in range(first // BLOCK, block + 1):
        start, theirs = BLOCK * other, system.offsets[other]
        for c in range(BLOCK):
            square[c] = load(entries, (ours + start + c, 0))
        for k in range(max(first, system.first_columns[other]), start):
            column = -load(entries, (ours + k, 0))
            for c in range(BLOCK):
                square[c] = fma(column, entries[np.uint64(theirs + k), c], square[c])
        for c in range(BLOCK):
            if other == block:
                if start + c == size:
                    break
                diagonal = entries[ours + start + c, c]
                store(entries, (ours + start + c, 0), square[c])
                pivot = entries[ours + start + c, c]
                if not pivot > LEAST_PIVOT * diagonal:
                    return False
                system.inverse_diagonal[start + c] = 1 / math.sqrt(pivot)
            column = square[c] * system.inverse_diagonal[np.uint64(start + c)]
            store(entries, (ours + start + c, 0), column)
            for later in range(BLOCK):
                if later > c:
                    factor = entries[np.uint64(theirs + start + c), later]
                    square[later] = fma(-column, factor, square[later])
    return True


@inline
def _substitute_forward(system: Skyline, block: int, size: int) -> None:
    """Solve a block of rows of L y = b, and leave y in x."""
    start, ours = BLOCK * block, system.offsets[block]
    left = load(system.b, (start,))
    for k in range(system.first_columns[block], min(start + BLOCK, size)):
        if k >= start:
            store(system.b, (start,), left)
            system.x[k] = system.b[k] * system.inverse_diagonal[k]
        left = fma(load(system.entries, (ours + k, 0)), -system.x[np.uint64(k)], left)
