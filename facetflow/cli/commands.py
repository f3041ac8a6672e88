"""What each command does. Imports are local, so that a refusal comes at once."""

from pathlib import Path
from typing import Any

from facetflow.operations.options import options_of


def operate(declaration: type[Any], source: str, target: str, **arguments: Any) -> None:
    """Run one operation as a job."""
    own = {"outputs", *(each.name for each in options_of(declaration))} & set(arguments)
    operation = declaration(**{name: arguments.pop(name) for name in own})

    from facetflow.jobs.runner import JobOptions, run

    run(operation, source, target, JobOptions(**arguments))
    print(f"Wrote {', '.join(operation.wanted)} to {target}")


def demo(folder: Path) -> None:
    """Clean a made-up lidar mosaic, and draw it before and after."""
    from facetflow.jobs.demo import demo

    print(*demo(folder), sep="\n")
