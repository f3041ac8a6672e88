"""The loops of `destripe`, for stripes that run down a plane at up to 45 degrees.

A stripe is a column of the sheared plane, in which row y begins at column `starts[y]`.
"""

from collections.abc import Callable

import numpy as np

from facetflow.kernels.compiler import Kernel, Plane, inline
from facetflow.raster.arrays import IntArray

SEGMENT = 8  # So many rows are summed, and share one value of each stripe.
ZERO, ONE, QUARTER = np.float32(0), np.float32(1), np.float32(0.25)
LEAST_GAIN = np.float32(0.2)
POWER_ROUNDS = 8
MARGIN = np.float32(1.3)  # The stripes have the power beyond so many times the scene's.
CLIP = np.float32(5)  # A wave counts with at most so many times the usual power.
OWN_SHARE = np.float32(0.3)  # Of a pixel's own square in its local variance.


@inline
def _add(values: Plane, sums: Plane) -> None:
    for x in range(len(values)):
        sums[x] += values[x]


@inline
def _add_scaled(values: Plane, factor: float, sums: Plane) -> None:
    for x in range(len(values)):
        sums[x] += factor * values[x]


@Kernel
def filter_rows(length: int) -> Callable[..., None]:
    """Correlate each row with taps of its own. `out` is `length - 1` narrower than the plane."""

    def row_filter(plane: Plane, taps: Plane, out: Plane) -> None:
        for y in range(out.shape[0]):
            row, own, result = plane[y], taps[y], out[y]
            for x in range(len(result)):
                total = np.float32(0)
                for i in range(length):
                    total += own[i] * row[x + i]
                result[x] = total

    return row_filter


@Kernel
def project() -> Callable[..., None]:
    """Add each row to `out[k]` for each direction k, from `places[k, y]` on.

    A place is in parts of a pixel, and `out[k]` has a row for each part.
    """

    def projection(plane: Plane, places: IntArray, out: Plane) -> None:
        phases = out.shape[1]
        for y in range(plane.shape[0]):
            for k in range(len(places)):
                _add(plane[y], out[k, places[k, y] % phases, places[k, y] // phases :])

    return projection


@Kernel
def fit_power() -> Callable[..., None]:
    """Find the stripes' smooth spectrum `out` by maximum likelihood, with outliers clipped.

    `power`, `is_allowed` and `out` are by frequency and term. Each round takes weighted means at
    the knots into `sums`, by the weights `near` from the knots `firsts` on, and interpolates those.
    """

    def power_fit(
        power: Plane,
        scene: Plane,
        is_allowed: Plane,
        places: Plane,
        firsts: IntArray,
        near: Plane,
        lines: Plane,
        sums: Plane,
        out: Plane,
    ) -> None:
        least, weights, excess = np.float32(np.inf), lines[0], lines[1]
        for each in scene:
            least = min(least, each)
        for _ in range(POWER_ROUNDS):
            for knot in range(sums.shape[1]):
                for t in range(len(weights)):
                    sums[0, knot, t], sums[1, knot, t] = 1e-30, 0
            for f in range(len(scene)):
                for t in range(len(weights)):
                    total = out[f, t] + scene[f]
                    weights[t] = is_allowed[f, t] * (least / total) * (least / total)
                    excess[t] = weights[t] * (min(power[f, t], CLIP * total) - MARGIN * scene[f])
                for k in range(near.shape[1]):
                    _add_scaled(weights, near[f, k], sums[0, firsts[f] + k])
                    _add_scaled(excess, near[f, k], sums[1, firsts[f] + k])
            for knot in range(sums.shape[1]):
                for t in range(len(weights)):
                    sums[1, knot, t] /= sums[0, knot, t]
            for f in range(len(scene)):
                below, above = sums[1, int(places[f])], sums[1, int(places[f]) + 1]
                share = places[f] - np.float32(int(places[f]))
                for t in range(len(weights)):
                    out[f, t] = max(below[t] + share * (above[t] - below[t]), ZERO)

    return power_fit


@Kernel
def spread() -> Callable[..., None]:
    """Interpolate the segments' profiles down the rows. `first` is the number of the top row."""

    def spreading(profiles: Plane, starts: IntArray, first: int, out: Plane) -> None:
        last = profiles.shape[0] - 1
        for y in range(out.shape[0]):
            place = min(max((first + y + 0.5) / SEGMENT - 0.5, 0.0), last)
            upper, result = int(place), out[y]
            above, below = profiles[upper, starts[y] :], profiles[min(upper + 1, last), starts[y] :]
            share = np.float32(place - upper)
            for x in range(len(result)):
                result[x] = above[x] + share * (below[x] - above[x])

    return spreading


@Kernel
def correct() -> Callable[..., None]:
    """Replace a field of stripes by the scene, for plane = scene * gain + field + offsets.

    The gain is 1 + growth * field + gains, and `offsets` and `gains` are those of the columns.
    """

    def correction(plane: Plane, growth: float, offsets: Plane, gains: Plane, field: Plane) -> None:
        for y in range(plane.shape[0]):
            row, stripes = plane[y], field[y]
            for x in range(len(row)):
                gain = max(ONE + np.float32(growth) * stripes[x] + gains[x], LEAST_GAIN)
                stripes[x] = (row[x] - stripes[x] - offsets[x]) / gain

    return correction


@inline
def _square(value: np.float32, missing: np.float32) -> np.float32:
    return value * value if value == value else missing


@Kernel
def local_variance() -> Callable[..., None]:
    """Mix each pixel's square with a mean over 9 x 5 pixels. A missing one counts as `typical`.

    `line` is a row to work in, which is 4 longer than the plane's.
    """

    def variance(plane: Plane, typical: float, line: Plane, out: Plane) -> None:
        (rows, columns), missing, inner = plane.shape, np.float32(typical), line[2:]
        for y in range(rows):
            for x in range(columns):
                inner[x] = 0
            for down in range(-4, 5):
                row, weight = plane[min(max(y + down, 0), rows - 1)], np.float32(5 - abs(down))
                for x in range(columns):
                    inner[x] += weight * _square(row[x], missing)
            line[0] = line[1] = line[2]
            line[columns + 2] = line[columns + 3] = line[columns + 1]
            own, result, scale = plane[y], out[y], (ONE - OWN_SHARE) / np.float32(25 * 9)
            for x in range(columns):
                three = line[x + 1] + line[x + 2] + line[x + 3]
                around = line[x] + line[x + 4] + line[x + 2] + three + three
                result[x] = OWN_SHARE * _square(own[x], missing) + scale * around

    return variance


@inline
def _or_zero(value: np.float32) -> np.float32:
    return value if value == value else ZERO


@inline
def _add_products(values: Plane, factors: Plane, sums: Plane) -> None:
    """Multiply the values in place, and add them. Loops over many arrays are not vectorised."""
    for x in range(len(values)):
        values[x] *= factors[x]
        sums[x] += values[x]


@Kernel
def sum_moments() -> Callable[..., None]:
    """Sum w, w l, w l l, w e and w e l over each segment of each stripe, into `out[0]` to `[4]`.

    e is the whitened `residual`, w its weight, and l the `scene` above and below it. The scene's
    first columns, which the whitening uses up, have no residual. `lines` are three rows to work in.
    """

    def stripe_moments(
        residual: Plane,
        variance: Plane,
        floor: float,
        scene: Plane,
        starts: IntArray,
        lines: Plane,
        out: Plane,
    ) -> None:
        (rows, columns), lost = residual.shape, scene.shape[1] - residual.shape[1]
        levels, weights, pulls = lines[0], lines[1], lines[2]
        for y in range(rows):
            errors, spreads = residual[y], variance[y]
            above = scene[y - 1 if y else 1, lost - 1 :]
            below = scene[y + 1 if y < rows - 1 else y - 1, lost - 1 :]
            for x in range(columns):
                levels[x] = QUARTER * (above[x] + above[x + 1] + below[x] + below[x + 1])
            for x in range(columns):
                both, weight = errors[x] + levels[x], ONE / (spreads[x] + np.float32(floor))
                weights[x] = weight if both == both else ZERO
            for x in range(columns):
                pulls[x] = weights[x] * _or_zero(errors[x])
                levels[x] = _or_zero(levels[x])
            segment, start = y // SEGMENT, starts[y] + lost
            _add(weights, out[0, segment, start:])
            _add_products(weights, levels, out[1, segment, start:])
            _add_products(weights, levels, out[2, segment, start:])
            _add(pulls, out[3, segment, start:])
            _add_products(pulls, levels, out[4, segment, start:])

    return stripe_moments
