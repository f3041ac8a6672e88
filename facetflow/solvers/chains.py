"""Link points that have a direction into chains, which never branch.

A set of chains is an array with the number of each point's successor, or `NONE`.
"""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse, spatial
from scipy.sparse import csgraph

from facetflow.kernels.contours import STEPS
from facetflow.raster.arrays import BoolArray, FloatArray

Indices: TypeAlias = NDArray[np.intp]
Links: TypeAlias = NDArray[np.uint8]  # Bit k says that a pixel's line goes on to its neighbour k.
NONE = -1


def link(
    places: FloatArray, headings: FloatArray | None, following: Indices, reach: float
) -> Indices:
    """Lead the end of each chain on to the nearest start that lies ahead, if there are headings."""
    following = following.copy()
    ends, starts = np.flatnonzero(following == NONE), np.flatnonzero(preceding(following) == NONE)
    trees = spatial.KDTree(places[ends]), spatial.KDTree(places[starts])
    pairs = trees[0].sparse_distance_matrix(trees[1], reach, output_type="ndarray")
    a, b = ends[pairs["i"]], starts[pairs["j"]]
    step = places[b] - places[a]
    ahead = pairs["v"]
    if headings is not None:
        ahead = np.minimum((step * headings[a]).sum(1), (step * headings[b]).sum(1))
    fits = np.flatnonzero(ahead > 0)
    cost = pairs["v"][fits] ** 1.5 / ahead[fits] ** 0.5
    order = fits[np.lexsort((b[fits], a[fits], cost))]
    a, b = a[order], b[order]
    while len(a):  # Pairs that are the first choice of both are linked, and the others try again.
        of_ends, of_starts = (np.unique(each, return_index=True)[1] for each in (a, b))
        best = np.intersect1d(of_ends, of_starts)
        following[a[best]] = b[best]
        is_left = (following[a] == NONE) & ~np.isin(b, b[best])
        a, b = a[is_left], b[is_left]
    return following


def preceding(following: Indices) -> Indices:
    """Return the same chains, backwards."""
    result = np.full(len(following) + 1, NONE)
    result[following] = np.arange(len(following))
    return result[:-1]


def among(following: Indices, is_kept: BoolArray) -> Indices:
    """Return the chains of only some points, which are numbered anew."""
    numbers = np.append(np.where(is_kept, np.cumsum(is_kept) - 1, NONE), NONE)
    return numbers[following[is_kept]]


def run_lengths(following: Indices, is_marked: BoolArray) -> Indices:
    """Return for each marked point how many marked ones are in a row with it; 0 for the others."""
    linked = np.flatnonzero(is_marked & (following != NONE) & is_marked[following])
    shape = len(following), len(following)
    graph = sparse.coo_array((np.ones(len(linked)), (linked, following[linked])), shape)
    labels = csgraph.connected_components(graph, directed=False)[1]
    return np.bincount(labels)[labels] * is_marked


def steps_to(following: Indices, is_marked: BoolArray, most: int) -> FloatArray:
    """Return the steps from each point to the next marked one; infinity if there are too many."""
    steps = np.append(np.where(is_marked, 0, np.inf), np.inf)
    for _ in range(most):
        np.minimum(steps[:-1], steps[following] + 1, out=steps[:-1])
    return steps[:-1]


def averaged(following: Indices, values: FloatArray, rounds: int) -> FloatArray:
    """Replace each point's values, again and again, by the mean of its own and its neighbours'."""
    own = np.arange(len(following))
    after, before = (
        np.where(each == NONE, own, each) for each in (following, preceding(following))
    )
    for _ in range(rounds):
        values = (values[before] + values + values[after]) / 3
    return values


def draw(
    places: FloatArray, following: Indices, values: FloatArray, shape: tuple[int, ...]
) -> tuple[Links, FloatArray]:
    """Return thin lines of pixels through the chains, and an image of the points' values there."""
    # A step between two pixels lies at a half, where rounding errors must not decide the side.
    pixels = np.floor(places + 0.49).astype(np.intp).clip(0, np.subtract(shape, 1))
    following = _without_corners(pixels, following)
    a = np.flatnonzero(following != NONE)
    counts = abs(pixels[following[a]] - pixels[a]).max(1, initial=0)
    number = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    a, counts = np.repeat(a, counts), np.repeat(counts, counts)
    step = (pixels[following[a]] - pixels[a]) / counts[:, None]
    ends = [pixels[a] + np.floor(step * (number[:, None] + k) + 0.5).astype(int) for k in (0, 1)]
    links, image = np.zeros(shape, np.uint8), np.zeros(shape, values.dtype)
    for here, there in (ends, ends[::-1]):
        bits = 1 << ((there - here)[:, None] == STEPS).all(2).argmax(1)
        np.bitwise_or.at(links, tuple(here.T), bits.astype(np.uint8))
        image[tuple(here.T)] = values[a]
    return links, image


def _without_corners(pixels: Indices, following: Indices) -> Indices:
    """Let the chains skip each point whose neighbours touch."""
    following = following.copy()
    for parity in (0, 1, 0, 1):  # Of two points in a row, only one can go at a time.
        before = preceding(following)
        is_spare = abs(pixels[before] - pixels[following]).max(1, initial=0) <= 1
        is_spare &= (before != NONE) & (following != NONE) & (pixels.sum(1) % 2 == parity)
        is_spare &= ~is_spare[following]
        following[before[is_spare]], following[is_spare] = following[is_spare], NONE
    return following
