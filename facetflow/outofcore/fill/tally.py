"""Count the missing pixels that a fill chooses, and those that it leaves, by the reason."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import TypeAlias

import numpy as np

from facetflow.kernels.fill.runs import Integers, RunComponents, Runs
from facetflow.outofcore.components import Components
from facetflow.outofcore.fill.settings import VoidSelection
from facetflow.raster import boxes
from facetflow.raster.arrays import BoolArray
from facetflow.raster.boxes import Box, Index, Shape
from facetflow.tiling.passes import Cells

Tally: TypeAlias = Counter[str]  # By the keys of `provenance.REASONS`, and by these.
MISSING, FILLED = "missing", "filled"
GAPS = "gaps"  # Those pixels that are left at the border, and lie in no collar.

# The values of a void: its size, its place, and its count of runs.
SIZE, PLACE, RUNS = range(3)
INSIDE, AT_BORDER, AT_CORNER = range(3)
# A void at the border is a collar if it holds a corner and is not ragged. It is ragged if its runs
# are on average shorter than this many pixels, and there are more than so many in each row.
RAGGED_LENGTH, RAGGED_RUNS = 16, 4
LEAST_GAPS, LEAST_SHARE = 100, 0.25  # In pixels, and of all that are missing; for the advice.


def values_of(voids: RunComponents, runs: Runs, box: Box, shape: Shape) -> Integers:
    """Return the values of the voids that some runs form, counting only what lies in a box."""
    in_outer_row = (runs.rows == 0) | (runs.rows == shape[-2] - 1)
    at_corner = in_outer_row & ((runs.starts == 0) | (runs.stops == shape[-1]))
    places = 1 * ~voids.lie_inside(boxes.whole(shape), 1) + voids.any_of(at_corner)
    own, labels = runs.select(inside := runs.meet(box)).cut_to(box), voids.labels[inside]
    sizes, counts = (
        np.bincount(labels, each, len(places)) for each in (own.stops - own.starts, None)
    )
    return np.column_stack([sizes, places, counts]).astype(np.int64)


def left_of(voids: Integers, selection: VoidSelection, shape: Shape) -> Tally:
    """Count some voids that are not selected, given their values."""
    sizes, place, runs = voids.T
    at_border = (place != INSIDE) & (not selection.at_border)
    is_ragged = (sizes < RAGGED_LENGTH * runs) & (runs > RAGGED_RUNS * shape[-2])
    is_gap = at_border & ((place != AT_CORNER) | is_ragged)
    chosen = {"border": at_border, "max_size": ~at_border, GAPS: is_gap}
    return Counter({reason: int(sizes[each].sum()) for reason, each in chosen.items()})


def of_image(
    of_planes: Mapping[Index, Tally],
    crossing: Components,
    has_values: BoolArray,
    skipped: Cells,
    selection: VoidSelection,
) -> Tally:
    """Add up what the cells have settled, the unselected voids that cross them, and empty cells.

    `skipped` are those which were not looked at, as they are empty and lie in no selected void.
    """
    shape, total = skipped.shape, Tally()
    for plane, own in of_planes.items():
        total += (
            own if has_values[plane] else Tally({MISSING: own[MISSING], "no_data": own[MISSING]})
        )
    planes = np.zeros(len(crossing.values), np.int64)
    planes[crossing.parts[:, 0]] = crossing.parts[:, 1] // math.prod(skipped.is_chosen.shape[-2:])
    empty = skipped.only(has_values[..., None, None])
    # The voids that are still open go on in those cells, whose outline tells where they end.
    marks, values = empty.is_chosen, crossing.values.copy()
    has_corner = marks[..., [0, 0, -1, -1], [0, -1, 0, -1]].any()
    is_outer = marks[..., [0, -1], :].any() or marks[..., [0, -1]].any()
    place = (
        AT_CORNER
        if has_corner
        else max(int(is_outer), values[crossing.is_open, PLACE].max(initial=0))
    )
    place = place if selection.max_size < math.inf else max(place, AT_BORDER)
    values[crossing.is_open, PLACE] = place
    values = np.vstack([values[has_values.ravel()[planes]], (empty.pixels, place, 0)])
    total += left_of(values, selection, shape)
    total.update({MISSING: int(skipped.pixels), "no_data": int(skipped.pixels - empty.pixels)})
    total[FILLED] = total[MISSING] - total["border"] - total["max_size"] - total["no_data"]
    return total


def advice(tally: Tally) -> Iterator[str]:
    missing = tally[MISSING]
    if tally[GAPS] >= max(LEAST_GAPS, LEAST_SHARE * missing):
        yield (
            f"{tally['border']:,} of {missing:,} missing pixels stay missing, as their voids reach "
            "the border; to fill those, set voids to all, and max_distance to keep near the data"
        )
    if tally["breaks"]:
        yield (
            f"{tally['breaks']:,} pixels stay missing, as the breaks cut them off from all data; "
            "leave a gap in the breaks around them, or fill the result again without breaks"
        )
