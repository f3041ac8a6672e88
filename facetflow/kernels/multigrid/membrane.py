"""Apply the matrix of a membrane, and go between its grid and that of its 2 x 2 squares."""

from collections.abc import Callable

from facetflow.kernels.compiler import Kernel, Plane, inline
from facetflow.kernels.multigrid.vectors import FROM_ZERO, LEFT, TOP, finish
from facetflow.kernels.simd.lanes import Lanes, fma, lane_count, load, store, where

# The weights of a pixel's value and of its steps to the next ones, and one over the absolute sum
# of its row, which is 0 at fixed pixels.
OWN, DOWN, ACROSS, INVERSE = range(PLANES := 4)
# On a coarser grid a step is twice as long, and so its links weigh half as much. The step to a
# fixed pixel grows less, and the weight of the data stays; this share serves for both.
LINK_SHARE, OWN_SHARE = 0.5, 0.7


@Kernel
def application() -> Callable[..., None]:
    def membrane_operator(
        planes: Plane, width: int, b: Plane, x: Plane, out: Plane, mode: int, steps: Plane
    ) -> None:
        # Steps go back and forth between `x` and `out`, each a row behind the one before.
        rows = len(x) - 2 * TOP
        for front in range(rows + len(steps) - 1):
            for k in range(max(front - rows + 1, 0), min(front + 1, len(steps))):
                row, (source, target) = TOP + front - k, (out, x) if k % 2 else (x, out)
                step = steps[k, 0], steps[k, 1]
                for column in range(LEFT, LEFT + width, lane_count(x)):
                    at = row, column
                    inverse = load(planes, (INVERSE, *at))
                    if mode == FROM_ZERO and k == 0:
                        store(source, at, 0)
                        store(target, at, load(b, at) * inverse * step[0])
                        continue
                    here = load(source, at)
                    product = here * load(planes, (OWN, *at))
                    for plane, down, across in ((DOWN, 1, 0), (ACROSS, 0, 1)):
                        before, after = (row - down, column - across), (row + down, column + across)
                        back = (here - load(source, before)) * load(planes, (plane, *before))
                        product += fma(here - load(source, after), load(planes, (plane, *at)), back)
                    finish(mode, (b, source, target), at, product, inverse, step)

    return membrane_operator


@Kernel
def inversion() -> Callable[..., None]:
    """Set the plane `INVERSE`, which is not 0 at the free pixels."""

    def membrane_inversion(planes: Plane, inverse: Plane, width: int) -> None:
        for row in range(TOP, len(inverse) - TOP):
            for column in range(LEFT, LEFT + width, lane_count(planes)):
                at = row, column
                links = load(planes, (DOWN, *at)) + load(planes, (DOWN, row - 1, column))
                links += load(planes, (ACROSS, *at)) + load(planes, (ACROSS, row, column - 1))
                total = fma(links, 2, load(planes, (OWN, *at)))
                store(inverse, at, where((load(inverse, at) > 0) & (total > 0), 1 / total, 0))

    return membrane_inversion


@Kernel
def coarsening() -> Callable[..., None]:
    """Sum each square's weights. Its links to fixed pixels become weights of its own value."""

    def membrane_coarsening(fine: Plane, coarse: Plane, lines: Plane, width: int) -> None:
        for row in range(coarse.shape[1] - 2 * TOP):
            for column in range(0, 2 * width, lane_count(fine)):
                own, _, across = _free_weights(fine, TOP + 2 * row, LEFT + column)
                own_below, down, across_below = _free_weights(
                    fine, TOP + 2 * row + 1, LEFT + column
                )
                store(lines, (OWN, column), (own + own_below) * OWN_SHARE)
                store(lines, (DOWN, column), down * LINK_SHARE)
                store(lines, (ACROSS, column), (across + across_below) * LINK_SHARE)
            for plane in (OWN, DOWN, ACROSS):
                line, nodes = lines[plane], coarse[plane, TOP + row, LEFT:]
                for j in range(width):
                    nodes[j] = line[2 * j + 1] if plane == ACROSS else line[2 * j] + line[2 * j + 1]

    return membrane_coarsening


@inline
def _free_weights(planes: Plane, row: int, column: int) -> tuple[Lanes, Lanes, Lanes]:
    """Return `OWN`, `DOWN` and `ACROSS` of the matrix in which the fixed pixels are 0."""
    is_free, own = load(planes, (INVERSE, row, column)) > 0, load(planes, (OWN, row, column))
    down = across = own
    for plane, r, c in ((DOWN, -1, 0), (ACROSS, 0, -1), (DOWN, 1, 0), (ACROSS, 0, 1)):
        link = load(planes, (plane, row + min(r, 0), column + min(c, 0)))
        kept = where(load(planes, (INVERSE, row + r, column + c)) > 0, link, 0)
        own += link - kept
        down, across = (kept, across) if r else (down, kept)
    return where(is_free, own, 0), where(is_free, down, 0), where(is_free, across, 0)


@Kernel
def restriction() -> Callable[..., None]:
    def membrane_restriction(fine: Plane, coarse: Plane, columns: int) -> None:
        for row in range(len(coarse) - 2 * TOP):
            upper, lower = fine[TOP + 2 * row, LEFT:], fine[TOP + 2 * row + 1, LEFT:]
            nodes = coarse[TOP + row, LEFT:]
            for j in range(columns):
                nodes[j] = (upper[2 * j] + upper[2 * j + 1]) + (lower[2 * j] + lower[2 * j + 1])

    return membrane_restriction


@Kernel
def prolongation() -> Callable[..., None]:
    def membrane_prolongation(
        coarse: Plane, fine: Plane, planes: Plane, line: Plane, width: int
    ) -> None:
        for row in range(TOP, len(fine) - TOP):
            nodes = coarse[TOP + (row - TOP) // 2, LEFT:]
            for j in range(0 if (row - TOP) % 2 else (width + 1) // 2):
                line[2 * j] = line[2 * j + 1] = nodes[j]
            for j in range(0, width, lane_count(fine)):
                added = where(load(planes, (INVERSE, row, LEFT + j)) > 0, load(line, (j,)), 0)
                store(fine, (row, LEFT + j), load(fine, (row, LEFT + j)) + added)

    return membrane_prolongation
