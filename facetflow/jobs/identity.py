"""A job's identity: a digest of all that its result depends on.

An unfinished result is resumed only by a job with the same digest, so every version must compute
the same one. No result mixes two revisions of an algorithm: a job that an earlier version began is
finished by the revisions that began it if they can still run, and otherwise starts afresh.
"""

from dataclasses import dataclass, replace

from facetflow.api import array_rasters
from facetflow.errors import InputError
from facetflow.io.store.result import job_digest
from facetflow.io.store.status import JOB_ATTRIBUTE
from facetflow.jobs.job import Job
from facetflow.jobs.pipelines import Pipeline
from facetflow.raster import provenance
from facetflow.raster.arrays import Attributes


@dataclass(frozen=True)
class JobIdentity:
    """What a result depends on besides its pipeline."""

    source: list[object]  # Which image of which file.
    source_files: str  # A digest of their sizes and times.
    region: list[tuple[int, int]]
    options: list[object]
    raster_files: list[str]  # Such a digest for each raster option that is a path.
    # For an array, its dimensions, type and hash. For a file, how it is read, if not plainly.
    raster_details: list[object]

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
        return cls(
            source=[url, job.source.name, read.level, job.source.packing.nodata],
            source_files=job.inventory.digest,
            region=[(each.start, each.stop) for each in job.region],
            options=[options.zarr_format, options.dtype, read.axes, read.values],
            raster_files=[each.digest for each in job.raster_inventories],
            raster_details=details,
        )

    def as_in_format_1(self, job: Job) -> "JobIdentity":
        """Return the identity with the digests that jobs of result format 1 made of listings."""
        rasters = [each.format_1_digest for each in job.raster_inventories]
        return replace(self, source_files=job.inventory.format_1_digest, raster_files=rasters)

    def digest(self, pipeline: Pipeline) -> str:
        work = [self.source_files, _describe(pipeline), self.region]
        return job_digest(self.source, work, self.options, *self.raster_files, *self.raster_details)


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
    """An unfinished run of the same job, perhaps by an earlier version of facetflow."""

    digest: str
    pipeline: Pipeline  # With the revisions that it began with.
    obstacle: str | None  # Why it cannot be continued, if it cannot.


def find_earlier_run(
    identity: JobIdentity, pipeline: Pipeline, attrs: Attributes
) -> EarlierRun | None:
    """Return the run that an unfinished result's attributes describe, if it is of this job."""
    if not (begun := _with_recorded_revisions(pipeline, attrs)):
        return None
    stored = attrs.get(JOB_ATTRIBUTE)
    if stored == identity.digest(begun):
        operations = (step.operation for step in begun.steps)
        retired = [each.name for each in operations if each.revision < each.oldest_revision]
        return EarlierRun(
            stored, begun, f"an earlier algorithm of {retired[0]}" if retired else None
        )
    if stored == replace(identity, raster_details=[]).digest(begun):
        return EarlierRun(stored, begun, "a raster that was not fully recorded")
    return None


def _with_recorded_revisions(pipeline: Pipeline, attrs: Attributes) -> Pipeline | None:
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
