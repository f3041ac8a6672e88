"""Give pixels to regions: seeds, the moving of borders, and connected pieces.

The label 0 is for a pixel in no region. A missing pixel has the weight 0, and planes have a frame
of those, so that no loop leaves them.
"""

from collections.abc import Callable

import numpy as np

from facetflow.kernels.compiler import Kernel, Plane, inline
from facetflow.kernels.segment.merging import Contacts
from facetflow.kernels.segment.moments import FACET_VARIANCE, facet_at
from facetflow.kernels.union_find import root
from facetflow.raster.arrays import BoolArray, IntArray

SIDES = (-1, 0), (0, -1), (0, 1), (1, 0)
AROUND = *SIDES, (-1, -1), (-1, 1), (1, -1), (1, 1)
# The mean squared error of a seed, in noise variances: on a level surface, and on the steepest.
LEVEL_ERROR, STEEP_ERROR = 6.0, 64.0
MISPLACEMENT = 0.2  # In pixels. On a slope, a sample that is so far off has a wrong value.
# The cost of a pixel in no region, and what each neighbour in its region saves; in variances.
FREE_COST, NEIGHBOUR_GAIN = 9.0, 1.5


@inline
def _window_error(
    values: Plane, weights: Plane, labels: IntArray, row: int, column: int, curved: bool
) -> float:
    """Return the error of a facet through 3 x 3 free pixels, over that which a seed may have."""
    total = across = down = bend_across = bend_down = twist = squares = 0.0
    for r in range(-1, 2):
        for c in range(-1, 2):
            if labels[row + r, column + c] or not weights[row + r, column + c]:
                return np.inf
            z = values[row + r, column + c] - values[row, column]
            total, across, down, squares = total + z, across + c * z, down + r * z, squares + z * z
            bend_across, bend_down = (
                bend_across + (3 * c * c - 2) * z,
                bend_down + (3 * r * r - 2) * z,
            )
            twist += r * c * z
    tilt, weight = (across**2 + down**2) / 6, weights[row, column]
    error = (squares - total**2 / 9 - tilt) * weight
    of_plane = error / 6 / min(LEVEL_ERROR + MISPLACEMENT**2 * weight * tilt / 6, STEEP_ERROR)
    if of_plane <= 1 or not curved:
        return float(of_plane)
    error -= ((bend_across**2 + bend_down**2) / 18 + twist**2 / 4) * weight
    return float(error / 3)


@Kernel
def window_scoring() -> Callable[..., None]:
    def seed_errors(
        values: Plane, weights: Plane, labels: IntArray, step: int, curved: bool, out: Plane
    ) -> None:
        for row in range(2, labels.shape[0] - 2, step):
            for column in range(2, labels.shape[1] - 2, step):
                out[row, column] = _window_error(values, weights, labels, row, column, curved)

    return seed_errors


@Kernel
def seed_placing() -> Callable[..., None]:
    def seed_labels(places: IntArray, labels: IntArray, last: int) -> None:
        for place in places:
            row, column = divmod(place, labels.shape[1])
            taken = 0
            for r, c in AROUND:
                taken |= labels[row + r, column + c]
            if not taken:
                last += 1
                for r in range(-1, 2):
                    for c in range(-1, 2):
                        labels[row + r, column + c] = last

    return seed_labels


def plant_seeds(
    values: Plane, weights: Plane, labels: IntArray, step: int, curved: bool = False
) -> None:
    """Make regions of free windows that a facet fits: of every third, or of the best anywhere."""
    errors = np.full(values.shape, np.inf, np.float32)
    window_scoring()(values, weights, labels, step, curved, errors)
    places = np.flatnonzero(errors <= 1)
    if step == 1:
        places = places[np.argsort(errors.flat[places], stable=True)]
    seed_placing()(places, labels, int(labels.max()))


@inline
def _best_label(
    value: float, weight: float, facets: Plane, labels: IntArray, row: int, column: int
) -> int:
    own = best = labels[row, column]
    least, last = np.inf, own
    for k in range(5):
        label = labels[row + SIDES[k - 1][0], column + SIDES[k - 1][1]] if k else own
        if k and label in (own, last):
            continue
        last, cost = label, FREE_COST
        if label:
            variance = min(max(facets[label, FACET_VARIANCE], 1.0), STEEP_ERROR)
            cost = (value - facet_at(facets[label], row, column)) ** 2 * weight / variance
            cost += np.log(variance)
            for r, c in AROUND:
                cost -= NEIGHBOUR_GAIN * (labels[row + r, column + c] == label)
        if cost < least:
            least, best = cost, label
    return int(best)


@Kernel
def border_moving() -> Callable[..., None]:
    def region_borders(
        values: Plane,
        weights: Plane,
        facets: Plane,
        labels: IntArray,
        queue: IntArray,
        is_queued: BoolArray,
    ) -> None:
        rows, columns = labels.shape
        head = tail = 0
        for row in range(1, rows - 1):
            for column in range(1, columns - 1):
                differs = False
                for r, c in SIDES:
                    differs |= labels[row + r, column + c] != labels[row, column]
                if differs and weights[row, column]:
                    queue[tail, 0], queue[tail, 1], is_queued[row, column] = row, column, True
                    tail += 1
        while head != tail:
            row, column = queue[head, 0], queue[head, 1]
            head, is_queued[row, column] = (head + 1 if head + 1 < len(queue) else 0), False
            best = _best_label(
                values[row, column], weights[row, column], facets, labels, row, column
            )
            if best == labels[row, column]:
                continue
            labels[row, column] = best
            for r, c in AROUND:
                at = row + r, column + c
                if weights[at] and labels[at] != best and not is_queued[at]:
                    queue[tail, 0], queue[tail, 1], is_queued[at] = at[0], at[1], True
                    tail = tail + 1 if tail + 1 < len(queue) else 0

    return region_borders


def move_borders(values: Plane, weights: Plane, facets: Plane, labels: IntArray) -> None:
    """Give each pixel at a border the label of least cost, until none changes.

    This is Besag's iterated conditional modes. Each change lowers the sum of the costs, so it ends.
    """
    queue, is_queued = np.empty((labels.size, 2), np.int32), np.zeros(labels.shape, bool)
    border_moving()(values, weights, facets, labels, queue, is_queued)


@Kernel
def piece_labelling() -> Callable[..., None]:
    def region_pieces(labels: IntArray, parents: IntArray, out: IntArray) -> None:
        rows, columns = labels.shape
        runs = count = parents[0] = 0
        for row in range(rows):
            for column in range(columns):
                label = labels[row, column]
                if not label:
                    continue
                is_new = not column or labels[row, column - 1] != label
                if is_new:
                    runs += 1
                    parents[runs] = runs
                out[row, column] = runs
                is_below = row and labels[row - 1, column] == label
                if is_below and (is_new or labels[row - 1, column - 1] != label):
                    a, b = root(parents, runs), root(parents, out[row - 1, column])
                    parents[max(a, b)] = min(a, b)
        for run in range(1, runs + 1):  # A parent comes before its children, and has its number.
            count += parents[run] == run
            parents[run] = count if parents[run] == run else parents[parents[run]]
        for row in range(rows):
            for column in range(columns):
                out[row, column] = parents[out[row, column]]

    return region_pieces


def pieces_of(labels: IntArray) -> IntArray:
    """Number the pieces of the regions that are connected through their sides, in reading order."""
    pieces, parents = np.zeros(labels.shape, np.int32), np.empty(labels.size + 1, np.int32)
    piece_labelling()(np.ascontiguousarray(labels, np.int32), parents, pieces)
    return pieces


@Kernel
def contact_listing() -> Callable[..., None]:
    def region_contacts(
        values: Plane,
        weights: Plane,
        labels: IntArray,
        pairs: IntArray,
        borders: Plane,
        count: IntArray,
    ) -> None:
        for row in range(2, labels.shape[0] - 1):
            for column in range(1, labels.shape[1] - 1):
                _list_contact(values, weights, labels, row, column, 1, pairs, borders, count)
        for column in range(2, labels.shape[1] - 1):
            for row in range(1, labels.shape[0] - 1):
                _list_contact(values, weights, labels, row, column, 0, pairs, borders, count)

    return region_contacts


@inline
def _list_contact(
    values: Plane,
    weights: Plane,
    labels: IntArray,
    row: int,
    column: int,
    down: int,
    pairs: IntArray,
    borders: Plane,
    count: IntArray,
) -> None:
    """Add the side above a pixel, or else that to its left, if two regions meet there."""
    here, near = (row, column), (row - down, column - 1 + down)
    if not (labels[here] and labels[near]) or labels[here] == labels[near]:
        return
    last = count[0] - 1
    if last < 0 or pairs[last, 0] != labels[near] or pairs[last, 1] != labels[here]:
        last, count[0] = last + 1, last + 2
        pairs[last, 0], pairs[last, 1] = labels[near], labels[here]
        borders[last, 0] = borders[last, 1] = borders[last, 2] = 0
    # The pixels at the border are left out, as their noise has decided where it lies.
    across = 1 - down
    before, far = (row - 2 * down, column - 2 * across), (row - 4 * down, column - 4 * across)
    after, beyond = (row + down, column + across), (row + 3 * down, column + 3 * across)
    if min(far) < 0 or beyond[0] >= labels.shape[0] or beyond[1] >= labels.shape[1]:
        return
    if (
        labels[far] == labels[before] == labels[near]
        and labels[beyond] == labels[after] == labels[here]
    ):
        rise_before, rise_after = (
            (values[before] - values[far]) / 2,
            (values[beyond] - values[after]) / 2,
        )
        step = values[after] - values[before] - 1.5 * (rise_before + rise_after)
        unit = np.sqrt(min(weights[here], weights[near]))
        borders[last, 0] += 1
        borders[last, 1] += unit * step
        borders[last, 2] += unit * (rise_after - rise_before)


def contacts_of(labels: IntArray, values: Plane, weights: Plane) -> Contacts:
    pairs, borders = np.empty((2 * labels.size, 2), np.int32), np.empty((2 * labels.size, 3))
    contact_listing()(values, weights, labels, pairs, borders, count := np.zeros(1, int))
    return Contacts(pairs[: count[0]], borders[: count[0]])
