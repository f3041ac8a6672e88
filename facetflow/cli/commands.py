"""What each command does. Imports are local, so that a refusal comes at once."""

import dataclasses
import json as json_module
from pathlib import Path
from typing import Any

from facetflow.jobs.pipelines import Pipeline
from facetflow.operations.declaration import Operation
from facetflow.operations.options import options_of


def operate(declaration: type[Operation], source: str, target: str, **arguments: Any) -> None:
    """Run one operation as a job."""
    own = {"outputs", *(each.name for each in options_of(declaration))} & set(arguments)
    settings = {name: arguments.pop(name) for name in own}
    declaration(**settings)  # Refuses bad options without speaking of steps.
    run([{"op": declaration.name, **settings}], source, target, **arguments)


def run(pipeline: Any, source: str, target: str, **options: Any) -> None:
    """Run a pipeline file or a recipe. After any failure, the same command resumes it."""
    steps = Pipeline.of(pipeline)

    from facetflow.jobs.job import JobOptions
    from facetflow.jobs.runner import execute

    location = execute(steps, source, target, JobOptions.of(options))
    print(f"Wrote {', '.join(name for step in steps.steps for name in step.written)} to {location}")


def plan(pipeline: str, source: str, json: bool = False, **options: Any) -> None:
    """Say what a pipeline will cost: tiles, memory, storage and time."""
    steps = Pipeline.of(pipeline)

    from facetflow.jobs.planning import plan

    found = plan(steps, source, **options)
    print(json_module.dumps(dataclasses.asdict(found), indent=2) if json else found)


def info(source: str, json: bool = False, **request: Any) -> None:
    """Describe a source or a result, and point out likely holes and slow layouts."""
    from facetflow.cli import info as inspection
    from facetflow.io.locations import Location
    from facetflow.io.source import Request

    facts = inspection.info(Location.of(source), Request(**request))
    print(json_module.dumps(facts, indent=2) if json else inspection.as_text(facts))


def preview(
    source: str, output: Path, target: str | None = None, region: str | None = None, **request: Any
) -> None:
    """Draw a source before and after a job, or the variables of a result."""
    from facetflow.cli.preview import preview
    from facetflow.io.locations import Location
    from facetflow.io.source import Request

    result = None if target is None else Location.of(target)
    preview(Location.of(source), result, Request(**request), region, output)
    print(f"Wrote {output}")


def contours(result: str, target: str, overwrite: bool = False) -> None:
    """Write the contours in a result of decompose as GeoJSON lines."""
    from facetflow.api import contours

    count = contours.contours(result, target, overwrite=overwrite)
    print(f"Wrote {count} lines to {target}")


def demo(folder: Path) -> None:
    """Clean a made-up lidar mosaic, and draw it before and after."""
    from facetflow.cli.demo import demo

    print(*demo(folder), sep="\n")
