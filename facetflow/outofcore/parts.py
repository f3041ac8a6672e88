"""The part that each pixel of a mosaic belongs to, by a raster of labels or by a lattice."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from facetflow.errors import InputError
from facetflow.outofcore.reduction import Summary, concatenated, reduce_planes
from facetflow.raster import boxes
from facetflow.raster.arrays import FloatArray, IntArray, ReadableArray, Window
from facetflow.raster.boxes import Box, Index
from facetflow.solvers.seams import lattice
from facetflow.solvers.seams.lattice import Lattice, Lines
from facetflow.tiling.blocks import TileOrigin
from facetflow.tiling.context import ImageContext

BANDS, BAND, BANDS_SPAN = 24, 32, 3072  # A lattice is sought in so many bands, of so many pixels.
PIECE = 4096  # So much of a band is read at once.


class Labels(Protocol):
    def labels(self, box: Box) -> IntArray:
        """Return the labels in a box of one plane, with -1 outside every part."""


def as_labels(values: FloatArray) -> IntArray:
    """Return the labels that a raster's values stand for."""
    with np.errstate(invalid="ignore"):
        labels = np.where(values >= 0, values, -1).astype(np.int32)
    if ((labels != values) & (values >= 0)).any():
        raise InputError("parts must hold whole numbers below 2**31, one for each part")
    return labels


@dataclass(frozen=True)
class RasterLabels:
    raster: ReadableArray

    def labels(self, box: Box) -> IntArray:
        return as_labels(self.raster[box])


@dataclass(frozen=True)
class Lattices:
    by_plane: Mapping[Index, Lattice]

    def labels(self, box: Box) -> IntArray:
        if found := self.by_plane.get(boxes.corner_of(box)[:-2]):
            return found.labels(box)
        return np.zeros(boxes.shape_of(box), np.int32)


def labels_of(labelled: Labels, box: Box, values: FloatArray) -> IntArray:
    """Return the labels of a plane's values in a box. A lattice's lines are fitted to those."""
    labels = labelled.labels(box).reshape(values.shape)
    found = isinstance(labelled, Lattices) and labelled.by_plane.get(boxes.corner_of(box)[:-2])
    return lattice.snapped(values, labels) if found and not found.is_exact else labels


def measured(values: FloatArray, dark: float | None) -> FloatArray:
    """Return what seams are measured in: the values, or their logarithms above a dark level."""
    if dark is not None:
        with np.errstate(invalid="ignore", divide="ignore"):
            values = np.log(values - dark)
    return values if (is_valid := np.isfinite(values)).all() else np.where(is_valid, values, np.nan)


def find_lattices(
    context: ImageContext, periods: tuple[float, ...] | None, dark: float | None
) -> Lattices:
    planes = boxes.indices(context.planes or boxes.whole(context.pixels.shape[:-2]))
    task = functools.partial(_find, context.pixels, periods, dark)
    found = {plane: each for plane, each in context.executor.map(task, planes) if each}
    if not all(each.is_exact for each in found.values()):
        locate, halo = functools.partial(_steps_near_lines, found, dark), lattice.MOST_PLAY + 2
        sums = dict(reduce_planes(context, "locating seams", locate, concatenated, halo))
        for plane in (plane for plane in sums if len(sums[plane]["steps"])):
            found[plane] = found[plane].refined(sums[plane]["steps"])
    return Lattices(found)


def _find(
    pixels: ReadableArray, periods: tuple[float, ...] | None, dark: float | None, plane: Index
) -> tuple[Index, Lattice | None]:
    shape = pixels.shape[-2:]

    def band(axis: int, start: int) -> FloatArray:
        spans = [slice(start, min(start + BAND, shape[1 - axis]))] * 2
        spans[axis] = slice(0, shape[axis])
        pieces = boxes.split(
            (*boxes.at(plane), *spans), boxes.padded([PIECE, PIECE], len(plane) + 2, 1)
        )
        values = np.concatenate([Window.read(pixels, each).plane(each) for each in pieces], axis)
        return measured(np.moveaxis(values, axis, 1), dark)

    def lines(axis: int) -> Lines | None:
        period, span = periods[axis] if periods else None, min(shape[1 - axis], BANDS_SPAN)
        if shape[axis] < 2 * lattice.LEAST_PERIOD:
            return Lines(0, period) if period else None
        starts = np.linspace(0, max(span - BAND, 0), min(max(span // BAND, 1), BANDS))
        starts = (starts + (shape[1 - axis] - span) / 2).astype(int) // BAND * BAND
        evidence = np.array([lattice.evidence_in(band(axis, each)) for each in starts.tolist()])
        return lattice.find_lines(evidence, starts + BAND / 2, period)

    found = [lines(0), lines(1)]
    all_lines = [each or Lines(0, length) for each, length in zip(found, shape, strict=True)]
    return plane, Lattice.of(all_lines, shape) if any(found) else None


def _steps_near_lines(
    lattices: Mapping[Index, Lattice], dark: float | None, plane: FloatArray, origin: TileOrigin
) -> Summary:
    if not (found := lattices.get(origin.plane)) or found.is_exact:
        return {"steps": np.zeros(0)}
    box = origin.box(plane.shape)[-2:]
    own = boxes.moved(origin.kept(plane.shape), boxes.corner_of(box))
    return {"steps": found.steps_near_lines(Window(box, measured(plane, dark)), own)}
