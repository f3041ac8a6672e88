"""Connected components across cells, which are joined a section at a time.

Each cell labels a window that reaches into its neighbours. Two cells see the same pixels along
their edge, and so can give the same keys to the places where a component crosses it. Components
that have such a contact in common are one.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from facetflow.kernels.fill.runs import Connectivity, Integers, Runs
from facetflow.raster.arrays import BoolArray
from facetflow.raster.boxes import Box, Shape


class Components(NamedTuple):
    """Tables of whole numbers. A component is numbered by its row in `values`."""

    values: Integers  # Such as each component's size.
    contacts: Integers  # A component, and the key of a place where it goes on in another cell.
    parts: Integers  # A component, and what the caller knows of its piece in one cell.

    @classmethod
    def of(cls, tables: Sequence[ArrayLike], values: int, parts: int) -> Self:
        """Take three tables, which may be empty lists, with so many columns of the caller's."""
        widths = zip(tables, (values, 2, 1 + parts), strict=True)
        return cls(*(np.array(each, np.int64).reshape(-1, width) for each, width in widths))

    @classmethod
    def together(cls, many: Sequence[Self]) -> Self:
        """Put the components of some tables into one, without joining any."""
        counts = [len(each.values) for each in many]
        values, *others = map(np.concatenate, zip(*many, strict=True))
        for k, table in enumerate(others, 1):
            table[:, 0] += np.repeat(np.cumsum(counts) - counts, [len(each[k]) for each in many])
        return cls(values, *others)

    @property
    def is_open(self) -> BoolArray:
        """Which go on in a cell that has not been joined."""
        return np.bincount(self.contacts[:, 0], minlength=len(self.values)) > 0

    def joined(self, combine: Sequence[np.ufunc]) -> Self:
        """Join those that have a contact in common. `combine` is for each column of the values."""
        contacts = self.contacts[np.argsort(self.contacts[:, 1], kind="stable")]
        if not (firsts := np.flatnonzero(np.diff(contacts[:, 1]) == 0)).size:
            return self
        pairs, count = (contacts[firsts, 0], contacts[firsts + 1, 0]), len(self.values)
        graph = sparse.coo_array((np.ones(len(firsts), bool), pairs), (count, count))
        numbers = sparse.csgraph.connected_components(graph, directed=False)[1]
        order = np.argsort(numbers, kind="stable")
        starts = np.flatnonzero(np.diff(numbers[order], prepend=-1))
        columns = zip(combine, self.values[order].T, strict=True)
        values = np.column_stack([how.reduceat(each, starts) for how, each in columns])
        left = np.delete(contacts, np.append(firsts, firsts + 1), 0)
        return type(self)(values, _renumbered(left, numbers), _renumbered(self.parts, numbers))

    def only(self, is_kept: BoolArray) -> Self:
        tables = (each[is_kept[each[:, 0]]] for each in (self.contacts, self.parts))
        numbers = is_kept.cumsum() - 1
        return type(self)(self.values[is_kept], *(_renumbered(each, numbers) for each in tables))

    def as_lists(self) -> list[list[int]]:
        return [each.ravel().tolist() for each in self]


def _renumbered(table: Integers, numbers: Integers) -> Integers:
    return np.column_stack([numbers[table[:, 0]], table[:, 1:]])


def contacts_of(
    runs: Runs, labels: Integers, box: Box, shape: Shape, connectivity: Connectivity
) -> Integers:
    """Return the contacts of the components of a cell's window, given the label of each run.

    Any two connected pixels lie together in a cell with the strips above it and to its left. So
    each piece of a strip that two cells share is a contact, and is known by its first pixel.
    """
    *plane, rows, columns = box
    depth, found = max(connectivity), [np.empty((0, 2), np.int64)]
    corner = depth if connectivity[1] else 0  # It matters if pixels are connected diagonally.
    for axis, (span, other) in enumerate(((rows, columns), (columns, rows))):
        for edge in (span.start, span.stop):
            strip = slice(edge - depth, edge), slice(other.start - corner, other.stop)
            strip = strip[::-1] if axis else strip
            if edge in (0, shape[axis - 2]) or not (inside := runs.meet(strip)).any():
                continue
            pieces = runs.select(inside).cut_to(strip)
            firsts = pieces.components(connectivity).first_runs
            pixels = *(each.start for each in plane), pieces.rows[firsts], pieces.starts[firsts]
            # Near a corner, a pixel lies in two strips of one direction.
            is_before = pixels[-1 - axis] < other.start
            keys = 4 * np.ravel_multi_index(pixels, shape) + 2 * axis + is_before
            found.append(np.column_stack([labels[inside][firsts], keys]))
    return np.concatenate(found)
