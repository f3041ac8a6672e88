"""The grids of the Schwarz solver, whose arrays are in scratch storage, and transfers between them.

A subdomain is a cell of a level, extended down and to the right so that it overlaps the next ones.
Each coarser level has `RATIO` times fewer nodes along each axis.
"""

import contextlib
import functools
import itertools
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import sparse

from facetflow.errors import JobError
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
from facetflow.raster.boxes import Box
from facetflow.solvers.multigrid.conjugate_gradients import StoppingRule, solve
from facetflow.solvers.multigrid.cycle import Cycle
from facetflow.solvers.multigrid.subdomain import (
    FREE,
    ROUGH_TOLERANCE,
    STENCIL_RADIUS,
    EnergyEquations,
    Equations,
    Subdomain,
)
from facetflow.solvers.multigrid.systems import STENCIL_SIZE, VALUE, Stencil, System, Term
from facetflow.solvers.multigrid.transfer import coarse_size, prolongation
from facetflow.tiling.context import Scratch

# Subdomains end inside a stored chunk. That is safe, as those that run at once lie a cell apart.
OVERLAP = 128
COARSE_SIDE = 384  # Of the cells of coarse levels, whose stencils take much memory.
HALVINGS, RATIO = 3, 8
SPLINE_MARGIN = 32  # In fine pixels: more than a coarse node reaches, and a multiple of the ratio.


class Update(NamedTuple):
    """The outcome of solving one subdomain."""

    largest_change: float
    is_coupled: bool  # Whether some of its unknowns depend on those of other subdomains.


class LocalSystem(NamedTuple):
    """A x = b on a box of a level."""

    matrix: System
    x: FloatArray
    b: FloatArray | float


@dataclass(frozen=True)
class Level(ABC):
    """A linear system on one grid. `x` is the current solution, which is improved in place."""

    x: WritableArray
    side: int = field(default_factory=lambda: cells.SIDE, kw_only=True)  # Of its cells.

    def subdomain(self, cell: Cell) -> Box:
        plane = (slice(k * self.side, (k + 1) * self.side + OVERLAP) for k in cell[-2:])
        return boxes.intersect((*boxes.at(cell[:-2]), *plane), boxes.whole(self.x.shape))

    def with_rim(self, box: Box, width: int = STENCIL_RADIUS) -> Box:
        return boxes.widen(box, width, boxes.whole(self.x.shape))

    @abstractmethod
    def solve_subdomain(self, cell: Cell, tolerance: float) -> Update:
        """Solve for x in a cell's subdomain, with the pixels around it held at their values."""

    @abstractmethod
    def system(self, box: Box) -> LocalSystem: ...

    @abstractmethod
    def free(self, box: Box) -> BoolArray | bool:
        """Return which pixels of a box are unknowns."""


@dataclass(frozen=True)
class Problem(Level):
    """The finest level: minimise a smoothness energy plus `sum(data_weight * (x - data) ** 2)`."""

    roles: WritableArray  # FIXED, FREE or ABSENT, for each pixel.
    weights: Mapping[Term, float]  # Of the smoothness energy's terms.
    data: WritableArray | None = None  # NaN where there is none.
    data_weight: WritableArray | float = 0.0

    def set_up(self, box: Box, start: FloatArray, roles: np.ndarray) -> None:
        """Write the roles and the starting values in a box of one plane.

        Where an interrupted solve has left intact values for the unknowns, it goes on from those.
        """
        with contextlib.suppress(JobError):
            earlier = read_plane(self.x, box)
            start = np.where((roles == FREE) & (earlier != 0), earlier, start)
        write_plane(self.x, box, start)
        write_plane(self.roles, box, roles)

    def equations(self, box: Box) -> Equations:
        if self.data is None:
            return EnergyEquations(self.weights)
        data, given = read_plane(self.data, box), self.data_weight
        weight = given if isinstance(given, int | float) else read_plane(given, box)
        weight = np.where(np.isnan(data), 0, weight)
        return EnergyEquations({**self.weights, VALUE: weight}, b=weight * np.nan_to_num(data))

    def _load(self, box: Box) -> Subdomain:
        x, roles = read_plane(self.x, box).copy(), read_plane(self.roles, box).copy()
        return Subdomain(x, roles, self.equations(box))

    def solve_subdomain(self, cell: Cell, tolerance: float) -> Update:
        return self.solve_box(self.subdomain(cell), tolerance)

    def solve_box(self, box: Box, tolerance: float, only_final: bool = False) -> Update:
        """With `only_final`, unknowns that are coupled to any outside the box are left alone."""
        if not (was_free := self.free(box)).any():
            return Update(0.0, is_coupled=False)
        part = self._load(self.with_rim(box))
        interior = boxes.relative_to(box, self.with_rim(box))[-2:]
        change = part.solve(interior, tolerance, only_final)
        x, roles = part.x[interior], part.roles[interior]
        # Cells without unknowns are left alone, as the set-up may have no record of them.
        for piece in boxes.split(box, boxes.padded((self.side, self.side), len(box), 1)):
            inner = boxes.relative_to(piece, box)[-2:]
            if was_free[inner].any():
                write_plane(self.x, piece, x[inner])
            if (was_free[inner] & (roles[inner] != FREE)).any():
                write_plane(self.roles, piece, roles[inner])
        return Update(change, is_coupled=bool((roles == FREE).any()))

    def system(self, box: Box) -> LocalSystem:
        part = self._load(box)
        matrix, b = part.system(boxes.whole(part.x.shape), part.roles == FREE)
        return LocalSystem(matrix, part.x, b)

    def free(self, box: Box) -> BoolArray:
        return read_plane(self.roles, box) == FREE


@dataclass(frozen=True)
class CoarseLevel(Level):
    """The equation for the error of the level above: P^T A P x = P^T (its residual)."""

    stencil: WritableArray  # With an axis of 25 before the plane.
    b: WritableArray

    @classmethod
    def below(cls, fine: Level, scratch: Scratch, name: str) -> "CoarseLevel":
        leading, plane = fine.x.shape[:-2], tuple(map(_node_count, fine.x.shape[-2:]))
        per_cell = (fine.side // RATIO,) * 2  # So that each fine cell writes whole chunks.
        stencil_shape, stencil_chunk = (*leading, STENCIL_SIZE, *plane), (STENCIL_SIZE, *per_cell)
        return cls(
            x=scratch.array(f"{name}-x", leading + plane, float, (OVERLAP, OVERLAP)),
            stencil=scratch.array(f"{name}-stencil", stencil_shape, float, stencil_chunk),
            b=scratch.array(f"{name}-b", leading + plane, float, per_cell),
            side=COARSE_SIDE,
        )

    def system(self, box: Box, free: BoolArray | bool = True) -> LocalSystem:
        x, b = read_plane(self.x, box), read_plane(self.b, box)
        planes = self.stencil[_with_stencil_axis(box)].reshape(STENCIL_SIZE, *x.shape)
        return LocalSystem(Stencil(planes, free), x, b)

    def solve_subdomain(self, cell: Cell, tolerance: float) -> Update:
        box = self.subdomain(cell)
        outer = self.with_rim(box)
        interior = boxes.relative_to(box, outer)[-2:]
        free = np.zeros(boxes.shape_of(outer)[-2:], bool)
        free[interior] = True
        matrix, start, b = self.system(outer, free)
        x, _ = solve(Cycle(matrix), start, b, StoppingRule(tolerance / 10, ROUGH_TOLERANCE))
        change = float(abs(x - start).max())
        write_plane(self.x, box, x[interior])
        return Update(change, is_coupled=box != outer)

    def free(self, box: Box) -> bool:
        return True  # The value of a node whose stencil is zero has no effect.

    def clear(self, cell: Cell) -> None:
        """Set x to zero in a cell."""
        box = boxes.square_cell(cell, self.side, self.x.shape)
        self.x[box] = np.zeros(boxes.shape_of(box))


def restrict(fine: Level, coarse: CoarseLevel, with_stencil: bool, cell: Cell) -> None:
    """Write the coarse level's right-hand side, and if asked its stencil, for one fine cell."""
    cell_nodes = boxes.square_cell(cell, fine.side // RATIO, coarse.x.shape)
    shape = boxes.shape_of(cell_nodes)[-2:]
    b, stencil = np.zeros(shape), np.zeros((STENCIL_SIZE, *shape))
    if nodes := _nodes_near_unknowns(fine, cell_nodes):
        box = fine.with_rim(boxes.zoomed(nodes, RATIO), SPLINE_MARGIN)
        source = boxes.relative_to(nodes, boxes.coarsened(box, RATIO))[-2:]
        target = boxes.relative_to(nodes, cell_nodes)[-2:]
        matrix, x, fine_b = fine.system(box)
        down, across = map(_prolongation, matrix.shape)
        b[target] = (down.T @ matrix.residual_of_planes(x, fine_b) @ across)[source]
        if with_stencil:
            for _ in range(HALVINGS):
                matrix = Stencil(planes := matrix.coarse_stencil())
            stencil[:, *target] = planes[:, *source]
    write_plane(coarse.b, cell_nodes, b)
    if with_stencil:
        whole = _with_stencil_axis(cell_nodes)
        coarse.stencil[whole] = stencil.reshape(boxes.shape_of(whole))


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
    down, across = map(_prolongation, boxes.shape_of(box)[-2:])
    correction = down @ read_plane(coarse.x, nodes_under(box)) @ across.T * fine.free(box)
    if correction.any():
        fine.x[box] = fine.x[box] + correction
    return float(abs(correction).max())


def nodes_under(box: Box) -> Box:
    """Return the coarse nodes that affect a box, which must start at a multiple of the ratio."""
    shape = (*boxes.shape_of(box)[:-2], *map(_node_count, boxes.shape_of(box)[-2:]))
    return boxes.moved(boxes.whole(shape), boxes.corner_of(boxes.coarsened(box, RATIO)))


def _with_stencil_axis(box: Box) -> Box:
    return (*box[:-2], slice(0, STENCIL_SIZE), *box[-2:])


def _halved_sizes(size: int) -> list[int]:
    """Return the length of a line, and its length after each halving down to the next level."""
    return list(itertools.accumulate(range(HALVINGS), lambda n, _: coarse_size(n), initial=size))


def _node_count(size: int) -> int:
    return _halved_sizes(size)[-1]


@functools.lru_cache(maxsize=64)
def _prolongation(size: int) -> sparse.csr_array:
    """Return the matrix that interpolates the next level's nodes to a line of `size` pixels."""
    return functools.reduce(lambda a, b: a @ b, map(prolongation, _halved_sizes(size)[:-1]))
