"""Fill one tile: small groups by a direct solve, and wide ones from scratch storage."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from facetflow import events
from facetflow.kernels.fill import direct, ground, rims, steering
from facetflow.kernels.fill.runs import SIDES, STENCIL, RunComponents, Runs
from facetflow.kernels.fill.window import Voids
from facetflow.outofcore.fill import breaks, shores
from facetflow.outofcore.fill.settings import FAR, ON_BREAK, PATCHED, SOLVED, FillSettings
from facetflow.outofcore.fill.wide import WideVoids
from facetflow.raster import boxes
from facetflow.raster.arrays import BoolArray, FloatArray, IntArray, true_box
from facetflow.raster.boxes import Box, Index
from facetflow.tiling.blocks import TileOrigin

OUTLYING_RANGES = 2  # A guide's value this many ranges from their middle may be a mark for missing,
LEAST_MARK = 999  # if it is 0 or at least so large, and the fill jumps by as many ranges beside it.
HAS_HOLES = (
    "the guide gives values far outside the image's range; if it has holes that it does not "
    "declare, set its nodata value in the file, or in ff.open"
)


class Filled(NamedTuple):
    image: FloatArray
    origins: IntArray  # For each pixel of a selected void, `SOLVED` or the like; else 0.


@dataclass(frozen=True)
class TileFiller:
    settings: FillSettings  # Their limits are no larger than this image's small groups need.
    whole: Box  # The image.
    wide: WideVoids | None
    value_limits: FloatArray  # The lowest and the highest of each plane.
    result_attrs: dict[str, object]
    advised: set[str] = field(default_factory=set)  # What this process has said already.

    @property
    def halo(self) -> int:
        """It shows all of each small group that meets a tile, and enough of a wide one to tell."""
        settings = self.settings
        margin = max(steering.MARGIN, ground.REACH) + settings.alignment.reach
        if not (settings.is_steered or settings.is_guided):
            is_advised = settings.is_advised and settings.limits.extent**2 >= shores.LEAST_AREA
            margin = ground.RAY_LENGTH if is_advised else direct.PLATE_MARGIN
        if settings.has_breaks:
            return settings.limits.extent + margin + breaks.MARGIN
        return settings.limits.extent + margin if settings.limits.extent else 0

    def fill(
        self,
        plane: FloatArray,
        origin: TileOrigin,
        guide: FloatArray | None,
        lines: IntArray | None,
        where: BoolArray | None,
        only_chooses: bool = False,
    ) -> Filled:
        """Return a copy of a plane that is filled wherever its tile and `where` need.

        With `only_chooses`, the small groups get their origins and no values.
        """
        plane, box = np.ascontiguousarray(plane), origin.box(plane.shape)
        corner, tile = boxes.corner_of(box), origin.tile or box
        filled = Filled(plane.copy(), np.zeros(plane.shape, np.int8))
        if not (runs := Runs.of_missing(plane, corner)).rows.size:
            return filled
        if (infinite := np.isinf(plane)).any():
            filled.image[infinite] = np.nan
        if lines is not None:  # A pixel on a break continues whatever is filled around it.
            tile, where = boxes.widen(tile, breaks.REACH, box), None
        groups = runs.components(self.settings.connectivity)
        is_needed = runs.meet(tile)
        if where is not None:
            is_needed &= runs.count_in(where, box) > 0
        is_small = self.settings.limits.admit(groups.extents, groups.sizes)
        is_free = self._selected_runs(runs, groups, is_small & groups.any_of(is_needed))
        filled = filled._replace(origins=runs.paint(is_free * np.int8(SOLVED), box))
        if guide is not None:
            guide = self.settings.alignment.of_window(guide, corner[:-2])
        if is_free.any() and not only_chooses:
            self._fill_small(plane, box, Voids(runs, groups, is_free), guide, lines, filled)
        if self.wide and (is_wide := is_needed & ~is_small[groups.labels]).any():
            part = boxes.intersect((*box[:-2], *runs.bounding_box(is_wide)), tile)
            inner, is_own = boxes.relative_to(part, box)[-2:], runs.paint(is_wide, part)
            for target, values in zip(filled, self.wide.read(part), strict=True):
                np.copyto(target[inner], values, "same_kind", where=is_own)
        if lines is not None:
            self._fill_lines(plane, origin, guide, lines, filled)
        if guide is not None:
            self.advise(self._advice_on_guide(guide, filled, corner[:-2]))
        return filled

    def advise(self, messages: Iterable[str]) -> None:
        new = [each for each in messages if each not in self.advised]
        self.advised.update(new)
        events.advise(new)

    def _selected_runs(self, runs: Runs, groups: RunComponents, chosen: BoolArray) -> BoolArray:
        """Return which runs lie in the selected voids of some groups."""
        selection, is_selected = self.settings.selection, chosen[groups.labels]
        # If a group would be selected as one void, so are all of its voids.
        in_doubt = chosen & ~selection.selects(groups.sizes, ~groups.lie_inside(self.whole, 1))
        doubtful = np.flatnonzero(in_doubt[groups.labels])
        voids = runs.select(doubtful).components(SIDES)
        selected = selection.selects(voids.sizes, ~voids.lie_inside(self.whole, 1))
        is_selected[doubtful] = selected[voids.labels]
        return is_selected

    def _fill_small(
        self,
        plane: FloatArray,
        box: Box,
        voids: Voids,
        guide: FloatArray | None,
        lines: IntArray | None,
        filled: Filled,
    ) -> None:
        (runs, groups, is_free), corner, settings = voids, boxes.corner_of(box), self.settings
        if lines is not None:
            is_line = breaks.line_pixels(lines)
            meets = is_free & (runs.count_in(breaks.around(is_line), box) > 0)
            if (is_broken := is_free & groups.any_of(meets)[groups.labels]).any():
                self._fill_broken(plane, box, runs.paint(is_broken, box), is_line, guide, filled)
            is_free = is_free & ~is_broken
        if settings.is_level:
            own = runs.select(is_free), groups.labels[is_free]
            levels = shores.Shores(*rims.heights(plane, corner, *own, len(groups.sizes))).levels()
            values = own[0].paint(levels[own[1]].astype(plane.dtype), box)
            np.copyto(filled.image, values, where=filled.origins > 0)
        else:
            self._solve(plane, corner, Voids(runs, groups, is_free), guide, filled, True)
        if settings.max_distance and groups.extents.max() > settings.max_distance:
            is_near = settings.is_near(np.isfinite(plane) | (filled.origins == PATCHED))
            is_far = (filled.origins > 0) & ~is_near
            filled.image[is_far], filled.origins[is_far] = np.nan, FAR
        is_large = is_free & (groups.sizes >= shores.LEAST_AREA)[groups.labels]
        if settings.is_advised and is_large.any():
            own, limits = (
                (runs.select(is_large), groups.labels[is_large]),
                self.value_limits[corner[:-2]],
            )
            self.advise(shores.advice_on_runs(plane, filled.image, corner, *own, limits))

    def _solve(
        self,
        plane: FloatArray,
        corner: Index,
        voids: Voids,
        guide: FloatArray | None,
        filled: Filled,
        finds_tension: bool,
    ) -> None:
        tension = direct.Tension(self.settings.tension, finds_tension)
        if guide is not None:
            filled.origins[direct.patch(plane, guide, corner, voids, tension, filled.image)] = (
                PATCHED
            )
        direct.fill(plane, corner, voids, tension, self.settings.is_steered, filled.image)

    def _fill_broken(
        self,
        plane: FloatArray,
        box: Box,
        is_free: BoolArray,
        is_line: BoolArray,
        guide: FloatArray | None,
        filled: Filled,
    ) -> None:
        """Solve the groups that meet a break, but for its pixels and for pieces without a rim."""
        corner, cut = boxes.corner_of(box), np.where(is_line | np.isinf(plane), np.nan, plane)
        runs = Runs.of_marked(is_free & ~is_line, corner)
        pieces = runs.components(SIDES)
        measures = rims.measure(cut, cut, corner, runs, pieces.labels, len(pieces.sizes))
        runs = runs.select(measures[pieces.labels, rims.RIM] > 0)
        voids = Voids(runs, runs.components(STENCIL), np.ones(len(runs.rows), bool))
        self._solve(cut, corner, voids, guide, solved := Filled(cut.copy(), filled.origins), False)
        np.copyto(filled.image, solved.image, where=is_free)
        filled.origins[is_free & is_line] = ON_BREAK

    def _fill_lines(
        self,
        plane: FloatArray,
        origin: TileOrigin,
        guide: FloatArray | None,
        lines: IntArray,
        filled: Filled,
    ) -> None:
        """With a guide, it is the difference from that which is continued, wherever it is known."""
        (image, origins), corner = filled, (origin.row, origin.column)
        is_wanted, kept = np.zeros(plane.shape, bool), origin.kept(plane.shape)
        is_wanted[kept] = origins[kept] == ON_BREAK
        if not is_wanted.any():
            return
        reach, is_near = self.settings.limits.extent + breaks.REACH, np.zeros(plane.shape, bool)
        is_near[boxes.widen(true_box(is_wanted), reach + 1, boxes.whole(plane.shape))] = True
        known: list[tuple[FloatArray, float]] = [
            (breaks.evidence(plane, lines, corner, is_near), reach)
        ]
        known += [(self.wide.evidence_in(origin.plane), np.inf)] if self.wide else []
        pixels = np.argwhere(is_wanted)
        values = breaks.continue_one_side(image, lines, corner, pixels, known)
        if guide is not None:
            with np.errstate(invalid="ignore", over="ignore"):
                patch = breaks.continue_one_side(image - guide, lines, corner, pixels, known)
                is_patched = np.isfinite(patch := patch + guide[is_wanted])
            values[is_patched], origins[*pixels[is_patched].T] = patch[is_patched], PATCHED
        image[is_wanted] = values

    def _advice_on_guide(self, guide: FloatArray, filled: Filled, plane: Index) -> Iterator[str]:
        pixels, limit = (
            np.argwhere(filled.origins == PATCHED),
            OUTLYING_RANGES * np.ptp(self.value_limits[plane]),
        )
        values, marks = filled.image[*pixels.T], abs(guide[*pixels.T])
        is_odd = (abs(values - self.value_limits[plane].mean()) > limit) & (
            (marks == 0) | (marks >= LEAST_MARK)
        )
        for step in breaks.DIRECTIONS[:4]:
            beside = (pixels[is_odd] + step).clip(0, np.subtract(guide.shape, 1))
            if (abs(filled.image[*beside.T] - values[is_odd]) > limit).any():
                yield HAS_HOLES
                return
