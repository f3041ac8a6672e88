"""Recognise a value that marks holes although nothing declares it, in a block that is at hand."""

import numpy as np

from facetflow.raster.arrays import FloatArray

USUAL = (0, -99, -999, -9999, -99999, -999999, -32767, -32768, 32767, 65535)
HUGE = 1e30  # Anything from here on is one of the limits of a float, or NetCDF's fill value.
LINES, GRID = 24, 64  # How many rows and columns are sampled: for edges, and for a first look.
JUMP = 10  # At the edge of a hole, over the usual difference between neighbours.
LEAST_EDGES = 4


def likely_nodata(block: FloatArray) -> float | None:
    """Return a usual nodata value that is an extreme, covers an area, and ends in a jump.

    The sea at height 0 ends in no jump, and the values of a mask or a drawing hardly vary.
    """
    plane = block[tuple(size // 2 for size in block.shape[:-2])]
    sample = plane[tuple(slice(None, None, size // GRID + 1) for size in plane.shape)]
    for extreme in np.fmin.reduce(sample, None), np.fmax.reduce(sample, None):
        is_usual = float(extreme) in USUAL or HUGE < abs(extreme) < np.inf
        if is_usual and (sample == extreme).sum() > 1 and _ends_in_jumps(plane, extreme):
            return float(extreme)
    return None


def _ends_in_jumps(plane: FloatArray, value: float) -> bool:
    lines = [each[:: len(each) // LINES + 1].astype(float) for each in (plane, plane.T)]
    one = np.concatenate([each[:, 1:].ravel() for each in lines])
    other = np.concatenate([each[:, :-1].ravel() for each in lines])
    is_pair = np.isfinite(one) & np.isfinite(other)
    one, other = one[is_pair], other[is_pair]
    count = (one == value).astype(int) + (other == value)
    differences = abs(one - other)
    inside, edges = differences[count == 0], differences[count == 1]
    if not LEAST_EDGES <= len(edges) < (count == 2).sum() or not inside.any():
        return False
    is_measured = value < 0 or np.count_nonzero(inside) > len(inside) / 4
    return bool(is_measured and np.median(edges) > JUMP * inside.mean())


def advice_on(value: float) -> str:
    return (
        f"areas of the image are exactly {value:.9g}, which counts as data; if it marks holes, "
        "set the nodata option to it, or make it NaN"
    )
