"""Read a fixed sample of a scan's slices and views, decoding each chunk under it once."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from facetflow.raster import boxes
from facetflow.raster.arrays import FloatArray
from facetflow.raster.boxes import Box, Shape
from facetflow.raster.dask_arrays import is_dask_array
from facetflow.solvers.tomography.rotation_axis import is_whole_turn
from facetflow.tiling.context import ImageContext

SLICES, VIEWS = 7, 32


@dataclass(frozen=True)
class ScanSample:
    boxes: list[Box]  # Of whole sinograms.
    views: np.ndarray  # Their numbers, in rising order.
    readings: FloatArray  # By slice, detector and view.

    @classmethod
    def read(cls, context: ImageContext, views: np.ndarray) -> "ScanSample":
        """Read these views of evenly spread slices. Slices without a reading are left out."""
        pixels, chunks = context.pixels, _chunks(context)
        leading, plane = pixels.shape[:-2], boxes.whole(pixels.shape[-2:])
        numbers = np.unique(((np.arange(SLICES) + 0.5) / SLICES * np.prod(leading)).astype(int))
        places = [tuple(map(int, np.unravel_index(each, leading))) for each in numbers]
        if is_dask_array(pixels):
            readings = np.asarray(np.stack([pixels[place][:, views] for place in places]))
        else:
            readings = np.empty((len(places), pixels.shape[-2], len(views)), pixels.dtype)
            cells = [tuple(np.floor_divide(place, chunks[:-2])) for place in places]
            for cell, run in itertools.product(set(cells), set(views // chunks[-1])):
                own = [number for number, each in enumerate(cells) if each == cell]
                (columns,) = np.nonzero(views // chunks[-1] == run)
                span = slice(int(views[columns[0]]), int(views[columns[-1]]) + 1)
                box = boxes.bounding_box([(*boxes.at(places[n]), plane[0], span) for n in own])
                values = np.asarray(pixels[box])[..., views[columns] - span.start]
                for number in own:
                    inside = tuple(p - s.start for p, s in zip(places[number], box, strict=False))
                    readings[number][:, columns] = values[inside]
        has_data = np.isfinite(readings).any(axis=(1, 2))
        kept = [(*boxes.at(place), *plane) for place in itertools.compress(places, has_data)]
        return cls(kept, views, readings[has_data])

    def of_views(self, views: np.ndarray) -> "ScanSample":
        return ScanSample(self.boxes, views, self.readings[..., np.isin(self.views, views)])


def spread_views(angles: FloatArray, count: int = VIEWS) -> np.ndarray:
    """Choose views evenly, with the first and last two, and on a whole turn in opposite pairs."""
    order = np.argsort(angles, kind="stable")
    if len(order) <= 1.5 * count:
        return np.sort(order)
    chosen = order[np.arange(count) * len(order) // count]
    if is_whole_turn(angles):
        chosen = chosen[: count // 2]
        chosen = np.append(chosen, abs((angles - angles[chosen, None]) % 360 - 180).argmin(axis=1))
    return np.union1d(chosen, order[[1, -2, -1]])


def is_stored_by_view(context: ImageContext) -> bool:
    """Return whether reading all views of a slice would decode much that a few views do not."""
    return _chunks(context)[-1] <= max(1, context.pixels.shape[-1] // (2 * VIEWS))


def _chunks(context: ImageContext) -> Shape:
    """Return the pieces in which to read: whole sinograms, unless slices share their chunks."""
    shape = context.pixels.shape
    chunks = getattr(context.pixels, "chunksize", context.chunks if context.is_source else ())
    return chunks if math.prod(chunks[:-2]) > 1 else boxes.padded(shape[-2:], len(shape), 1)
