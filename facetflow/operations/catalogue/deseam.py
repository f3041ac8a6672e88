"""The `deseam` operation."""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from facetflow import events
from facetflow.errors import InputError, unknown_name
from facetflow.operations.declaration import Operation, Output
from facetflow.operations.options import (
    Flag,
    Name,
    Numbers,
    OrAuto,
    Raster,
    Real,
    Whole,
    option,
    where_option,
)

if TYPE_CHECKING:
    import xarray as xr

    from facetflow.operations.options import RasterLike
    from facetflow.outofcore.deseam import MosaicSeams
    from facetflow.raster.arrays import Arrays, FloatArray
    from facetflow.raster.parts import Parts
    from facetflow.tiling.blocks import TileOrigin
    from facetflow.tiling.context import ImageContext

PERIOD = Real(8)
TASK_BYTES = 96 * 2**20


class PartsOrPeriod(Raster):
    """Also two periods, for the rows and the columns; as text, with a comma between them."""

    def __str__(self) -> str:
        return "auto, period, one or two numbers, an array or a path"

    def is_raster(self, value: object) -> bool:
        return super().is_raster(value) and not isinstance(value, tuple)

    def check(self, name: str, value: object) -> object:
        if (
            isinstance(value, str)
            and value.count(",") == 1
            and value.replace(",", "").replace(".", "").isdigit()
        ):
            value = [float(each or 0) for each in value.split(",")]
        is_pair = isinstance(value, list | tuple)
        return Numbers(2, PERIOD).check(name, value) if is_pair else super().check(name, value)


class LabelOrName:
    def __str__(self) -> str:
        return "a label, or the name of a file"

    def check(self, name: str, value: object) -> int | str:
        return (Whole(0, 2**31 - 1) if isinstance(value, numbers.Real) else Name()).check(
            name, value
        )


@dataclass(frozen=True, kw_only=True)
class Deseam(Operation):
    """Remove the steps between the parts of a mosaic: surveys, files or camera positions.

    Each part gets an offset, or a gain, and a tilt, as far as its seams call for them. With `gain`,
    a vignette that all parts share is divided out first. What steps are left then fade smoothly.
    Overlapping files are compared where they overlap. A mosaic without steps keeps its bits, with
    a warning. The attribute `facetflow_seams` records each part's correction. All is fitted when
    the function is called; a Dask array is first stored under Dask's `temporary-directory`.

    Examples
    --------
    >>> ground = np.random.default_rng(0).normal(0, 0.1, (128, 128))
    >>> parts = np.arange(128) // 64 * np.ones((128, 1), int)
    >>> level = ff.deseam(ground + 3 * parts, parts=parts, fixed=0)
    >>> bool(abs(level["image"] - ground).max() < 0.05)
    True
    """

    name = "deseam"
    variables = {
        "image": Output("the image without its seams", default=True),
        "change": Output("that image less the input", outside_mask=0),
        "part": Output("the label or number of each pixel's part", "1", dtype="int32", missing=-1),
    }
    is_cheap = prepares_by_plane = prepares_on_demand = has_findings = True
    copies = 10

    parts: RasterLike | float | tuple[float, float] = option(
        "auto",
        PartsOrPeriod(or_number=PERIOD, or_names=("auto", "period")),
        "A raster of labels, negative outside all parts; or a stitched image's period in pixels, "
        "which `period` finds. auto takes a mosaic's files, or else finds a period.",
    )
    gain: bool = option(
        False, Flag(), "Whether the parts differ by factors and share a vignette, as pictures do."
    )
    dark: float | str = option(
        "auto", OrAuto(Real(-math.inf)), "With `gain`: the camera's offset, which is not shaded."
    )
    fixed: int | str | None = option(
        None, LabelOrName(), "The part that keeps its level; by default the image's mean stays."
    )
    align: bool = option(
        False, Flag(), "Whether to remove horizontal shifts between files that overlap."
    )
    where: RasterLike | None = where_option()

    def check(self) -> None:
        super().check()
        if self.dark != "auto" and not self.gain:
            raise InputError("dark goes only with gain")

    @property
    def halo(self) -> int:
        return 16

    @property
    def spans_image(self) -> bool:
        return True

    def prepare_bytes(self) -> int:
        return TASK_BYTES

    def _fixed_label(self, files: Parts | None) -> int | None:
        if not files and isinstance(self.fixed, str):
            raise InputError("fixed must be a label, as the parts are not the files of a mosaic")
        if not files or self.fixed is None:
            return self.fixed  # type: ignore[return-value]
        names = [name.replace("\\", "/") for name in files.names]
        found = [
            k
            for k, name in enumerate(names)
            if k == self.fixed or f"/{name}".endswith(f"/{self.fixed}")
        ]
        if len(found) != 1:
            raise unknown_name("part", self.fixed, [name.rpartition("/")[2] for name in names[:50]])
        return found[0]

    def _aligned(
        self, files: Parts, fixed: int | None, context: ImageContext, image: xr.DataArray
    ) -> Parts:
        """Return the files without their shifts; or else warn of the largest."""
        from facetflow.outofcore import alignment
        from facetflow.outofcore.fill.alignment import in_map_units
        from facetflow.raster import boxes
        from facetflow.raster.description import RasterDescription

        plane = boxes.middle_plane(boxes.whole(context.pixels.shape))
        found = alignment.measure_shifts(files, plane, context.executor, is_sample=not self.align)
        known = [each for each in found if math.isfinite(each[1].row_error)]
        if self.align and (unknown := len(found) - len(known)):
            cause = "they have too little relief, or are over 16 pixels apart"
            events.advise([f"align cannot measure the shift in {unknown} of the overlaps; {cause}"])
        if not (shifted := [each for each in known if alignment.matters(files, *each)]):
            return files
        if self.align:
            return alignment.AlignedFiles.of(files, known, fixed)
        pair, shift = max(shifted, key=lambda each: math.hypot(*each[1][:2]))
        distance = in_map_units(shift, RasterDescription.of(image).grid)
        lower, upper = files.names[pair.first], files.names[pair.second]
        events.advise([f"{upper} is shifted by {distance} from {lower}; align removes that"])
        return files

    def prepare(self, image: xr.DataArray, context: ImageContext) -> MosaicSeams:
        from facetflow.outofcore.deseam import Settings, find_seams
        from facetflow.outofcore.parts import Labels, RasterLabels, find_lattices

        raster = context.rasters.get("parts")
        files = context.parts if not raster and self.parts == "auto" else None
        dark = None if isinstance(self.dark, str) else self.dark
        settings = Settings(self.gain, dark, self._fixed_label(files))
        if files and context.is_source:
            files = self._aligned(files, settings.fixed, context, image)
        elif self.align:
            raise InputError(
                "align needs the files of a mosaic as the parts, and as the first step"
            )
        given = (self.parts,) * 2 if isinstance(self.parts, float) else self.parts
        labels: Labels = (
            RasterLabels(raster)
            if raster
            else files
            or find_lattices(context, given if isinstance(given, tuple) else None, settings.floor)
        )
        seams = find_seams(context, labels, files, settings)
        events.advise(seams.advice)
        return replace(seams, labels=None) if raster else seams

    def block(
        self,
        plane: FloatArray,
        origin: TileOrigin,
        seams: MosaicSeams,
        parts: FloatArray | None = None,
    ) -> Arrays:
        import numpy as np

        from facetflow.outofcore.parts import as_labels, labels_of

        box, is_valid = origin.box(plane.shape), np.isfinite(plane)
        plane = plane if is_valid.all() else np.where(is_valid, plane, np.nan)
        labels = (
            labels_of(seams.labels, box, plane) if seams.labels else as_labels(np.asarray(parts))
        )
        labels = np.ascontiguousarray(labels, np.int32).reshape(plane.shape)
        results = {"image": seams.corrected(plane, labels, box)}
        if "change" in self.wanted:
            results["change"] = results["image"] - plane
        return results | ({"part": np.where(is_valid, labels, -1)} if "part" in self.wanted else {})
