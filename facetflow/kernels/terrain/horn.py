"""Derivatives from 3x3 windows: Horn's gradient, and Evans's least-squares quadratic.

Horn's gradient is that of the least-squares plane under the weights 1, 2, 1 along each axis. Beside
holes and borders, that plane is fitted to the pixels that are present.
"""

from collections.abc import Callable

from facetflow.kernels.compiler import Kernel, Plane, inline
from facetflow.kernels.simd.frames import aligned, framed
from facetflow.kernels.simd.lanes import (
    Lanes,
    any_lane,
    fma,
    lane_count,
    load,
    maximum,
    splat,
    store,
    where,
)


def gradient(plane: Plane, rows: slice) -> dict[str, Plane]:
    """Return the first derivatives by row and by column, in some rows of a plane."""
    return _derivatives(gradient_pass(), ("r", "c"), plane, rows)


def second_derivatives(plane: Plane, rows: slice) -> dict[str, Plane]:
    """Return the second derivatives in some rows of a plane; 0 where too few pixels are present."""
    return _derivatives(second_derivative_pass(), ("rr", "rc", "cc"), plane, rows)


def _derivatives(
    kernel: Callable[..., None], names: tuple[str, ...], plane: Plane, rows: slice
) -> dict[str, Plane]:
    top, bottom, _ = rows.indices(len(plane))
    above, width = min(top, 1), plane.shape[1]
    frame = framed(plane[top - above : bottom + 1], 1)[above:]
    results = aligned((len(names), bottom - top, width), plane.dtype)
    kernel(frame, width, results)
    return dict(zip(names, results[..., :width], strict=True))


@Kernel
def gradient_pass() -> Callable[..., None]:
    def horn_gradient(frame: Plane, width: int, results: Plane) -> None:
        for top in range(results.shape[1]):
            for left in range(0, width, lane_count(frame)):
                r, c = horn(frame, top, left)
                centre = load(frame, (top + 1, left + 1))
                incomplete = ((r != r) | (c != c)) & (centre == centre)
                if any_lane(incomplete):
                    fitted_r, fitted_c = fit_plane(frame, top, left)
                    r, c = where(incomplete, fitted_r, r), where(incomplete, fitted_c, c)
                store(results, (0, top, left), r)
                store(results, (1, top, left), c)

    return horn_gradient


@inline
def horn(frame: Plane, top: int, left: int) -> tuple[Lanes, Lanes]:
    """Return the gradient of whole windows. Heights are subtracted first, which rounds least."""
    falling = load(frame, (top + 2, left + 2)) - load(frame, (top, left))
    rising = load(frame, (top, left + 2)) - load(frame, (top + 2, left))
    down = load(frame, (top + 2, left + 1)) - load(frame, (top, left + 1))
    across = load(frame, (top + 1, left + 2)) - load(frame, (top + 1, left))
    return fma(down, 2, falling - rising) * 0.125, fma(across, 2, falling + rising) * 0.125


@inline
def fit_plane(frame: Plane, top: int, left: int) -> tuple[Lanes, Lanes]:
    """Return the gradient of the weighted least-squares plane through the pixels that are present.

    Pixels in a line give the slope along that line, and a lone pixel is level.
    """
    centre = load(frame, (top + 1, left + 1))
    total = r = c = z = rr = rc = cc = rz = cz = splat(0, centre)  # Weighted sums.
    for i in range(-1, 2):
        for j in range(-1, 2):
            rise = load(frame, (top + 1 + i, left + 1 + j)) - centre
            weight = where(rise == rise, (2 - abs(i)) * (2 - abs(j)), 0)
            weighted = where(rise == rise, weight * rise, 0)
            total, r, c = total + weight, fma(weight, i, r), fma(weight, j, c)
            rr, rc, cc = fma(weight, i * i, rr), fma(weight, i * j, rc), fma(weight, j * j, cc)
            z, rz, cz = z + weighted, fma(weighted, i, rz), fma(weighted, j, cz)
    # The normal equations about the centroid. Their matrix holds integers, so its rank is exact.
    rr, rc, cc = total * rr - r * r, total * rc - r * c, total * cc - c * c
    rz, cz = total * rz - r * z, total * cz - c * z
    determinant, trace = rr * cc - rc * rc, maximum(rr + cc, 1)
    return (
        where(determinant > 0, (cc * rz - rc * cz) / determinant, rz / trace),
        where(determinant > 0, (rr * cz - rc * rz) / determinant, cz / trace),
    )


@Kernel
def second_derivative_pass() -> Callable[..., None]:
    def second_differences(frame: Plane, width: int, results: Plane) -> None:
        # Each coefficient of the least-squares quadratic is a mean of second differences.
        zero = splat(0, load(frame, (0, 0)))
        for top in range(results.shape[1]):
            for left in range(0, width, lane_count(frame)):
                rr = rc = cc = (zero, zero)
                for k in range(3):
                    rr = tally(rr, second_difference(frame, top, left + k, 1, 0))
                    cc = tally(cc, second_difference(frame, top + k, left, 0, 1))
                for k in range(4):
                    rc = tally(rc, twist(frame, top + k // 2, left + k % 2))
                store(results, (0, top, left), mean(rr))
                store(results, (1, top, left), mean(rc))
                store(results, (2, top, left), mean(cc))

    return second_differences


@inline
def second_difference(frame: Plane, row: int, column: int, down: int, across: int) -> Lanes:
    """Return the second difference of the three pixels from this one on, in a direction."""
    middle = load(frame, (row + down, column + across))
    last = load(frame, (row + 2 * down, column + 2 * across))
    return (last - middle) - (middle - load(frame, (row, column)))


@inline
def twist(frame: Plane, top: int, left: int) -> Lanes:
    """Return the mixed difference of 2x2 pixels."""
    upper = load(frame, (top, left + 1)) - load(frame, (top, left))
    return (load(frame, (top + 1, left + 1)) - load(frame, (top + 1, left))) - upper


@inline
def tally(so_far: tuple[Lanes, Lanes], value: Lanes) -> tuple[Lanes, Lanes]:
    """Add a value to a sum and a count, unless it is missing."""
    total, count = so_far
    return total + where(value == value, value, 0), count + where(value == value, 1, 0)


@inline
def mean(tallied: tuple[Lanes, Lanes]) -> Lanes:
    total, count = tallied
    return total / maximum(count, 1)
