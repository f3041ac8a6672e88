"""What each command does. Imports are local, so that an error in the arguments comes at once."""

import dataclasses
import json as json_module
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from facetflow.errors import InputError, JobError, printable
from facetflow.jobs.pipelines import Pipeline, PipelineLike
from facetflow.operations.declaration import Operation
from facetflow.terminal import outliving_the_terminal, say


def operate(declaration: type[Operation], source: str, target: str, **arguments: object) -> None:
    """Run one operation as a job."""
    own = {"outputs", "ndim", *declaration.defaults()} & set(arguments)
    settings = {name: arguments.pop(name) for name in own}
    run(only_step(declaration, settings), source, target, **arguments)


def only_step(declaration: type[Operation], settings: Mapping[str, object]) -> PipelineLike:
    """Return the pipeline of one operation."""
    declaration.from_settings(settings)  # Checked here, so that errors lack the prefix "step 1".
    return [{"op": declaration, **settings}]


def run(pipeline: PipelineLike, source: str, target: str, **options: object) -> None:
    """Run a pipeline file or a recipe. After any failure, the same command resumes it."""
    steps = Pipeline.of(pipeline)

    from facetflow.jobs.options import JobOptions
    from facetflow.jobs.runner import execute, findings
    from facetflow.jobs.spec import JobSpec

    spec = JobSpec.of(steps, source, target, JobOptions.of(options))
    with outliving_the_terminal():
        batch = execute(spec, report=True)
    if batch or not spec.target:
        return say(printable(f"Of the files, {batch and batch.summary}"), sys.stdout)
    for finding in findings(spec):
        say(f"Found {finding}", sys.stdout)
    files = ", ".join(map(str, spec.format.files_at(spec.target)))
    return say(printable(f"Wrote {', '.join(steps.writers)} to {files}"), sys.stdout)


def submit(pipeline: PipelineLike, source: str, target: str, **options: object) -> None:
    """Hand a job to a Dask cluster, and return. 'status' follows it, and 'cancel' stops it."""
    steps = Pipeline.of(pipeline)

    from facetflow.jobs.submission import submit

    found = submit(steps, source, target, None, **options)
    say(printable(f"Submitted the job for {found.target}"), sys.stdout)


def status(target: str, json: bool = False, watch: bool = False) -> None:
    """Say what the job that writes a target is doing, or how it ended."""
    from facetflow.cli.watch import show, watch_job
    from facetflow.jobs.status import status

    if watch:
        watch_job(target, json)
    else:
        print(show(status(target), json))


def cancel(target: str) -> None:
    """Stop the job that writes a target. The same command that began it resumes it."""
    from facetflow.jobs.status import cancel

    print(cancel(target))


def plan(
    pipeline: PipelineLike,
    source: str,
    json: bool = False,
    target: str | None = None,
    **options: object,
) -> None:
    """Say what a pipeline will cost: tiles, memory, storage and time."""
    steps = Pipeline.of(pipeline)

    from facetflow.jobs.planning import plan

    found = plan(steps, source, None, target=target, **options)
    print(json_module.dumps(dataclasses.asdict(found), indent=2) if json else found)


def info(source: str, json: bool = False, **options: object) -> None:
    """Describe a source or a result, and point out likely holes and slow layouts."""
    from facetflow.cli.info import describe
    from facetflow.io.locations import Location
    from facetflow.io.source import ReadOptions

    found = describe(Location.of(source), ReadOptions.of(options))
    print(found.as_json() if json else found)


def preview_pipeline(pipeline: PipelineLike, source: str, output: Path, **options: Any) -> None:  # noqa: ANN401
    """Try a pipeline on a few typical crops of a source, and draw them."""
    steps = Pipeline.of(pipeline)

    from facetflow.previews import png

    png.check_target(output)

    from facetflow.previews.preview import preview

    found = preview(steps, source, **options)
    found.save(output)
    print(found, printable(f"Wrote {output}"), sep="\n")


def preview(
    source: str,
    output: Path,
    target: str | None = None,
    region: str | None = None,
    **options: object,
) -> None:
    """Draw a source before and after a job, or the variables of a result."""
    from facetflow.cli.preview import preview
    from facetflow.io.locations import Location
    from facetflow.io.source import ReadOptions

    result = None if target is None else Location.of(target)
    preview(Location.of(source), result, ReadOptions.of(options), region, output)
    print(printable(f"Wrote {output}"))


def contours(result: str, target: str, overwrite: bool = False) -> None:
    """Write the edges that decompose traced as GeoJSON. For equal heights, use gdal_contour."""
    from facetflow.api.contours import contours

    print(printable(f"Wrote {contours(result, target, overwrite=overwrite)} lines to {target}"))


def regions(
    result: str, target: str, z_factor: float | None = None, overwrite: bool = False
) -> None:
    """Write the regions that segment found: their table as CSV, or their outlines as GeoJSON."""
    from facetflow.api.regions import regions

    count = regions(result, target, z_factor=z_factor, overwrite=overwrite)
    print(printable(f"Wrote {count} regions to {target}"))


def verify(result: str, workers: int | None = None, scheduler: str | None = None) -> None:
    """Check a finished result against its checksums, and name what is damaged."""
    from facetflow.jobs.verification import verify

    found = verify(result, workers=workers, scheduler=scheduler)
    for damage in found.damaged:
        print(printable(str(damage)))
    if not found.ok:
        raise (JobError if found.has_checksums else InputError)(found.verdict)
    print(printable(found.verdict))


def sample(kind: str, path: Path, size: int | None = None) -> None:
    """Write a made-up source with noise, to try facetflow on."""
    from facetflow.cli.samples import write_sample

    print(printable(f"Wrote {write_sample(kind, path, size)} to {path}"))


def demo(folder: Path) -> None:
    """Clean a made-up lidar mosaic, and draw it before and after."""
    from facetflow.cli.demo import demo

    print(*map(printable, demo(folder)), sep="\n")
