"""Pipelines: operations in order, from a TOML file, a recipe's name, or Python data.

A file is only ever parsed as data, and each step is checked against its operation's declaration.
"""

import codecs
import os
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from facetflow.errors import InputError, unknown
from facetflow.operations import OPERATIONS
from facetflow.operations.declaration import Operation

FORMAT = 1
MOST_BYTES = 2**20
SOURCE_OPTIONS = ("variable", "level", "nodata", "axes", "values")
# An installed wheel has the recipes inside the package, and a checkout beside it.
RECIPE_FOLDERS = [Path(__file__).parents[levels] / "pipelines" for levels in (1, 2)]


@dataclass(frozen=True)
class Step:
    operation: Operation  # It computes what is written, and what later steps read.
    origin: int | None  # The step whose variable this one reads, or None for the source.
    input: str
    written: tuple[str, ...]


@dataclass(frozen=True)
class Pipeline:
    """Steps whose outputs together make the result; a later variable replaces an earlier one."""

    steps: tuple[Step, ...]
    source: Mapping[str, Any] = field(default_factory=dict)  # Defaults for opening the source.
    description: str = ""

    @classmethod
    def of(cls, pipeline: Any) -> "Pipeline":
        """Accept a path, a recipe's or operation's name, a list of steps, or a parsed file."""
        if isinstance(pipeline, Pipeline):
            return pipeline
        if isinstance(pipeline, str) and pipeline in OPERATIONS and not Path(pipeline).is_file():
            return cls.of([pipeline])
        if isinstance(pipeline, str | os.PathLike):
            path = _find(os.fspath(pipeline))
            try:
                return cls.of(_parse(path))
            except InputError as error:
                raise InputError(f"{path.name}: {error}") from None
        document = pipeline if isinstance(pipeline, Mapping) else {"step": pipeline}
        if document.get("format", FORMAT) != FORMAT:
            raise InputError(
                f"format must be the number {FORMAT}; for a later one, upgrade facetflow"
            )
        _check_names("key", document, ("step", "source", "description", "format"))
        steps, source = document.get("step"), document.get("source", {})
        if not isinstance(steps, list | tuple) or not steps:
            raise InputError("a pipeline is a list of steps; begin each with [[step]] in a file")
        _check_names("source option", source, SOURCE_OPTIONS)
        return cls(_link(steps), source, str(document.get("description", "")))

    def identity(self) -> list[Any]:
        """Describe the steps by what differs from the defaults, so new options change nothing."""
        described = []
        for step in self.steps:
            usual, given = type(step.operation).defaults(), step.operation.settings()
            changed = {k: v for k, v in given.items() if k not in usual or usual[k] != v}
            if step.operation.revision > 1:
                changed["revision"] = step.operation.revision
            described.append([changed, step.origin, step.input, step.written])
        return described


def recipes() -> dict[str, Path]:
    """Return the pipeline files that come with facetflow, by name."""
    found = (sorted(folder.glob("*.toml")) for folder in RECIPE_FOLDERS)
    return {path.stem: path for path in next(filter(None, found), [])}


def _find(name: str) -> Path:
    path = Path(name).expanduser()
    if path.is_file():
        return path
    if name in recipes():
        return recipes()[name]
    if path.suffix or len(path.parts) > 1:
        raise InputError(f"the pipeline file {name} does not exist")
    raise unknown("recipe", name, recipes())


def _parse(path: Path) -> dict[str, Any]:
    if path.stat().st_size > MOST_BYTES:
        raise InputError("it is too large for a pipeline file; the order is PIPELINE SOURCE TARGET")
    content = path.read_bytes()
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    # Only comments and descriptions can hold other letters, so a wrong code page does no harm.
    text = content.decode("utf-16" if wide else "utf-8-sig", errors="replace")
    try:
        return tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"not valid TOML: {error}") from None


def _check_names(kind: str, table: Any, known: Sequence[str]) -> None:
    if not isinstance(table, Mapping):
        raise InputError(f"expected a table of {kind}s, not {table!r}")
    for name in table:
        if name not in known:
            raise unknown(kind, name, known)


def _link(tables: Sequence[Any]) -> tuple[Step, ...]:
    """Check each step, find what it reads, and settle which step writes each variable."""
    steps: list[Step] = []
    offered: dict[str, int | None] = {"image": None}
    for number, table in enumerate(tables):
        try:
            name, operation = _read_step(table, list(offered))
        except InputError as error:
            raise InputError(f"step {number + 1}: {error}") from None
        if (origin := offered[name]) is not None:
            maker = steps[origin].operation
            steps[origin] = replace(
                steps[origin], operation=replace(maker, outputs=[*maker.wanted, name])
            )
        if operation.whole_planes and any(step.operation.regrids for step in steps):
            raise InputError(f"step {number + 1} cannot follow a step that changes the grid")
        if operation.regrids:  # Earlier variables have another shape, and cannot share the result.
            if lost := sorted({each for step in steps for each in step.written} - {name, "image"}):
                raise InputError(f"step {number + 1} changes the grid; leave out {', '.join(lost)}")
            offered = {}
        for place, step in enumerate(steps):
            kept = (
                each
                for each in step.written
                if each not in operation.wanted and not operation.regrids
            )
            steps[place] = replace(step, written=tuple(kept))
        steps.append(Step(operation, origin, name, operation.wanted))
        offered |= {
            name: number for name, output in operation.variables.items() if not output.dtype
        }
    return tuple(steps)


def _read_step(table: Any, offered: Sequence[str]) -> tuple[str, Operation]:
    settings = {"op": table} if isinstance(table, str) else table
    if not isinstance(settings, Mapping) or "op" not in settings:
        raise InputError(f"name its operation with op, one of {', '.join(OPERATIONS)}")
    options = dict(settings)
    name, variable = options.pop("op"), options.pop("input", "image")
    if not isinstance(name, str) or name not in OPERATIONS:
        raise unknown("operation", name, OPERATIONS)
    if variable not in offered:
        raise unknown("input", variable, offered)
    return variable, OPERATIONS[name].from_settings(options)
