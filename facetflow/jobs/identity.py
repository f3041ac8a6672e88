"""A job's identity: a digest of all that its result depends on.

An unfinished result is resumed only by a job with the same digest, so later versions must compute
the same one, or know it in `compat`.
"""

from collections.abc import Sequence

from facetflow.compat.revisions import Digests, earlier_run
from facetflow.io.array_rasters import content_digest
from facetflow.io.locations import Location
from facetflow.io.store.result import WriteRequest, job_digest
from facetflow.jobs.job import ResolvedJob
from facetflow.jobs.pipelines import Pipeline
from facetflow.jobs.spec import JobSpec


def inputs_digest(job: ResolvedJob) -> str:
    """Identify all of a job but its steps. This reads the options that are arrays.

    A local source is known by its sizes and times, not by its path, so a job resumes under another
    mount. A raster option's path, as typed, is part of its step's settings.
    """
    spec, options = job.spec, job.spec.options
    sources = [
        [each.name, each.declared_nodata, each.fingerprint(), files.digest, files.further_digest]
        for each, files in zip(job.sources, job.inventories, strict=True)
    ]
    rasters = [
        [each.matching, each.source is None and content_digest(aligned[name], job.executor)]
        + ([each.resampler.digest] if each.resampler and not each.source else [])
        for opened, aligned in zip(job.raster_options, job.rasters, strict=True)
        for name, each in opened.items()
    ]
    region = {str(d): (s.start, s.stop) for d, s in zip(job.image.dims, job.region, strict=True)}
    reading = spec.location.scheme and spec.location, spec.reading.level, spec.reading.values
    stored = options.zarr_format, options.dtype
    resolution = [spec.reading.resolution] if spec.reading.resolution else []
    outputs = {name: each.given for name, each in job.delivery.options.items()}
    for own in outputs.values():
        own.pop("clip", None)  # A job that stopped at a value goes on with it.
    if options.dtype and outputs.get("image") == {"dtype": options.dtype}:
        del outputs["image"]  # It is among `stored`.
    further: list[object] = [outputs] if any(outputs.values()) else []
    if spec.reading.variable not in (None, "image") and len(job.source.variables) > 1:
        further.append(spec.reading.variable)  # The images of a file may have one name.
    return job_digest(sources, rasters, region, reading, *stored, *resolution, *further)


def digest_of(inputs: object, pipeline: Pipeline) -> str:
    """Return the digest of a job, given that of its inputs."""
    return job_digest(inputs, [[*s.description, s.renamed, s.code] for s in pipeline.steps])


def write_request(
    spec: JobSpec,
    target: Location,
    pipeline: Pipeline,
    digests: Digests,
    files_read: Sequence[Location],
    shows_changes: bool,
    outputs: Sequence[str] = (),
) -> tuple[WriteRequest, Pipeline]:
    """Return how a job or a plate asks for its target, and the pipeline with which it goes on."""
    options = spec.options
    attrs = spec.format.earlier_attributes(target, options.repair)
    pipeline, digest, superseded = earlier_run(pipeline, digests, attrs, target, options.overwrite)
    # With overwrite, earlier work is kept only if the sources are known to be unchanged.
    may_resume = shows_changes or not options.overwrite
    command = job_digest(digest, options.tile, options.chunk) if may_resume else ""
    request = WriteRequest(
        digest, files_read, options.overwrite, superseded, command, options.repair, outputs
    )
    return request, pipeline
