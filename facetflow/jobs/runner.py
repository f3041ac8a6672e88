"""Run an operation from a source to a target."""

from dataclasses import dataclass
from pathlib import Path

from facetflow.io import reading, writing
from facetflow.io.zarr_writer import Layout
from facetflow.jobs.cluster import executor
from facetflow.jobs.progress import Progress
from facetflow.operations.datasets import evaluate
from facetflow.operations.declaration import Operation


@dataclass(frozen=True, kw_only=True)
class JobOptions:
    variable: str | None = None
    level: int = 0
    nodata: float | None = None
    tile: int | None = None
    workers: int | None = None
    scheduler: str | None = None
    overwrite: bool = False
    zarr_format: int = 3


def run(operation: Operation, source: str | Path, target: str | Path, options: JobOptions) -> None:
    """Read, compute and write, with a progress bar."""
    image = reading.open(source, options.variable, options.level, options.nodata, options.tile)
    with executor(options.workers, options.scheduler, Progress(image.size).update) as compute:
        result, layout = evaluate(operation, image), Layout(options.zarr_format)
        writing.write(result, target, layout, compute, overwrite=options.overwrite)
