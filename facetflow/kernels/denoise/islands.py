"""Find blunders that lie alone in a void, where no neighbour shows them to be spikes.

Rays lead from a small island to the ground around the void. Each continues that ground to the
island, both level and along its slope. An island that lies far outside all that they give is
replaced. One that most rays find no solid ground for, as among scattered returns, is kept.
"""

from collections.abc import Iterator

import numpy as np

from facetflow.kernels.compiler import Plane
from facetflow.kernels.fill.runs import STENCIL, Runs
from facetflow.raster.arrays import FloatArray, IntArray
from facetflow.raster.boxes import Box

LONGEST = 6  # The longer side of an island, in pixels.
RAYS, LEAST_HITS = 16, 8
BASE = 4  # The length, in pixels, over which a ray measures the ground's slope.
NOISE_LEVELS = 6  # By which an island must lie outside the range of the rays, besides its width.
_ANGLES = 2 * np.pi * np.arange(RAYS) / RAYS
_STEPS = np.column_stack([np.sin(_ANGLES), np.cos(_ANGLES)])


def replacements(plane: Plane, kept: Box, halo: int, noise: float) -> Iterator[tuple[Box, Plane]]:
    """Yield the box of each blunder that meets `kept`, and its heights, with NaN between."""
    if (is_valid := np.isfinite(plane)).all():
        return
    runs = Runs.of_marked(is_valid, (0, 0))
    found = runs.components(STENCIL)
    is_island = (found.extents <= LONGEST) & found.any_of(runs.meet(kept))
    bounds = np.column_stack([found.tops, found.bottoms, found.lefts, found.rights])[is_island]
    if not len(bounds):
        return
    # Only what is part of something larger counts as ground.
    is_ground = runs.paint(
        (found.extents > LONGEST)[found.labels], np.s_[0 : len(plane), 0 : plane.shape[1]]
    )
    centres = (bounds[:, ::2] + bounds[:, 1::2] - 1) // 2
    hits = _cast(np.where(is_ground, plane, np.nan), centres, halo - 2 * LONGEST - BASE)
    is_hit = np.isfinite(hits[..., 0])
    is_surrounded = (is_hit[:, : RAYS // 2] & is_hit[:, RAYS // 2 :]).sum(axis=1) >= 2
    for k in np.flatnonzero(is_surrounded & (is_hit.sum(axis=1) >= LEAST_HITS)):
        box = slice(*bounds[k, :2]), slice(*bounds[k, 2:])
        facet, low, high = _expected(hits[k, is_hit[k]])
        rows, columns = np.mgrid[box] - centres[k, :, None, None]
        ground = facet[0] + facet[1] * rows + facet[2] * columns
        is_own = is_valid[box] & ~is_ground[box]
        above, margin = np.median((plane[box] - ground)[is_own]), high - low + NOISE_LEVELS * noise
        if not low - margin <= above <= high + margin:
            yield box, np.where(is_own, ground + (low + high) / 2, np.nan)


def _cast(ground: Plane, centres: IntArray, reach: int) -> FloatArray:
    """Return, for each centre and ray, the height, row and column of its hit, and of one beyond."""
    padded = np.pad(ground, reach + BASE, constant_values=np.nan)
    hits = np.full((len(centres), RAYS, 6), np.nan)
    for distance in range(reach, 1, -1):  # The nearest hit is written last.
        near, far = (np.rint(each * _STEPS).astype(int) for each in (distance, distance + BASE))
        first, second = (padded[*(centres[:, None] + e + reach + BASE).T].T for e in (near, far))
        islands, rays = np.nonzero(np.isfinite(first) & np.isfinite(second))
        found = first[islands, rays], near[rays], second[islands, rays], far[rays]
        hits[islands, rays] = np.column_stack(found)
    return hits


def _expected(hits: FloatArray) -> tuple[FloatArray, float, float]:
    """Return the plane through some hits, and the range above it that they give at its origin."""
    near, far = (np.column_stack([np.ones(len(hits)), hits[:, k : k + 2]]) for k in (1, 4))
    facet = np.linalg.lstsq(near, hits[:, 0], rcond=None)[0]
    level, beyond = hits[:, 0] - near @ facet, hits[:, 3] - far @ facet
    sloped = level + (level - beyond) * np.hypot(*hits[:, 1:3].T) / BASE
    low, high = np.quantile([level, sloped], (0.1, 0.9))
    return facet, float(low), float(high)
