"""The seams of a whole mosaic: measured in each cell, and solved for each plane."""

import functools
import json
import math
import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from facetflow.outofcore import cells
from facetflow.outofcore.alignment import AlignedFiles, overlapping
from facetflow.outofcore.parts import Labels, Lattices, labels_of, measured
from facetflow.outofcore.reduction import Summary, concatenated, reduce_planes
from facetflow.raster import boxes
from facetflow.raster.arrays import FloatArray, IntArray, JsonObject, ReadableArray, Window
from facetflow.raster.boxes import Box, Index, Shape
from facetflow.raster.parts import Parts
from facetflow.raster.provenance import SEAMS, seams_in_words
from facetflow.solvers.seams import lattice, measuring
from facetflow.solvers.seams.correction import Correction, Layout, find_correction, has_steps
from facetflow.solvers.seams.measuring import Overlap
from facetflow.tiling.blocks import TileOrigin
from facetflow.tiling.context import ImageContext

MOST_BINS = 60_000  # In a plane, for its vignette.
MOST_UNLIT = 0.5  # The share of a plane that may lie below the dark level.
MOST_PLANES_RECORDED = 16
SAMPLED_FILES, SAMPLED_REACH = 8, 100  # For advice: so many, and so far around their borders.


class Settings(NamedTuple):
    gain: bool
    dark: float | None  # None is found.
    fixed: int | None

    @property
    def floor(self) -> float | None:
        """The level above which logarithms are taken, if they are."""
        return self.dark or 0.0 if self.gain else None


@dataclass(frozen=True)
class MosaicSeams:
    labels: Labels | None  # None if each tile is given its own.
    corrections: Mapping[Index, Correction]  # Only for the planes that need one.
    settings: Settings
    reports: list[JsonObject]
    advice: list[str]

    @property
    def result_attrs(self) -> dict[str, str]:
        return {SEAMS: json.dumps(self.reports)}

    def findings(self, box: Box) -> list[str]:
        return [each for report in self.reports for each in seams_in_words(report)]

    def corrected(self, plane: FloatArray, labels: IntArray, box: Box) -> FloatArray:
        index = boxes.corner_of(box)[:-2]
        if isinstance(self.labels, AlignedFiles):
            plane = self.labels.moved(plane, box)
        if not (correction := self.corrections.get(index)):
            return plane.copy()
        error = correction.error(labels, box[-2:])
        if not self.settings.gain:
            return plane - error
        return plane + (plane - correction.dark) * np.expm1(-error)


def find_seams(
    context: ImageContext, labels: Labels, files: Parts | None, settings: Settings
) -> MosaicSeams:
    """With `files`, the labels are their numbers, and their overlaps are used if they can be."""
    shape, layers = context.pixels.shape[-2:], files if context.is_source else None
    pixels = math.prod(shape) * context.occupancy.share
    task = functools.partial(_measure, labels, layers, settings, pixels)
    corrections, reports, advice = {}, list[JsonObject](), list[str]()
    for plane, tables in reduce_planes(
        context, "measuring seams", task, concatenated, measuring.HALO + lattice.SNAP_HALO
    ):
        if not len(parts := measuring.merged(tables["parts"])):
            continue
        layout = _with_files(Layout.of(parts, shape), files, plane, shape)
        fixed = settings.fixed if settings.fixed in layout.labels else None
        if fixed != settings.fixed:
            advice.append("deseam keeps the mean of a plane in which the fixed part does not show")
        if tables["unlit"].sum() > MOST_UNLIT * parts["count"].sum():
            advice.append(
                "gain needs values above dark, and most are not; deseam leaves that plane"
            )
            continue
        bins = tables["bins"] if settings.gain else None
        if found := find_correction(layout, tables["segments"], bins, settings.dark, fixed):
            corrections[plane] = found
        if len(reports) < MOST_PLANES_RECORDED:
            reports.append(_report(plane, layout, found, labels, files, settings.gain))
    if not (corrections or advice or isinstance(labels, AlignedFiles)):
        alone = "no period" if isinstance(labels, Lattices) else "fewer than two parts"
        cause = "no steps" if any(each["count"] > 1 for each in reports) else f"{alone}; give parts"
        advice.append(f"deseam changes nothing, as it finds {cause}")
    return MosaicSeams(labels, corrections, settings, reports, list(dict.fromkeys(advice)))


def _with_files(layout: Layout, files: Parts | None, plane: Index, shape: Shape) -> Layout:
    """A file's frame is known, also where others hide it."""
    if not files:
        return layout
    covered = dict(files.meeting((*boxes.at(plane), *boxes.whole(shape))))
    ends = np.array(
        [[(s.start, s.stop) for s in covered[each][-2:]] for each in layout.labels.tolist()]
    )
    frame, coarseness = (
        np.median(np.diff(ends)[..., 0], 0) / 2,
        np.take(files.coarseness, layout.labels),
    )
    return layout._replace(centres=ends.mean(-1) - 0.5, frame=frame, coarseness=coarseness)


def _measure(
    labelled: Labels,
    files: Parts | None,
    settings: Settings,
    pixels: float,
    plane: FloatArray,
    origin: TileOrigin,
) -> Summary:
    """`pixels` is how many the plane has with data."""
    box = origin.box(plane.shape)
    labels = Window(box[-2:], labels_of(labelled, box, plane))
    plane = labelled.moved(plane, box) if isinstance(labelled, AlignedFiles) else plane
    values = Window(box[-2:], measured(plane, settings.floor))
    own = boxes.moved(origin.kept(plane.shape), boxes.corner_of(box[-2:]))
    kept, floor = Window(box[-2:], plane)[own], settings.floor or 0
    is_valid = np.isfinite(kept)
    parts = measuring.parts_in(
        Window(own, labels[own] if is_valid.all() else np.where(is_valid, labels[own], -1))
    )
    segments, bins = [np.zeros(0, measuring.SEGMENT)], np.zeros(0, measuring.PAIR)
    if len(parts):
        side = measuring.side_for(parts)
        segments = [measuring.seams_in(values, labels, own, side)]
        if files:
            overlaps = _overlaps(files, (*box[:-2], *own), settings.floor)
            segments += [measuring.overlap_segments(each, side) for each in overlaps]
        # Larger bins keep their number down, and beyond that only some cells have any.
        width = int(np.clip(np.sqrt(pixels / MOST_BINS), max(side // 8, 2), side // 2))
        share = MOST_BINS * width**2 / pixels
        if settings.gain and zlib.crc32(repr(boxes.corner_of(own)).encode()) / 2**32 < max(
            share, 4 * cells.SIDE**2 / pixels
        ):
            bins = measuring.bins_in(Window(own, kept - floor), Window(own, labels[own]), width)
            bins = bins[(bins["means"] > 0).all(1)]
    unlit = np.array([settings.gain and np.sum(kept < floor)])
    return {"parts": parts, "segments": np.concatenate(segments), "bins": bins, "unlit": unlit}


def _overlaps(files: Parts, box: Box, floor: float | None) -> Iterator[Overlap]:
    for first, second, shared in overlapping(files.meeting(box)):
        pair = first, second
        values = np.reshape(
            [files.read(n, shared) for n in pair], (2, *boxes.shape_of(shared)[-2:])
        )
        coarseness = max(files.coarseness[n] for n in pair)
        yield Overlap(first, second, shared[-2:], measured(values, floor), max(coarseness, 1))


def _report(
    plane: Index,
    layout: Layout,
    found: Correction | None,
    labels: Labels,
    files: Parts | None,
    gain: bool,
) -> JsonObject:
    report: JsonObject = {"plane": list(plane), "count": len(layout.labels)}
    if isinstance(labels, Lattices) and plane in labels.by_plane:
        report["period"] = [round(each.period, 2) for each in labels.by_plane[plane].lines]
    if isinstance(labels, AlignedFiles):
        report["shifts"] = {
            labels.names[n]: np.negative(each).tolist() for n, each in labels.shifts.items()
        }
    if not found:
        return report
    offsets, tilts = -found.levels.own[:, 0], -found.levels.own[:, 1:] / layout.radii
    names: Sequence[object] = (
        [files.names[n] for n in layout.labels] if files else layout.labels.tolist()
    )
    report |= {"parts": names, "tilts": [_rounded(each) for each in tilts.T]}
    if not gain:
        return report | {"offsets": _rounded(offsets)}
    ratio = float(np.exp(-np.ptp(found.vignette))) if found.vignette.size else 1
    return report | {
        "gains": _rounded(np.exp(offsets)),
        "vignette": round(ratio, 3),
        "dark": float(f"{found.dark:.4g}"),
    }


def _rounded(values: FloatArray) -> list[float]:
    return [float(f"{each:.4g}") + 0.0 for each in values.tolist()]


def advice_on_steps(pixels: ReadableArray, files: Parts | None) -> list[str]:
    """Point to `deseam` if a sample of the borders of a mosaic's files shows steps."""
    if not files:
        return []
    plane, tables = boxes.middle_plane(boxes.whole(pixels.shape)), list[Summary]()
    under = files.meeting(plane)
    for _, (*_, rows, columns) in under[:: 1 + len(under) // SAMPLED_FILES]:
        middle = (rows.start + rows.stop) // 2, (columns.start + columns.stop) // 2
        for place in (
            (rows.start, middle[1]),
            (middle[0], columns.start),
            (rows.stop, middle[1]),
            (middle[0], columns.stop),
        ):
            box = boxes.widen((*plane[:-2], *boxes.at(place)), SAMPLED_REACH, plane)
            values, settings = Window.read(pixels, box).plane(box), Settings(False, None, None)
            tables.append(_measure(files, None, settings, values.size, values, TileOrigin.of(box)))
    found = functools.reduce(concatenated, tables)
    _, once = np.unique(found["segments"][["first", "second", "row", "column"]], return_index=True)
    if not len(once) or not has_steps(
        Layout.of(measuring.merged(found["parts"]), pixels.shape[-2:]), found["segments"][once]
    ):
        return []
    return ["the files of this mosaic meet in steps, which deseam removes"]
