"""`preview`: try a pipeline on a few crops of a source, before a long job."""

import json
import os
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from facetflow import tables
from facetflow.api.summary import described_step, plane_names
from facetflow.errors import InputError
from facetflow.io.formats.ome_zarr.plates import Plate
from facetflow.io.locations import StorageOptions
from facetflow.jobs import geometry, regions
from facetflow.jobs.job import ResolvedJob, resolve
from facetflow.jobs.options import JobOptions
from facetflow.jobs.pipelines import Pipeline, PipelineLike
from facetflow.jobs.plates import PlateJob
from facetflow.jobs.spec import JobSpec, SourceLike
from facetflow.kernels.noise.report import NoiseReport, as_sentence
from facetflow.operations.options import Flag, Whole
from facetflow.previews import png, sheet
from facetflow.previews.choosing import WITH_VOIDS, Choice, choose_crops, fills_of, pixels_for
from facetflow.previews.computing import CropComputer
from facetflow.previews.crop import Crop
from facetflow.raster import boxes, provenance
from facetflow.raster.arrays import Arrays, FloatArray
from facetflow.raster.description import RasterDescription
from facetflow.raster.packing import SOURCE_DTYPE
from facetflow.raster.units import metres_in
from facetflow.tiling.executors import Threads

CROPS, SIZE = Whole(1, 16), Whole(8, 2048)
USUAL_SIZE = 256  # In pixels of the result.


@dataclass(frozen=True, eq=False, repr=False)
class Preview(tables.Report):
    """What a pipeline does to a few crops of a source, as `preview` returns it.

    A notebook shows it with its picture, `print` gives the text, and `save` writes the picture.

    Attributes
    ----------
    source : str
        The source's path or URL, without credentials.
    steps : list of str
        Each step, with the options that differ from its defaults.
    crops : list of Crop
        Each has its `region` in pixels of the source, as the option of that name takes it; its
        `kind`, such as "smooth"; the DataArrays `before`, `after` and `removed`, in the image's
        units; the Dataset `result`; and its `noise`, its `channel` and, in a plate, its `field`.
    notes : list of str
        In what the crops may differ from the job's result. If empty, they equal it bit for bit.
    relief : bool
        Whether the picture shows the image as shaded relief, and not in grey.

    Examples
    --------
    >>> np.save("rough.npy", np.random.default_rng(0).normal(size=(64, 64)))
    >>> tried = ff.preview("smooth", "rough.npy")
    >>> crop = tried.crops[0]
    >>> crop.region, crop.removed.shape
    ('y=0:64,x=0:64', (64, 64))
    >>> tried.save("rough.png")
    """

    source: str
    steps: list[str]
    crops: list[Crop]
    notes: list[str]
    relief: bool

    @property
    def noise(self) -> list[NoiseReport]:
        """The noise that `denoise` found in the crops' planes, as in `facetflow_noise`.

        Levels are standard deviations in the image's units, and include `strength`.
        """
        return [report for _, report in self._described_noise()]

    def _described_noise(self) -> list[tuple[str, NoiseReport]]:
        found = {}
        for crop in self.crops:
            for number, report in enumerate(crop.noise):
                step = f"denoise {number + 1}" if len(crop.noise) > 1 else None
                names = [name for name in (crop.field, step, crop.channel) if name]
                sentence = as_sentence(report)
                found[", ".join(names) + ", " + sentence if names else sentence] = report
        return list(found.items())

    def _findings(self) -> list[str]:
        return list(dict.fromkeys(each for crop in self.crops for each in crop.findings))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the picture: a row for each crop, and below them the noise that was found.

        Parameters
        ----------
        path : path
            A name that ends in `.png`. Only a picture that facetflow drew is replaced.
        """
        png.check_target(target := Path(path).expanduser())
        png.write(self._picture(), target)

    def _picture(self) -> bytes:
        title = f"{Path(self.source).name}: {', then '.join(self.steps)}"
        said = [*self._findings(), *self.notes]
        return png.encoded(
            sheet.draw(title, self.crops, self._described_noise(), said, self.relief)
        )

    def _table(self) -> tables.Table:
        crops = ["; ".join(filter(None, (f"{c.flags} ({c.title})", c.effect))) for c in self.crops]
        return tables.Table(
            [
                ("source", self.source),
                *tables.named_rows("steps", self.steps),
                *tables.named_rows("crops", crops),
                *tables.named_rows("noise", [text for text, _ in self._described_noise()]),
                *tables.named_rows("found", self._findings()),
                *tables.named_rows("note", self.notes),
            ]
        )

    def __repr__(self) -> str:
        return self._table().as_text()

    def _repr_html_(self) -> str:
        return tables.as_html("Preview", [self._table()], self._picture())


def preview(
    pipeline: PipelineLike,
    source: SourceLike,
    *,
    crops: int = 3,
    size: int | None = None,
    region: regions.Region | None = None,
    relief: bool | None = None,
    workers: int | None = None,
    variable: str | None = None,
    level: int | None = None,
    nodata: float | None = None,
    axes: str | None = None,
    values: str | None = None,
    resolution: str | float | None = None,
    storage_options: StorageOptions | None = None,
) -> Preview:
    """Run a pipeline on a few typical crops of a source, to try its settings. Nothing is written.

    The crops come from a bounded sample at fixed places. They hold data, range from smooth to
    rough, are spread over the planes of a stack and the fields of a plate, and hold voids if the
    pipeline fills. Each equals that part of the result of `run` bit for bit, with the job's own
    noise model. A step that solves the whole image is given only the crop with a margin, and
    `Preview.notes` says so.

    Parameters
    ----------
    pipeline : path, str or list
        A TOML file, the name of a recipe or an operation, or steps such as
        `[{"op": "denoise", "strength": 1.5}]`.
    source : path, URL or Zarr store
        The image, of any size, as for `open`; or a lazy DataArray.
    crops : int, default 3
        How many crops to try, from 1 to 16. A small image may give fewer.
    size : int, optional
        The side of a crop, from 8 to 2048 pixels of the source. By default it is what gives 256
        pixels of the result. `reconstruct` always takes whole sinograms.
    region : str, slices or dict, optional
        Where to look for crops, in pixels of the source, such as "0:5000,0:5000" or "c=1".
    relief : bool, optional
        Whether to draw the image as shaded relief. By default that is done if the pipeline has
        `terrain`, or the source is a map that seems to hold heights.
    workers : int, optional
        The number of threads; by default one for each core.
    variable, level, nodata, axes, values, resolution, storage_options
        As for `open`. `variable` may name one field of a plate.

    Returns
    -------
    Preview
        The crops before and after, the noise that was found, and a picture of them.

    Raises
    ------
    InputError
        If the pipeline does not suit the source, or the sample finds no data.

    Examples
    --------
    >>> ramp = np.add.outer(np.arange(300.0), np.arange(400.0))
    >>> noisy = ramp + np.random.default_rng(0).normal(0, 2, ramp.shape)
    >>> np.save("noisy.npy", noisy)
    >>> tried = ff.preview("denoise", "noisy.npy", size=100)
    >>> [crop.kind for crop in tried.crops]
    ['smooth', 'medium', 'rough']
    >>> round(tried.noise[0]["levels"][1])
    2
    >>> tried.save("denoise.png")
    """
    steps, count = _with_image(Pipeline.of(pipeline)), CROPS.check("crops", crops)
    side = _side(steps, size)
    relief = None if relief is None else Flag().check("relief", relief)
    reading = {"variable": variable, "level": level, "nodata": nodata, "axes": axes}
    reading |= {"values": values, "resolution": resolution}
    given = {"region": region, "storage_options": storage_options}
    spec = JobSpec.of(steps, source, None, JobOptions.of(reading | given | {"workers": workers}))
    location = spec.location
    found: list[Crop] = []
    notes: list[str] = []
    for field, job, own in _jobs(spec, count):
        if choices := choose_crops(job, pixels := pixels_for(job, own), own, side):
            computer = CropComputer(job, [each.box for each in choices], pixels)
            found += [replace(crop, field=field) for crop in _crops(job, computer, choices)]
            notes += computer.caveats()
    if not found:
        masked = any("where" in step.operation.raster_options() for step in steps.steps)
        raise InputError(
            f"a sample of {location} found no valid pixel{' inside the mask' if masked else ''}; "
            "if there are some, give a region that holds them"
        )
    if fills_of(job) and all(crop.kind != WITH_VOIDS for crop in found):
        notes.append("the sample found no void to fill; if there is one, give a region around it")
    records = provenance.recorded_steps(job.result.attrs)[-len(steps.steps) :]
    described = [described_step(record | {"outputs": None}) for record in records]
    relief = _holds_heights(job) if relief is None else relief
    return Preview(str(location), described, found, list(dict.fromkeys(notes)), relief)


def _with_image(pipeline: Pipeline) -> Pipeline:
    """Have the last step that can give `image` do so, if the result would lack it."""
    steps = list(pipeline.steps)
    able = [n for n, step in enumerate(steps) if "image" in step.operation.all_variables()]
    if able and "image" not in pipeline.writers:
        step = steps[able[-1]]
        operation = replace(step.operation, outputs=[*step.operation.wanted, "image"])
        written = tuple(dict.fromkeys((*step.written, "image")))
        renamed = {old: new for old, new in step.renamed.items() if old != "image"}
        steps[able[-1]] = replace(step, operation=operation, written=written, renamed=renamed)
    return replace(pipeline, steps=tuple(steps))


def _side(pipeline: Pipeline, size: int | None) -> int:
    """Return the side of a crop, in pixels of the source."""
    zoom = geometry.zoom(pipeline.steps)
    if size is None:
        return max(USUAL_SIZE // zoom, 1)
    if (side := SIZE.check("size", size)) * zoom > SIZE.high:
        raise InputError(f"size can be at most {SIZE.high // zoom}, as the grid gets finer")
    return side


def _jobs(spec: JobSpec, count: int) -> list[tuple[str | None, ResolvedJob, int]]:
    """Return the source's job, or those of a few fields of a plate, each with its crops."""
    executor = Threads(spec.options.workers)
    if not isinstance(source := spec.open(), Plate):
        return [(None, resolve(spec, source, executor), count)]
    fields, plate = source.fields, PlateJob(spec, source, executor)
    counts = Counter(fields[(2 * n + 1) * len(fields) // (2 * count)] for n in range(count))
    return [(path, plate.field(path), n) for path, n in counts.items()]


def _crops(job: ResolvedJob, computer: CropComputer, choices: list[Choice]) -> list[Crop]:
    def compute(number: int) -> tuple[int, tuple[FloatArray, Arrays]]:
        return number, computer.compute(choices[number].box)

    computed = dict(job.executor.map(compute, range(len(choices))))
    return [_labelled(job, computer, each, *computed[n]) for n, each in enumerate(choices)]


def _labelled(
    job: ResolvedJob, computer: CropComputer, choice: Choice, pixels: FloatArray, results: Arrays
) -> Crop:
    source = regions.cropped(job.image.to_dataset(name="image"), choice.box)["image"]
    before = source.copy(data=pixels).rename(job.image.name)
    result = regions.cropped(
        job.result,
        geometry.result_box(job.pipeline.steps, boxes.relative_to(choice.box, job.region)),
    ).copy(data=results)
    region = regions.as_text(choice.box, job.image.dims)
    result.attrs |= {**computer.function.attrs, provenance.REGION: region}
    if noise := computer.noise(boxes.corner_of(choice.box)[:-2]):
        result.attrs[provenance.NOISE] = json.dumps(noise[-1:])
    after, removed = result["image"] if _has_own_values(job.pipeline) else None, None
    if after is not None and not any(step.operation.changes_grid for step in job.pipeline.steps):
        with np.errstate(invalid="ignore", over="ignore"):
            difference = pixels - results["image"]
        if period := RasterDescription.of(job.image).quantity.period:
            difference -= period * np.round(difference / period)
        removed = before.copy(data=difference).rename("removed")
    channel = ", ".join(filter(None, (str(each.item()) for each in plane_names(before))))
    crop = Crop(region, choice.kind, before, after, result, removed, noise, channel=channel or None)
    return replace(crop, findings=computer.findings(choice.box))


def _has_own_values(pipeline: Pipeline) -> bool:
    """Return whether `image` is made of the source's own values, and of nothing derived."""
    number, name = pipeline.writers.get("image", (None, None))
    if name != "image":
        return False
    while number is not None:
        step = pipeline.steps[number]
        if step.input != "image":
            return False
        number = step.upstream
    return True


def _holds_heights(job: ResolvedJob) -> bool:
    """Guess: a map in a unit of length, or one band without a unit that is no photograph."""
    if any(step.operation.name == "terrain" for step in job.pipeline.steps):
        return True
    raster = RasterDescription.of(job.image)
    if job.pipeline.whole_planes or not raster.grid.has_coordinates:
        return False
    if units := raster.height_units:
        return bool(metres_in(units))
    is_unsigned = np.dtype(job.image.attrs.get(SOURCE_DTYPE, job.image.dtype)).kind == "u"
    is_one_band = boxes.size_of(boxes.whole(job.image.shape[:-2])) == 1
    return bool(raster.grid.mapping) and is_one_band and not is_unsigned
