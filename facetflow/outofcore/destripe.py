"""The stripes of a whole image: fitted in patches, confirmed by their neighbours, and blended."""

import functools
import json
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from facetflow.outofcore.cells import Cell
from facetflow.outofcore.patches import Answers, PatchGrid, fit_patches
from facetflow.raster import boxes
from facetflow.raster.arrays import FloatArray, JsonObject, nonzero_indices
from facetflow.raster.boxes import Box
from facetflow.raster.provenance import STRIPES, stripes_in_words
from facetflow.solvers.stripes.patch import (
    APART,
    Confidence,
    Finding,
    PatchStripes,
    answer_length,
    degrees_between,
    fit_patch,
    is_flat,
)
from facetflow.tiling.context import ImageContext

SIDE, MARGIN = 640, 32  # Of a patch's cell.
MOST_DIRECTIONS = 4  # In a report.


@dataclass(frozen=True)
class ImageStripes:
    grid: PatchGrid
    answers: Answers
    report: list[JsonObject] | None  # None in a preview.

    @property
    def result_attrs(self) -> dict[str, str]:
        return {} if self.report is None else {STRIPES: json.dumps(self.report)}

    def _finding(self, cell: Cell) -> Finding:
        return Finding.of(self.answers(cell))

    def field(self, plane: FloatArray, box: Box) -> FloatArray:
        """Return what to take from the pixels of a box. Its outermost ones are only neighbours."""
        field = np.zeros(plane.shape, plane.dtype)
        for cell, part in self.grid.under(box):
            answer, patch = self.answers(cell), self.grid.box(cell)
            if not _is_confirmed(cell, Finding.of(answer), self.grid, self._finding):
                continue
            stripes = PatchStripes.of(answer, boxes.shape_of(patch)[-2:])
            here = boxes.relative_to(part, box)[-2:]
            own = stripes.field(plane[here], boxes.relative_to(part, patch)[-2:])
            around = boxes.widen(here, 1, boxes.whole(plane.shape))
            if np.isfinite(stripes.flat_values).any():
                own[
                    is_flat(plane[around], stripes.flat_values)[boxes.relative_to(here, around)]
                ] = 0
            own *= self.grid.weights(cell, part)
            field[here] += own
        return field

    def findings(self, box: Box) -> list[str]:
        cells = [cell for cell, _ in self.grid.under(box)]
        report = _report(cells, len(cells), self.grid, self._finding)
        return stripes_in_words(report, with_shares=False)


def find_stripes(context: ImageContext, angle: float | None, strength: float) -> ImageStripes:
    grid = PatchGrid.of(context.pixels.shape, SIDE, MARGIN)
    context = replace(context, needed=context.needed.widened(SIDE + 2 * MARGIN))  # To confirm.
    fit, is_chosen = functools.partial(_fit, angle, strength), grid.with_data(context)
    length, summary = answer_length(grid.largest), len(Finding._fields)
    answers, table = fit_patches(context, "finding stripes", grid, is_chosen, fit, length, summary)
    if context.is_preview:
        return ImageStripes(grid, answers, None)
    cells = list(nonzero_indices(table[..., 0]))
    report = _report(cells, int(is_chosen.sum()), grid, lambda cell: Finding.of(table[cell]))
    return ImageStripes(grid, answers, report)


def _fit(angle: float | None, strength: float, patch: FloatArray, cell: Cell) -> FloatArray:
    return fit_patch(angle, strength, patch)


def _is_confirmed(
    cell: Cell, own: Finding, grid: PatchGrid, finding: Callable[[Cell], Finding]
) -> bool:
    """In a large image, some patches look striped by chance, and some faint stripes barely show."""
    if own.confidence in (Confidence.NONE, Confidence.SURE):
        return bool(own.confidence)
    around = boxes.widen(boxes.at(cell), 1, boxes.whole(grid.counts))
    neighbours = [each for each in boxes.indices(around) if each != cell]
    if own.confidence == Confidence.LIKELY and len(neighbours) <= 1:
        return True
    return any(
        degrees_between(other.angle, own.angle) < APART
        and other.confidence + own.confidence >= Confidence.LIKELY + Confidence.POSSIBLE
        and other.confidence
        for other in map(finding, neighbours)
    )


def _report(
    cells: list[Cell], total: int, grid: PatchGrid, finding: Callable[[Cell], Finding]
) -> list[JsonObject]:
    """Return the commonest directions, each with its stripes' size and its share of the patches."""
    found = [own for cell in cells if _is_confirmed(cell, own := finding(cell), grid, finding)]
    sets = np.reshape([each[1:] for each in found], (-1, 2))
    angles, sizes = sets[sets[:, 1] > 0].T
    report: list[JsonObject] = []
    while len(angles) and len(report) < MOST_DIRECTIONS:
        commonest = np.bincount(np.rint(angles).astype(int) % 180).argmax()
        offsets = (angles - commonest + 90) % 180 - 90
        is_near = abs(offsets) < APART
        angle = round(float(commonest + np.median(offsets[is_near])), 2) % 180
        size, share = np.sqrt(np.mean(sizes[is_near] ** 2)), is_near.sum() / total
        report.append(
            {"angle": round(angle, 2), "size": float(f"{size:.3g}"), "share": float(f"{share:.3g}")}
        )
        angles, sizes = angles[~is_near], sizes[~is_near]
    return report
