"""A job's identity: a digest of all that its result depends on.

An unfinished result is resumed only by a job with the same digest, so later versions must compute
the same one. No result mixes two revisions of an algorithm: a job that an earlier version began is
finished by the revisions that began it if they can still run, and otherwise starts afresh.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

from facetflow import events
from facetflow.errors import InputError
from facetflow.io.locations import Location
from facetflow.io.store.result import WriteRequest, job_digest
from facetflow.io.store.status import JOB_ATTRIBUTE, NO_JOB, ResultStatus
from facetflow.jobs.job import ResolvedJob
from facetflow.jobs.pipelines import Pipeline
from facetflow.jobs.spec import JobSpec
from facetflow.operations import array_rasters
from facetflow.raster import provenance
from facetflow.raster.arrays import Attributes


@dataclass(frozen=True)
class JobIdentity:
    """What a result depends on besides its steps."""

    source: list[object]  # Which image of which file.
    source_files: str  # A digest of their sizes and times.
    region: list[tuple[int, int]]
    options: list[object]
    raster_files: list[str]  # Such a digest for each raster option that is a path.
    # For an array, its dimensions, type and hash, and its grid if it is resampled. For a file, how
    # it is read, if not plainly.
    raster_details: list[object]
    further: list[object]  # Of each source, its labels and further files; of each step, its code.

    @classmethod
    def of(cls, job: ResolvedJob) -> "JobIdentity":
        """Identify a job. This reads the options that are arrays."""
        # A local source is known by its sizes and times, not by its path, so a job resumes under
        # another mount. A raster option's path, as typed, is part of its step's settings.
        spec, read, options = job.spec, job.spec.reading, job.spec.options
        url, own_axes = (
            spec.location.scheme and spec.location,
            map(job.own_order.index, job.image.dims),
        )
        places, details = list(own_axes), list[object]()
        for opened, rasters in zip(job.raster_options, job.rasters, strict=True):
            for name, raster in rasters.items():
                if opened[name].source:
                    axes = [places[axis] for axis in raster.image_axes if axis is not None]
                    if axes != sorted(axes):
                        details.append(opened[name].matching)
                    if opened[name].fill_is_a_value:  # Stored digests depend on this wording.
                        details.append(f"the fill value of {name} counts")
                else:
                    content = array_rasters.content_digest(raster, job.executor)
                    details.append([opened[name].matching, raster.dtype.name, content])
                    if resampler := opened[name].resampler:
                        details.append(resampler.digest)
        spans = dict(zip(job.image.dims, job.region, strict=True))
        return cls(
            source=[url or None, job.source.name, read.level, job.source.declared_nodata],
            source_files=job.inventories[0].digest,
            region=[(spans[dim].start, spans[dim].stop) for dim in job.own_order],
            options=[options.zarr_format, options.dtype, read.axes, read.values],
            raster_files=[each.digest for each in job.inventories[1:]],
            raster_details=details,
            further=[
                [each.fingerprint() for each in job.sources],
                [each.further_digest for each in job.inventories],
                [[step.code, step.renamed] for step in job.pipeline.steps],
                options.clip,
            ],
        )

    def digest(self, pipeline: Pipeline) -> str:
        work = [self.source_files, _describe(pipeline), self.region]
        further = *self.raster_files, *self.raster_details, *self.further
        return job_digest(self.source, work, self.options, *further)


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


def write_request(
    spec: JobSpec,
    target: Location,
    pipeline: Pipeline,
    digests: Callable[[Pipeline], Iterable[tuple[str, str | None]]],
    files_read: Sequence[Location],
    shows_changes: bool,
) -> tuple[WriteRequest, Pipeline]:
    """Return how a job or a plate asks for its target, and the pipeline with which it goes on.

    `digests` yields a pipeline's digest, and then those that earlier versions may have given it,
    each with the reason why that job cannot be continued, if there is one.
    """
    options, (digest, _), superseded = spec.options, next(iter(digests(pipeline))), NO_JOB
    attrs = spec.format.earlier_attributes(target, options.repair)
    if begun := _with_recorded_revisions(pipeline, attrs):
        stored = attrs.get(JOB_ATTRIBUTE)
        for earlier, obstacle in (each for each in digests(begun) if each[0] == stored):
            obstacle = obstacle or _retired_algorithm(begun)
            if not obstacle and not (options.overwrite and _describe(begun) != _describe(pipeline)):
                digest, pipeline = earlier, begun
            elif obstacle and not options.overwrite:
                superseded = earlier
                if (status := ResultStatus.from_attributes(attrs, target)) and not status.finished:
                    advice = f"{target} was begun with {obstacle}, so it starts afresh"
                    events.emit(events.Advice(advice))
            break
    # With overwrite, earlier work is kept only if the sources are known to be unchanged.
    may_resume = shows_changes or not options.overwrite
    command = job_digest(digest, options.tile, options.chunk) if may_resume else ""
    request = WriteRequest(
        digest, files_read, options.overwrite, superseded, command, options.repair
    )
    return request, pipeline


def _retired_algorithm(pipeline: Pipeline) -> str | None:
    """Name the first step that is at a revision which no longer runs."""
    operations = (step.operation for step in pipeline.steps)
    retired = [each.name for each in operations if each.revision < each.oldest_revision]
    return f"an earlier algorithm of {retired[0]}" if retired else None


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
            options = {k: v for k, v in record.items() if k not in ("op", "input", "rename")}
            try:
                operation = operation.from_settings(options)
            except InputError:
                return None
        steps.append(replace(step, operation=operation.at_revision(revision)))
    return replace(pipeline, steps=tuple(steps))
