"""Measure the shift between an image and its guide, and remove it or warn of it."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from facetflow import events
from facetflow.raster import boxes, provenance
from facetflow.raster.arrays import FloatArray, ReadableArray, Window
from facetflow.raster.boxes import Box, Index, Shape
from facetflow.raster.grid.grid import Grid
from facetflow.raster.resampling.shifting import reach_of, shifted
from facetflow.solvers.shift import Shift, measure_shift
from facetflow.tiling.context import ImageContext
from facetflow.tiling.sampling import Sampling

PLANES_CHECKED = 3  # For the warning.
# A shift matters from this many pixels, if no more than this share of the misfit is left after it.
LEAST_SHIFT, MOST_LEFT = 0.05, 0.9
VAGUE = 0.5  # In pixels. With a larger standard error, no shift has been ruled out.


@dataclass(frozen=True)
class Alignment:
    """The shift of the guide in each plane where it is to be removed."""

    shifts: Mapping[Index, Shift] = field(default_factory=dict)

    @classmethod
    def measure(cls, context: ImageContext) -> "Alignment":
        found = context.sample_planes(measure_shift, Sampling(), rasters=["guide"])
        shifts = {plane: each for plane, each in found.items() if each.is_significant()}
        others = (each for plane, each in found.items() if plane not in shifts)
        if vague := sum(max(each.row_error, each.column_error) > VAGUE for each in others):
            where = f" in {vague} of {len(found)} planes" if len(found) > 1 else ""
            events.emit(
                events.Advice(
                    f"align could not measure the guide's shift{where}, so it stays where it lies; "
                    "the two share too little relief, or are too far apart"
                )
            )
        return cls(shifts)

    @property
    def result_attrs(self) -> dict[str, str]:
        shifts = [
            {"plane": plane, "rows": round(each.rows, 3), "columns": round(each.columns, 3)}
            for plane, each in sorted(self.shifts.items())
        ]
        return {provenance.GUIDE_SHIFTS: json.dumps(shifts)} if shifts else {}

    @property
    def reach(self) -> int:
        """The margin of the guide that a box needs."""
        shifts = self.shifts.values()
        return max((reach_of(each) for s in shifts for each in (s.rows, s.columns)), default=0)

    def of_window(self, guide: FloatArray, plane: Index) -> FloatArray:
        shift = self.shifts.get(plane, Shift())
        return shifted(guide, shift.rows, shift.columns)

    def of_array(self, guide: ReadableArray) -> ReadableArray:
        return _AlignedGuide(guide, self, guide.shape, guide.dtype) if self.shifts else guide


@dataclass(frozen=True)
class _AlignedGuide:
    guide: ReadableArray
    alignment: Alignment
    shape: Shape
    dtype: np.dtype

    def __getitem__(self, box: Box) -> np.ndarray:
        outer = boxes.widen(box, self.alignment.reach, boxes.whole(self.shape))
        planes = self.guide[outer].reshape(-1, *boxes.shape_of(outer[-2:]))
        moved = list(map(self.alignment.of_window, planes, boxes.indices(box[:-2])))
        return Window(outer, np.reshape(moved, boxes.shape_of(outer)))[box]


def warn_of_shift(context: ImageContext, grid: Grid) -> None:
    """Look at a few planes, and name the largest shift that is certain and spoils the fill."""
    planes = list(boxes.indices(context.planes or boxes.whole(context.pixels.shape[:-2])))
    some = planes[:: boxes.ceil_div(len(planes), PLANES_CHECKED)]
    found = context.sample_planes(measure_shift, Sampling(), some, ["guide"]).values()
    harmful = (each for each in found if each.is_significant() and each.misfit_left < MOST_LEFT)
    if _length(worst := max(harmful, key=_length, default=Shift())) >= LEAST_SHIFT:
        problem = f"the guide is shifted against the image by {in_map_units(worst, grid)}"
        events.emit(events.Advice(f"{problem}, which spoils the fill; set align to remove that"))


def _length(shift: Shift) -> float:
    return math.hypot(shift.rows, shift.columns)


def in_map_units(shift: Shift, grid: Grid) -> str:
    rows, columns = round(shift.rows, 2), round(shift.columns, 2)
    steps = (rows, columns) if grid.x_comes_first else (columns, rows)
    x, y = grid.affine.matrix[:, 1:] @ steps if grid.affine else steps
    unit = "degree" if grid.is_geographic else grid.length_units or "map units"
    return (
        f"{math.hypot(x, y):.3g} {unit if grid.affine else 'pixel'} ({x:+.3g} in x, {y:+.3g} in y)"
    )
