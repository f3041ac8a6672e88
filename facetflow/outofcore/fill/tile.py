"""Fill one tile: small groups by a direct solve, and wide ones from scratch storage."""

from dataclasses import dataclass, replace

import numpy as np

from facetflow import events
from facetflow.kernels.fill import direct, ground, steering
from facetflow.kernels.fill.runs import SIDES, STENCIL, RunComponents, Runs
from facetflow.kernels.fill.window import Voids
from facetflow.outofcore.fill.search import find_voids
from facetflow.outofcore.fill.settings import FillSettings
from facetflow.outofcore.fill.wide import WideVoids, solve_wide_voids
from facetflow.outofcore.schwarz import Convergence
from facetflow.raster import boxes
from facetflow.raster.arrays import BoolArray, FloatArray, read_plane
from facetflow.raster.boxes import Box, Index
from facetflow.tiling.context import ImageContext

OUTLYING_RANGES = 2  # A guided value this many ranges from the mean is warned of.


@dataclass(frozen=True)
class TileFiller:
    settings: FillSettings  # Their limits are no larger than this image's small groups need.
    whole: Box  # The image.
    wide: WideVoids | None
    means: FloatArray  # Of each plane.
    ranges: FloatArray

    @classmethod
    def prepare(cls, context: ImageContext, settings: FillSettings) -> "TileFiller":
        found = find_voids(context, settings)
        wide = solve_wide_voids(context, settings, found)
        limits = replace(settings.limits, extent=found.small_extent)
        return cls(
            replace(settings, limits=limits),
            boxes.whole(context.pixels.shape),
            wide,
            found.means,
            found.ranges,
        )

    @property
    def result_attrs(self) -> dict[str, float]:
        return (self.wide.convergence if self.wide else Convergence(0, 0.0)).result_attrs

    @property
    def halo(self) -> int:
        """It shows all of each small group that meets a tile, and enough of a wide one to tell."""
        looks_around = self.settings.is_steered or self.settings.is_guided
        margin = max(steering.MARGIN, ground.REACH) if looks_around else direct.PLATE_MARGIN
        margin += self.settings.alignment.reach
        return self.settings.limits.extent + margin if self.settings.limits.extent else 0

    def fill(
        self,
        plane: FloatArray,
        box: Box,
        tile: Box,
        guide: FloatArray | None,
        where: BoolArray | None,
    ) -> FloatArray:
        """Return a copy of a plane that covers `box`, filled wherever `tile` and `where` need."""
        plane = np.ascontiguousarray(plane)
        image, runs = plane.copy(), Runs.of_missing(plane, boxes.corner_of(box))
        if not runs.rows.size:
            return image
        if (infinite := np.isinf(image)).any():
            image[infinite] = np.nan
        groups = runs.components(STENCIL)
        is_needed = runs.meet(tile)
        if where is not None:
            is_needed &= runs.count_in(where, box) > 0
        is_small = self.settings.limits.admit(groups.extents, groups.sizes)
        self._copy_wide(image, box, tile, runs, is_needed & ~is_small[groups.labels])

        is_free = self._selected_runs(runs, groups, is_small & groups.any_of(is_needed))
        voids = Voids(runs, groups, is_free)
        corner, tension = boxes.corner_of(box), self.settings.tension
        if guide is not None and is_free.any():
            guide = self.settings.alignment.of_window(guide, corner[:-2])
            direct.patch(plane, guide, corner, voids, tension, image)
        direct.fill(plane, corner, voids, tension, self.settings.is_steered, image)
        if guide is not None:
            self._check_guided(image[~np.isfinite(plane)], corner[:-2])
        return image

    def _check_guided(self, values: FloatArray, plane: Index) -> None:
        if (abs(values - self.means[plane]) > OUTLYING_RANGES * self.ranges[plane]).any():
            advice = (
                "the guide gives values far outside the image's range; if it has holes that it "
                "does not declare, set its nodata value in the file, or in ff.open"
            )
            events.emit(events.Advice(advice))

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

    def _copy_wide(
        self, image: FloatArray, box: Box, tile: Box, runs: Runs, chosen: BoolArray
    ) -> None:
        """Copy what the whole-image solve has filled of some runs, within the tile."""
        if not (self.wide and chosen.any()):
            return
        part = boxes.intersect((*box[:-2], *runs.bounding_box(chosen)), tile)
        is_filled = runs.paint(chosen, part) & (read_plane(self.wide.filled, part) > 0)
        if is_filled.any():
            target = image[boxes.relative_to(part, box)[-2:]]
            values = (
                read_plane(self.wide.values, part) + self.wide.offsets[boxes.corner_of(box)[:-2]]
            )
            np.copyto(target, values, "same_kind", where=is_filled)
