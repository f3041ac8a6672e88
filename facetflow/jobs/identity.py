"""A job's identity: a digest of all that its result depends on.

An unfinished result is resumed only by a job with the same digest, so every version must compute
the same one. No result mixes two revisions of an algorithm: a job that an earlier version began is
finished by the revisions that began it if they can still run, and otherwise starts afresh.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from facetflow import events
from facetflow.api import array_rasters
from facetflow.errors import InputError
from facetflow.io.formats.netcdf import DEFAULT_FLOAT_FILL
from facetflow.io.locations import Location
from facetflow.io.source import PIXEL_SIZE
from facetflow.io.store.result import job_digest
from facetflow.io.store.status import JOB_ATTRIBUTE, ResultStatus
from facetflow.io.stored_arrays import COMPLEX_PARTS
from facetflow.jobs.job import Job
from facetflow.jobs.pipelines import Pipeline
from facetflow.operations.catalogue.reconstruct import Reconstruct
from facetflow.operations.derivative_outputs import DERIVATIVES
from facetflow.raster import provenance, scans
from facetflow.raster.arrays import Attributes
from facetflow.raster.grid.caveats import has_row_scales
from facetflow.raster.grid.geodesy import axis_directions
from facetflow.raster.packing import FLOAT32_MAX, HUGE, UNLIMITED
from facetflow.raster.quantity import Quantity


@dataclass(frozen=True)
class JobIdentity:
    """What a result depends on besides its pipeline."""

    source: list[object]  # Which image of which file.
    source_files: str  # A digest of their sizes and times.
    region: list[tuple[int, int]]
    options: list[object]
    raster_files: list[str]  # Such a digest for each raster option that is a path.
    # For an array, its dimensions, type and hash, and its grid if it is resampled. For a file, how
    # it is read, if not plainly.
    raster_details: list[object]
    conventions: list[str]  # Those of the source that the result depends on, if any.

    @classmethod
    def of(cls, job: Job) -> "JobIdentity":
        """Identify a job, before any `reorder`. This reads the options that are arrays."""
        # A local source is known by its sizes and times, not by its path, so a job resumes under
        # another mount. A raster option's path, as typed, is part of its step's settings.
        url = job.location if job.location.scheme else None
        read, options = job.read_options, job.options
        details = list[object]()
        for number, opened in enumerate(job.raster_options):
            for name, raster in job.rasters(number).items():
                if opened[name].source:
                    axes = [axis for axis in raster.image_axes if axis is not None]
                    if axes != sorted(axes):
                        details.append(opened[name].matching)
                    if opened[name].fill_is_a_value:  # Stored digests depend on this wording.
                        details.append(f"the fill value of {name} counts")
                else:
                    content = array_rasters.content_digest(raster, job.executor)
                    details.append([opened[name].matching, raster.dtype.name, content])
                    if resampler := opened[name].resampler:
                        details.append(resampler.digest)
        return cls(
            source=[url, job.source.name, read.level, job.source.declared_nodata],
            source_files=job.inventory.digest,
            region=[(each.start, each.stop) for each in job.region],
            options=[options.zarr_format, options.dtype, read.axes, read.values],
            raster_files=[each.digest for each in job.raster_inventories],
            raster_details=details,
            conventions=_conventions(job),
        )

    def as_in_format_1(self, job: Job) -> "JobIdentity":
        """Return the identity with the digests that jobs of result format 1 made of listings."""
        rasters = [each.format_1_digest for each in job.raster_inventories]
        return replace(self, source_files=job.inventory.format_1_digest, raster_files=rasters)

    def digest(self, pipeline: Pipeline) -> str:
        work = [self.source_files, _describe(pipeline), self.region]
        further = *self.raster_files, *self.raster_details, *self.conventions
        return job_digest(self.source, work, self.options, *further)


def _conventions(job: Job) -> list[str]:
    """Name what changes the values beyond nodata, a scale and the size of the pixels.

    Jobs of result format 1 ignored these, so their tiles must not be mixed with right ones.
    """
    source, raster = job.source, job.source.description
    packing, grid = raster.packing, raster.grid
    huge = {abs(each) for each in source.declared_nodata if abs(each) >= HUGE}
    applies: dict[str, object] = {
        "valid range": packing.valid_range != UNLIMITED or packing.reserved,
        "rounded nodata": huge - {FLOAT32_MAX, DEFAULT_FLOAT_FILL},
        "complex nodata": job.read_options.values in COMPLEX_PARTS and source.declared_nodata,
        "masks of tiles": source.is_composite and source.pixels.shape[:-2] not in ((), (3,)),
        "angles": any(Quantity.of(each).period for each in job.inputs),
        "global grid": grid.columns_per_turn,
        **{name: True for name in source.corrections if name != PIXEL_SIZE},
    }
    operations = [step.operation for step in job.pipeline.steps]
    applies["angle coordinate"] = any(
        isinstance(each, Reconstruct)
        and not each.angles
        and scans.angles_in_degrees(image, image.dims[-1]) is not None
        for each, image in zip(operations, job.inputs, strict=True)
    )
    if any(each.name == "terrain" or DERIVATIVES.keys() & each.wanted for each in operations):
        is_turned = grid.crs and (axis_directions(grid.crs) != np.eye(2)).any()
        applies |= {
            "implied grid": source.grid_is_implied or grid.latitude_and_longitude,
            "projection": is_turned
            or has_row_scales(grid)
            or (grid.is_geographic and grid.degrees_per_unit != 1),
            "heights": raster.height_factor != 1 or raster.is_depth,
            PIXEL_SIZE: PIXEL_SIZE in source.corrections,
        }
    return [name for name, is_used in applies.items() if is_used]


def _describe(pipeline: Pipeline) -> list[object]:
    """Describe the steps by what differs from the defaults, so that new options change nothing."""
    described: list[object] = []
    for step in pipeline.steps:
        defaults, given = step.operation.defaults(), step.operation.settings()
        changed = {k: v for k, v in given.items() if k not in defaults or defaults[k] != v}
        if step.operation.revision > 1:
            changed["revision"] = step.operation.revision
        described.append([changed, step.upstream, step.input, step.written])
    return described


@dataclass(frozen=True)
class EarlierRun:
    """A run of the same job, perhaps by an earlier version of facetflow."""

    digest: str
    pipeline: Pipeline  # With the revisions that it began with.
    obstacle: str | None  # Why it cannot be continued, if it cannot.


def find_earlier_run(
    identity: JobIdentity, pipeline: Pipeline, attrs: Attributes
) -> EarlierRun | None:
    """Return the run that a result's attributes describe, if it is of this job."""
    if not (begun := with_recorded_revisions(pipeline, attrs)):
        return None
    stored = attrs.get(JOB_ATTRIBUTE)
    if stored == identity.digest(begun):
        return EarlierRun(stored, begun, retired_algorithm(begun))
    if stored == replace(identity, conventions=[]).digest(begun):
        return EarlierRun(stored, begun, "another reading of its source's metadata")
    if stored == replace(identity, raster_details=[], conventions=[]).digest(begun):
        return EarlierRun(stored, begun, "a raster that was not fully recorded")
    return None


def retired_algorithm(pipeline: Pipeline) -> str | None:
    """Name the first step that is at a revision which no longer runs."""
    operations = (step.operation for step in pipeline.steps)
    retired = [each.name for each in operations if each.revision < each.oldest_revision]
    return f"an earlier algorithm of {retired[0]}" if retired else None


def advise_of_restart(target: Location, attrs: Attributes, obstacle: str) -> None:
    """Say why an unfinished result is replaced. A finished one is, only if it proves damaged."""
    if (status := ResultStatus.from_attributes(attrs, target)) and not status.finished:
        events.emit(events.Advice(f"{target} was begun with {obstacle}, so it starts afresh"))


def find_earlier_solve(
    identity: JobIdentity, pipeline: Pipeline, has_scratch: Callable[[str], bool]
) -> EarlierRun | None:
    """Return a run of the oldest revisions that stopped in a solve, before it recorded any."""
    if all(step.operation.revision == step.operation.oldest_revision for step in pipeline.steps):
        return None
    steps = (
        replace(step, operation=step.operation.at_revision(step.operation.oldest_revision))
        for step in pipeline.steps
    )
    begun = replace(pipeline, steps=tuple(steps))
    digest = identity.digest(begun)
    return EarlierRun(digest, begun, None) if has_scratch(digest) else None


def with_recorded_revisions(pipeline: Pipeline, attrs: Attributes) -> Pipeline | None:
    """Return the pipeline as a result's attributes record it, or None if it has other steps."""
    count = len(pipeline.steps)
    records = provenance.recorded_steps(attrs)[-count:]
    if [each.get("op") for each in records] != [step.operation.name for step in pipeline.steps]:
        return None
    steps = []
    revisions = provenance.recorded_revisions(attrs)[-count:]
    for step, record, revision in zip(pipeline.steps, records, revisions, strict=True):
        operation = step.operation
        if revision > operation.revision:
            return None
        if revision < operation.oldest_revision:
            # A recipe's options may have changed with the algorithm.
            options = {name: value for name, value in record.items() if name not in ("op", "input")}
            try:
                operation = operation.from_settings(options)
            except InputError:
                return None
        steps.append(replace(step, operation=operation.at_revision(revision)))
    return replace(pipeline, steps=tuple(steps))
