"""Solve the pieces into which breaks cut wide groups apart from one another.

A coarse grid is smooth across a break, so multigrid would hardly converge on both sides at once.
The pieces are dealt into layers, in each of which their bounding boxes are apart. While one layer
is solved, all is absent but its pieces and their rims.
"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from facetflow import events
from facetflow.kernels.fill.runs import SIDES, Integers, RunComponents, Runs
from facetflow.kernels.multigrid.stencils import ABSENT, FIXED, FREE
from facetflow.outofcore import cells, separate
from facetflow.outofcore.cells import Cell, RowsByCell, as_cells, cell_box, scratch_image
from facetflow.outofcore.components import Components, contacts_of
from facetflow.outofcore.fill.summary import OF_GROUPS
from facetflow.outofcore.passes import sweep
from facetflow.outofcore.schwarz import Subproblem
from facetflow.raster import boxes
from facetflow.raster.arrays import (
    ArrayView,
    BoolArray,
    ReadableArray,
    WritableArray,
    read_plane,
    write_plane,
)
from facetflow.raster.box_index import BoxIndex
from facetflow.raster.boxes import Box
from facetflow.tiling.context import ImageContext

RIM_STEPS = 3  # From pixel to pixel through their sides: as far as any equation reaches.
SHORT = 32  # Pieces that are no longer than this converge anyway, and all share a layer.
CUT_OFF, OF_SHORT = -1, 1  # In place of a layer for a piece without a rim; and the first layer.
SHORTEST_SLIT = 100  # In pixels: of a break that ends inside a piece, and so hinders its solve.
SLIT_ADVICE = (
    "a break ends inside a very wide void, so the fill beside it may be off by a tenth of its "
    "step; continue the line to the void's rim"
)


def layers_of(context: ImageContext, whole: Subproblem) -> Iterator[Subproblem]:
    """Yield the layers of a problem. The pieces that have no rim become absent."""
    problem, shape = whole.problem, whole.problem.x.shape
    chosen, counts = as_cells(whole.unknown_cells, shape), cells.cell_counts(shape)
    found = dict(sweep(context, functools.partial(_pieces, problem.roles), chosen))
    pieces = Components.together([found[cell] for cell in sorted(found)]).joined(OF_GROUPS)
    numbers, of_parts, labels = pieces.parts.T
    planes = np.zeros((len(shape) - 2, len(pieces.values)), int)
    planes[:, numbers] = np.array(np.unravel_index(of_parts, counts))[:-2]
    layer_of = _dealt(pieces.values, planes.T)

    layers = scratch_image(context, "layers", "i2")
    by_cell = RowsByCell(np.column_stack([of_parts, labels, layer_of[numbers]]), counts)
    is_swept = np.prod(pieces.values[:, 3:] - pieces.values[:, 1:3], axis=1) > separate.MOST_PIXELS
    paint = functools.partial(_paint, problem.roles, layers, np.unique(layer_of[is_swept]).tolist())
    if sum(slit for _, slit in sweep(context, paint, chosen, arguments=by_cell)) > SHORTEST_SLIT:
        events.advise([SLIT_ADVICE])
    cut_off = as_cells(by_cell.cells(by_cell.rows[:, 2] == CUT_OFF), shape)
    list(sweep(context, functools.partial(_remove_cut_off, problem.roles, layers), cut_off))

    corners = np.ravel_multi_index((*planes, *pieces.values[:, 1:3].T // cells.SIDE), counts)
    bounds = np.column_stack([corners, pieces.values[:, 1:]])
    for layer in np.unique(layer_of[layer_of != CUT_OFF]).tolist():
        yield Subproblem(
            replace(problem, roles=_LayerRoles(problem.roles, layers, layer)),
            by_cell.cells(by_cell.rows[:, 2] == layer),
            whole.groups if layer == OF_SHORT else bounds[layer_of == layer],
        )


def _labelled(roles: ReadableArray, box: Box) -> tuple[Runs, RunComponents, BoolArray]:
    """Return the runs of the unknowns with their rim, their pieces, and the fixed pixels."""
    near, outer = (boxes.widen(box, k, boxes.whole(roles.shape)) for k in (1, 2))
    own, inner = read_plane(roles, outer), boxes.relative_to(near, outer)[-2:]
    joined = ndimage.binary_dilation(own == FREE, mask=own != ABSENT)[inner]
    runs = Runs.of_marked(joined, boxes.corner_of(near))
    return runs, runs.components(SIDES), own[boxes.relative_to(box, outer)[-2:]] == FIXED


def _pieces(roles: ReadableArray, cell: Cell) -> Components:
    """Each has the size of its rim and its bounds; its parts have a cell and a label."""
    runs, pieces, is_fixed = _labelled(roles, box := cell_box(cell, roles.shape))
    labels = np.arange(len(pieces.sizes))
    rims = np.bincount(pieces.labels, runs.count_in(is_fixed, box), len(labels)).astype(np.int64)
    number = np.ravel_multi_index(cell, cells.cell_counts(roles.shape))
    return Components(
        np.column_stack([rims, pieces.tops, pieces.lefts, pieces.bottoms, pieces.rights]),
        contacts_of(runs, pieces.labels, box, roles.shape, SIDES),
        np.column_stack([labels, np.full_like(labels, number), labels]),
    )


def _dealt(pieces: Integers, planes: Integers) -> Integers:
    """Give each piece the first layer in which it meets no other."""
    layers = np.where(pieces[:, 0] > 0, OF_SHORT, CUT_OFF)
    is_long = (pieces[:, 3:] - pieces[:, 1:3]).max(axis=1) > SHORT
    long = np.flatnonzero(is_long & (layers != CUT_OFF))
    around = [
        (*boxes.at(plane), slice(max(top - 2, 0), bottom + 2), slice(max(left - 2, 0), right + 2))
        for plane, (_, top, left, bottom, right) in zip(
            planes[long].tolist(), pieces[long].tolist(), strict=True
        )
    ]
    index = BoxIndex(around)
    for piece, box in zip(long, around, strict=True):
        taken = layers[long[index.meeting(box)]]
        layers[piece] = np.setdiff1d(range(OF_SHORT, taken.max() + 2), [OF_SHORT, *taken])[0]
    return layers


def _paint(
    roles: ReadableArray, layers: WritableArray, swept: list[int], cell: Cell, own: Integers
) -> int:
    """Return how many pixels of breaks have the same one of the `swept` layers on both sides."""
    runs, pieces, is_fixed = _labelled(roles, box := cell_box(cell, roles.shape))
    write_plane(layers, box, painted := runs.paint(own[pieces.labels, 1], box) * ~is_fixed)
    closed = (ndimage.grey_closing(painted == each, 2 * RIM_STEPS + 1) for each in swept)
    return int(sum((each & (read_plane(roles, box) == ABSENT)).sum() for each in closed))


def _remove_cut_off(roles: WritableArray, layers: ReadableArray, cell: Cell) -> None:
    box = cell_box(cell, roles.shape)
    roles[box] = np.where(layers[box] == CUT_OFF, np.int8(ABSENT), roles[box])


@dataclass(frozen=True)
class _LayerRoles(ArrayView):
    """The roles of a problem's pixels, as one layer sees them."""

    array: WritableArray
    layers: ReadableArray
    layer: int

    def __getitem__(self, box: Box) -> np.ndarray:
        outer = boxes.widen(box, RIM_STEPS, boxes.whole(self.shape))
        roles, is_own = read_plane(self.array, outer), read_plane(self.layers, outer) == self.layer
        is_seen = ndimage.binary_dilation(is_own, iterations=RIM_STEPS, mask=roles != ABSENT)
        return np.where(is_seen, roles, np.int8(ABSENT))[boxes.relative_to(box, outer)[-2:]]

    def __setitem__(self, box: Box, values: np.ndarray) -> None:
        self.array[box] = np.where(self.layers[box] == self.layer, values, self.array[box])
