"""`info`: what a source or a result holds, and what about it may cause trouble."""

import itertools
import json
import math
import warnings
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace

import numpy as np

from facetflow import events, strict_json
from facetflow.errors import AmbiguousError, UnfinishedWarning, printable
from facetflow.io.formats.ome_zarr import labels
from facetflow.io.formats.ome_zarr.plates import Plate, WholePlateError
from facetflow.io.locations import Location
from facetflow.io.reading import find_source
from facetflow.io.source import ReadOptions, Source
from facetflow.io.store.report import is_running
from facetflow.io.store.status import FINISHED_ATTRIBUTE
from facetflow.jobs import estimates
from facetflow.raster import bands, boxes, provenance
from facetflow.raster.arrays import FloatArray, JsonObject
from facetflow.raster.axes import CHANNEL_COLOUR
from facetflow.raster.grid import caveats
from facetflow.raster.grid.crs import crs_name
from facetflow.raster.grid.grid import Grid
from facetflow.raster.grid.spacing import Spacing
from facetflow.tiling.sampling import sample_plane

HOLE_SHARE = 0.002  # Zeros are suspected of marking holes only if there are more than this.
SMALL_CHUNK, LARGE_CHUNK, WIDE_STRIP = 64 * 64, 8192 * 8192, 16_384


@dataclass(frozen=True)
class Step:
    size: float  # The mean, if the planes are unevenly spaced.
    unit: str


@dataclass(frozen=True)
class Description:
    """The facts that `info` prints. The fields' names are the keys of its JSON."""

    variable: str
    variables: list[str] | None
    shape: dict[str, int]
    channels: list[str] | None
    chunks: list[int]
    levels: int
    type: str
    nodata: list[float]
    units: str | None
    crs: str | None
    pixel_size: list[float] | None
    pixel_unit: str | None
    steps: dict[str, Step]  # Between planes, along the axes that have a unit.
    finished: bool | None  # This and the next are None unless the file is a result.
    recipe: list[JsonObject] | None
    warnings: list[str]
    labels: list[str]  # The label images of an OME-Zarr.
    fields: list[str]  # Those of a plate. The rest then describes the first.
    found: list[str]  # By steps such as `destripe`.
    is_running: bool = False  # Whether a job is writing it.

    def as_json(self) -> str:
        left_out = ["finished", "recipe"] if self.finished is None else []
        optional = "steps", "labels", "fields", "found", "is_running"
        left_out += [name for name in optional if not getattr(self, name)]
        return strict_json.dumps(
            {k: v for k, v in asdict(self).items() if k not in left_out}, indent=2
        )

    def __str__(self) -> str:
        pixel = " x ".join(f"{each:.6g}" for each in self.pixel_size or ())
        chunks = " x ".join(map(str, self.chunks))
        status = {True: "yes", False: "no; run the same command to finish it", None: None}
        running = self.is_running and "no; a job is writing it, which 'facetflow status' follows"
        rows = {
            "variable": self.variable,
            "variables": ", ".join(self.variables or ()),
            "shape": " x ".join(f"{size} ({dim})" for dim, size in self.shape.items()),
            "channels": ", ".join(map(str, self.channels or ())),
            "labels": ", ".join(self.labels),
            "chunks": chunks if max(self.chunks) > 1 else "none; any pixel can be read by itself",
            "levels": self.levels,
            "type": self.type,
            "nodata": ", ".join(map(str, self.nodata)) or "none but NaN",
            "units": self.units,
            "crs": self.crs,
            "pixel size": pixel and f"{pixel} {self.pixel_unit or ''}",
            "steps": ", ".join(f"{s.size:.6g} {s.unit} ({dim})" for dim, s in self.steps.items()),
            "finished": running or status[self.finished],
        }
        steps = enumerate(map(json.dumps, self.recipe or ()))
        lines = [*rows.items(), *(("" if number else "recipe", step) for number, step in steps)]
        lines += [("found", each) for each in self.found]
        by_row = itertools.groupby(self.fields, key=lambda path: path.partition("/")[0])
        lines += [("" if k else "fields", ", ".join(row)) for k, (_, row) in enumerate(by_row)]
        lines += [("warning", each) for each in self.warnings]
        return "\n".join(printable(f"{name:10} {value}") for name, value in lines if value)


def any_image(location: Location, options: ReadOptions) -> Source:
    """Open the image asked for, or the first of several, whether it is finished or not."""
    return _first_image(location, options)[0]


def _first_image(location: Location, options: ReadOptions) -> tuple[Source, Plate | None]:
    """Return that image, with its plate if it stands for a whole one."""
    with warnings.catch_warnings(action="ignore", category=UnfinishedWarning):
        try:
            return find_source(location, options), None
        except WholePlateError as error:
            plate = error.plate_at(location)
            return any_image(plate.location / plate.fields[0], options), plate
        except AmbiguousError as error:
            return find_source(location, replace(options, variable=error.choices[0])), None


def describe(location: Location, options: ReadOptions) -> Description:
    advice: list[events.Advice] = []
    with events.redirect(events.Advice, advice.append):
        source, plate = _first_image(location, options)
    image, raster = source.template, source.description
    grid, (pixel_size, pixel_unit) = raster.grid, _pixel_size(raster.grid)
    said = [each.message for each in advice] + list(caveats.length_caveats(grid))
    names = next(
        (
            c
            for c in image.coords.values()
            if c.ndim == 1 and c.dtype.kind in "OUT" and c.name not in (bands.TAGS, CHANNEL_COLOUR)
        ),
        None,
    )
    finished = source.result_attrs.get(FINISHED_ATTRIBUTE)
    if plate:
        finished = plate.status and plate.status.finished
    plane = boxes.corner_of(boxes.middle_plane(boxes.whole(image.shape)))[:-2]
    patches = sample_plane(source.pixels, plane, source.inventory().occupancy)
    return Description(
        variable=source.name,
        variables=list(source.variables) if len(source.variables) > 1 else None,
        shape={str(dim): size for dim, size in image.sizes.items()},
        channels=None if names is None else names.values.tolist(),
        chunks=list(source.pixels.chunks),
        levels=source.levels,
        type=source.stored.dtype.name,
        nodata=list(dict.fromkeys((*source.packing.nodata, *source.packing.reserved))),
        units=raster.height_units,
        crs=crs_name(grid.crs) if grid.crs else None,
        pixel_size=pixel_size,
        pixel_unit=pixel_unit,
        steps={
            str(a.dim): Step(a.step, a.units) for a in raster.leading_axes if a.step and a.units
        },
        finished=None if finished is None else bool(int(finished)),
        recipe=None if finished is None else provenance.recorded_steps(source.result_attrs),
        warnings=[
            *dict.fromkeys(said),
            *_likely_holes(source, patches),
            *_slow_layouts(source),
            *_steps_between_files(source),
        ],
        labels=[name for each in source.files for name in labels.names_in(each)],
        fields=plate.fields if plate else [],
        found=estimates.in_words(source.result_attrs),
        is_running=finished is not None and not int(finished) and is_running(location),
    )


def _steps_between_files(source: Source) -> list[str]:
    if not source.parts:
        return []
    from facetflow.outofcore.deseam import advice_on_steps  # It imports numba.

    return advice_on_steps(source.pixels, source.parts)


def _pixel_size(grid: Grid) -> tuple[list[float] | None, str | None]:
    """Return the mean width and height of a pixel on the map, and their unit."""
    if not grid.has_coordinates or grid.latitude_and_longitude:
        return None, None
    x_per_row, x_per_column, y_per_row, y_per_column = Spacing.of(grid).steps
    sides = np.hypot(x_per_column, y_per_column), np.hypot(x_per_row, y_per_row)
    unit = "degree" if grid.is_geographic else grid.length_units
    return [float(np.mean(each)) for each in sides], unit


def _likely_holes(source: Source, patches: FloatArray) -> Iterator[str]:
    """Warn of an undeclared nodata value: an extreme that is far from the rest, or a common 0."""
    values, counts = np.unique(patches[np.isfinite(patches)].astype(float), return_counts=True)
    for end, inward in ((0, 1), (-1, -2)) if len(values) > 8 else ():
        rest = np.ptp(np.delete(values, end))
        is_far_out = abs(values[end] - values[inward]) > rest / 2
        is_common_zero = values[end] == 0 and counts[end] > 3 * counts[inward]
        if is_far_out or (is_common_zero and counts[end] > HOLE_SHARE * counts.sum()):
            stored = (values[end] - source.packing.offset) / source.packing.scale
            yield (
                f"{counts[end] / counts.sum():.1%} of a sample is exactly {stored:.9g}, which may "
                f"mark holes; if so, pass --nodata {stored:.9g}"
            )


def _slow_layouts(source: Source) -> Iterator[str]:
    shape, chunks = source.pixels.shape, source.pixels.chunks
    size, count = math.prod(chunks), math.prod(boxes.cell_counts(shape, chunks))
    if chunks[-1] > WIDE_STRIP and chunks[-2] < 64:
        yield "it is stored in long strips, so every tile decodes whole rows; tiles read faster"
    elif 1 < size < SMALL_CHUNK and count > 10_000:
        yield f"its {count:,} chunks are tiny; about 512 x 512 reads much faster"
    elif size > LARGE_CHUNK:
        yield "its chunks are so large that each worker needs much memory to decode one"
