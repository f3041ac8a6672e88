"""The grids of the Schwarz solver, whose arrays are in scratch storage, and transfers between them.

A subdomain is a cell of a level, extended down and to the right so that it overlaps the next ones.
Each coarser level has `RATIO` times fewer nodes along each axis.
"""

import contextlib
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import numpy as np

from facetflow.errors import JobError
from facetflow.kernels.multigrid.stencils import FREE, coarse_size
from facetflow.outofcore import cells
from facetflow.outofcore.cells import Cell
from facetflow.raster import boxes
from facetflow.raster.arrays import (
    BoolArray,
    FloatArray,
    WritableArray,
    read_plane,
    true_box,
    write_plane,
)
from facetflow.raster.boxes import Box, Shape
from facetflow.solvers.multigrid.conjugate_gradients import StoppingRule, solve
from facetflow.solvers.multigrid.stencils import (
    STENCIL_SIZE,
    Roles,
    Stencils,
    prolongation,
    solving_bytes,
)
from facetflow.solvers.multigrid.subdomain import (
    STENCIL_RADIUS,
    Equations,
    Subdomain,
)
from facetflow.tiling.context import Scratch
from facetflow.tiling.passes import Cells

OVERLAP = 128
COARSE_SIDE = 384  # Of the cells of coarse levels, whose stencils take much memory.
HALVINGS, RATIO = 3, 8
COARSE_TOLERANCE = 0.01  # The relative accuracy of a coarse level's subdomain.
SPLINE_MARGIN = 32  # In fine pixels: more than a coarse node reaches, and a multiple of the ratio.
TASK_BYTES = 270 * 2**20  # That solving a subdomain or a box may take.


class Update(NamedTuple):
    """The outcome of solving one subdomain."""

    largest_change: float
    is_coupled: bool  # Whether some of its unknowns depend on those of other subdomains.
    is_inside: bool = False  # Whether all of its pixels are unknowns.


@dataclass(frozen=True)
class Level(ABC):
    """A linear system on one grid. `x` is the current solution, which is improved in place."""

    x: WritableArray
    side: int = field(default_factory=lambda: cells.SIDE, kw_only=True)  # Of its cells.
    # Whether the solution is so smooth far from any rim that the next level can stand in for it.
    is_smooth_inside: ClassVar[bool] = False

    @property
    def cell_shape(self) -> Shape:
        return boxes.padded((self.side, self.side), len(self.x.shape), 1)

    def cells(self, is_chosen: BoolArray) -> Cells:
        return Cells(self.x.shape, self.cell_shape, is_chosen)

    def subdomain(self, cell: Cell) -> Box:
        """With its rim, it lies in four cells. So those that run at once share no chunk."""
        starts = (k * self.side + STENCIL_RADIUS if k else 0 for k in cell[-2:])
        plane = map(slice, starts, ((k + 1) * self.side + OVERLAP for k in cell[-2:]))
        return boxes.intersect((*boxes.at(cell[:-2]), *plane), boxes.whole(self.x.shape))

    def with_rim(self, box: Box, width: int = STENCIL_RADIUS) -> Box:
        return boxes.widen(box, width, boxes.whole(self.x.shape))

    def mask_of(self, box: Box) -> BoolArray:
        """Mark a box within itself and its rim."""
        marks = np.zeros(boxes.shape_of(self.with_rim(box))[-2:], bool)
        marks[boxes.relative_to(box, self.with_rim(box))[-2:]] = True
        return marks

    @abstractmethod
    def solve_subdomain(self, cell: Cell, tolerance: float) -> Update:
        """Solve for x in a cell's subdomain, with the pixels around it held at their values."""

    @abstractmethod
    def stencils(self, box: Box) -> Stencils: ...

    @abstractmethod
    def residual(self, box: Box) -> FloatArray:
        """Return b - A x, which is right but for the box's outermost pixels."""

    @abstractmethod
    def free(self, box: Box) -> BoolArray | bool:
        """Return which pixels of a box are unknowns."""


@dataclass(frozen=True)
class Problem(Level):
    """The finest level."""

    roles: WritableArray  # FIXED, FREE or ABSENT, for each pixel.

    @abstractmethod
    def equations(self, box: Box) -> Equations: ...

    def set_up(self, box: Box, start: FloatArray, roles: Roles) -> None:
        """Write the roles and the starting values in a box of one plane.

        Where an interrupted solve has left intact values for the unknowns, it goes on from those.
        """
        with contextlib.suppress(JobError):
            if (earlier := read_plane(self.x, box)).any():
                start = np.where(roles == FREE, earlier, start)
        write_plane(self.x, box, start)
        write_plane(self.roles, box, roles)

    def solve_subdomain(self, cell: Cell, tolerance: float) -> Update:
        box = self.subdomain(cell)
        roles, movable = read_plane(self.roles, self.with_rim(box)).copy(), self.mask_of(box)
        change = self._solve(box, roles, movable, tolerance, only_final=False)
        is_free = roles == FREE
        return Update(change, bool((movable & is_free).any()), is_inside=bool(is_free.all()))

    def solve_box(self, box: Box, tolerance: float) -> bool:
        """Solve the unknowns that are coupled to none outside a box; return whether all were."""
        roles, movable = read_plane(self.roles, self.with_rim(box)).copy(), self.mask_of(box)
        if self.bytes_to_solve(roles) <= TASK_BYTES:
            self._solve(box, roles, movable, tolerance, only_final=True)
        return not (movable & (roles == FREE)).any()

    def bytes_to_solve(self, roles: Roles) -> int:
        return solving_bytes(roles)

    def _solve(
        self, box: Box, roles: Roles, movable: BoolArray, tolerance: float, only_final: bool
    ) -> float:
        if not (unknowns := movable & (roles == FREE)).any():
            return 0.0
        outer = self.with_rim(box)
        part = Subdomain(read_plane(self.x, outer).copy(), roles, self.equations(outer))
        change = part.solve(movable, tolerance, only_final)
        # Cells without unknowns are left alone, as the set-up may have no record of them.
        for piece in boxes.split(outer, self.cell_shape):
            inner = boxes.relative_to(piece, outer)[-2:]
            if unknowns[inner].any():
                write_plane(self.x, piece, part.x[inner])
            if (unknowns[inner] & (roles[inner] != FREE)).any():
                write_plane(self.roles, piece, roles[inner])
        return change

    def stencils(self, box: Box) -> Stencils:
        roles = read_plane(self.roles, box)
        return self.equations(box).stencils(boxes.whole(roles.shape), roles)

    def residual(self, box: Box) -> FloatArray:
        roles, equations = read_plane(self.roles, box), self.equations(box)
        matrix = equations.matrix(whole := boxes.whole(roles.shape), roles)
        return matrix.residual_of_planes(read_plane(self.x, box), equations.right_side(whole))

    def free(self, box: Box) -> BoolArray:
        return read_plane(self.roles, box) == FREE


@dataclass(frozen=True)
class CoarseLevel(Level):
    """The equation for the error of the level above: P^T A P x = P^T (its residual)."""

    stencil: WritableArray  # With an axis of taps before the plane.
    b: WritableArray
    restricted_side: int  # Of the squares of nodes that one task restricts to, and of their chunks.

    @classmethod
    def below(cls, fine: Level, scratch: Scratch, name: str) -> "CoarseLevel":
        leading, plane = fine.x.shape[:-2], tuple(map(_node_count, fine.x.shape[-2:]))
        chunk = (2 * fine.side // RATIO,) * 2
        stencil_shape, stencil_chunk = (*leading, STENCIL_SIZE, *plane), (STENCIL_SIZE, *chunk)
        return cls(
            x=scratch.array(f"{name}-x", leading + plane, float, (COARSE_SIDE, COARSE_SIDE)),
            stencil=scratch.array(f"{name}-stencil", stencil_shape, float, stencil_chunk),
            b=scratch.array(f"{name}-b", leading + plane, float, chunk),
            restricted_side=chunk[0],
            side=COARSE_SIDE,
        )

    def _planes(self, box: Box) -> FloatArray:
        shape = STENCIL_SIZE, *boxes.shape_of(box)[-2:]
        return self.stencil[_with_stencil_axis(box)].reshape(shape)

    def stencils(self, box: Box) -> Stencils:
        planes = self._planes(box)
        return Stencils.of_planes(list(planes), np.asarray(planes.any(axis=0)))

    def residual(self, box: Box) -> FloatArray:
        x, b = read_plane(self.x, box), read_plane(self.b, box)
        return self.stencils(box).residual_of_planes(x, b)

    def solve_subdomain(self, cell: Cell, tolerance: float) -> Update:
        outer, movable = self.with_rim(box := self.subdomain(cell)), self.mask_of(box)
        in_use = (planes := self._planes(outer)).any(axis=0)
        if not (in_use & movable).any():
            return Update(0.0, is_coupled=False)
        start, b = read_plane(self.x, outer), read_plane(self.b, outer)
        matrix = Stencils.of_planes(list(planes), in_use & movable)
        del planes
        x, _ = solve(matrix, start, b, StoppingRule(tolerance / 10, COARSE_TOLERANCE))
        write_plane(self.x, outer, x)
        return Update(float(abs(x - start).max()), is_coupled=bool((in_use & ~movable).any()))

    def free(self, box: Box) -> bool:
        return True  # The value of a node whose stencil is zero has no effect.

    def clear(self, cell: Cell) -> None:
        """Set x to zero in a cell."""
        box = boxes.square_cell(cell, self.side, self.x.shape)
        self.x[box] = np.zeros(boxes.shape_of(box))


def restrict(fine: Level, coarse: CoarseLevel, with_stencil: bool, square: Cell) -> None:
    """Write the coarse level's right-hand side, and if asked its stencil, in one of its chunks."""
    whole = boxes.square_cell(square, coarse.restricted_side, coarse.x.shape)
    b = np.zeros(boxes.shape_of(whole)[-2:])
    stencil = np.zeros((STENCIL_SIZE * with_stencil, *b.shape))
    for part in boxes.split(whole, boxes.padded((fine.side // RATIO,) * 2, len(whole), 1)):
        if not (nodes := _nodes_near_unknowns(fine, part)):
            continue
        box = fine.with_rim(boxes.zoomed(nodes, RATIO), SPLINE_MARGIN)
        source = boxes.relative_to(nodes, boxes.coarsened(box, RATIO))[-2:]
        target = boxes.relative_to(nodes, whole)[-2:]
        down, across = (prolongation(size, HALVINGS) for size in boxes.shape_of(box)[-2:])
        b[target] = (down.T @ fine.residual(box) @ across)[source]
        if with_stencil:
            matrix = fine.stencils(box)
            for _ in range(HALVINGS):
                matrix = matrix.coarser()
            stencil[:, *target] = [matrix.plane(tap)[source] for tap in range(STENCIL_SIZE)]
    write_plane(coarse.b, whole, b)
    if with_stencil:
        write_plane(coarse.stencil, _with_stencil_axis(whole), stencil)


def _nodes_near_unknowns(fine: Level, nodes: Box) -> Box | None:
    """Return the part of a box of coarse nodes outside which none affects an unknown."""
    box = fine.with_rim(boxes.zoomed(nodes, RATIO), SPLINE_MARGIN)
    free = np.broadcast_to(fine.free(box), boxes.shape_of(box))
    if not free.any():
        return None
    unknowns = boxes.moved(true_box(free), boxes.corner_of(box))
    near = boxes.intersect(
        boxes.widen(boxes.coarsened(unknowns, RATIO), SPLINE_MARGIN // RATIO, nodes), nodes
    )
    return near if boxes.size_of(near) else None


def prolong(fine: Level, coarse: CoarseLevel, cell: Cell) -> float:
    """Add the coarse level's solution to a fine cell's unknowns, and return the largest change."""
    box = boxes.square_cell(cell, fine.side, fine.x.shape)
    if not np.any(free := fine.free(box)):
        return 0.0
    down, across = (prolongation(size, HALVINGS) for size in boxes.shape_of(box)[-2:])
    correction = down @ np.ascontiguousarray(read_plane(coarse.x, _nodes_under(box)) @ across.T)
    correction *= free
    write_plane(fine.x, box, read_plane(fine.x, box) + correction)
    return float(max(correction.max(), -correction.min()))


def _nodes_under(box: Box) -> Box:
    """Return the coarse nodes that affect a box, which must start at a multiple of the ratio."""
    shape = (*boxes.shape_of(box)[:-2], *map(_node_count, boxes.shape_of(box)[-2:]))
    return boxes.moved(boxes.whole(shape), boxes.corner_of(boxes.coarsened(box, RATIO)))


def _with_stencil_axis(box: Box) -> Box:
    return (*box[:-2], slice(0, STENCIL_SIZE), *box[-2:])


def _node_count(size: int) -> int:
    for _ in range(HALVINGS):
        size = coarse_size(size)
    return size
