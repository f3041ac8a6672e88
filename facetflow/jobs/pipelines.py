"""Pipelines: operations in order, from a TOML file, a recipe's name, or Python data.

A file is only ever parsed as data, and each step is checked against its operation's declaration.
"""

import os
import re
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TypeAlias

from facetflow import text_files
from facetflow.errors import InputError, unknown_name
from facetflow.operations import OPERATIONS
from facetflow.operations.declaration import Operation

FORMAT = 1
MAX_BYTES = 2**20
SOURCE_OPTIONS = ("variable", "level", "nodata", "axes", "values")
# An installed wheel has the recipes inside the package, and a checkout beside it.
RECIPE_FOLDERS = [Path(__file__).parents[levels] / "pipelines" for levels in (1, 2)]


@dataclass(frozen=True)
class Step:
    """One operation of a pipeline, with where its input comes from and what is kept of it."""

    operation: Operation  # Its outputs are what is written, and what later steps read.
    upstream: int | None  # The step whose variable this one reads, or None for the source.
    input: str  # The name of that variable.
    written: tuple[str, ...]  # Its variables that go into the result.


@dataclass(frozen=True)
class Pipeline:
    """Steps whose outputs together make the result; a later variable replaces an earlier one."""

    steps: tuple[Step, ...]
    source: Mapping[str, object] = field(default_factory=dict)  # Defaults for opening the source.
    description: str = ""  # For readers of the file; it has no effect on a job.

    @classmethod
    def of(cls, pipeline: "PipelineLike") -> "Pipeline":
        """Accept a path, a recipe's or operation's name, a list of steps, or a parsed file."""
        if isinstance(pipeline, Pipeline):
            return pipeline
        if isinstance(pipeline, str) and names_operation(pipeline):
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
        _checked_table("key", document, ("step", "source", "description", "format"))
        steps = document.get("step")
        if not isinstance(steps, list | tuple) or not steps:
            raise InputError("a pipeline is a list of steps; begin each with [[step]] in a file")
        source = _checked_table("source option", document.get("source", {}), SOURCE_OPTIONS)
        return cls(_link(steps), source, str(document.get("description", "")))

    @property
    def writers(self) -> dict[str, int]:
        """The result's variables, each with the number of the step that computes it."""
        return {name: number for number, step in enumerate(self.steps) for name in step.written}


StepLike: TypeAlias = str | Mapping[str, object]  # An operation's name, or a table with `op`.
PipelineLike: TypeAlias = (
    Pipeline | str | os.PathLike[str] | Sequence[StepLike] | Mapping[str, object]
)


def recipes() -> dict[str, Path]:
    """Return the pipeline files that come with facetflow, by name."""
    found = (sorted(folder.glob("*.toml")) for folder in RECIPE_FOLDERS)
    return {path.stem: path for path in next(filter(None, found), [])}


def names_operation(pipeline: str) -> bool:
    """Return whether a pipeline's name stands for one operation. A file of that name wins."""
    return pipeline in OPERATIONS and not Path(pipeline).is_file()


def _find(name: str) -> Path:
    path = Path(name).expanduser()
    if path.is_file():
        return path
    if name in recipes():
        return recipes()[name]
    if path.suffix or len(path.parts) > 1:
        raise InputError(f"the pipeline file {name} does not exist")
    raise unknown_name("recipe", name, recipes())


def _parse(path: Path) -> dict[str, object]:
    if path.stat().st_size > MAX_BYTES:
        raise InputError("it is too large for a pipeline file; the order is PIPELINE SOURCE TARGET")
    text = text_files.read_text(path)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1] if place else text
        raise InputError(f"not valid TOML: {error}{_likely_cause(line)}") from None


def _likely_cause(line: str) -> str:
    """Return a hint at what an editor, or a habit, has put into a line that is no TOML."""
    if "\ufffd" in line:
        return "; save the file as UTF-8"
    if name := text_files.odd_character(line):
        return f"; replace the {name} with a plain one"
    if re.search(r"=\s*-?\d+,\d+\s*(#.*)?$", line):
        return "; write a decimal point, not a comma"
    if re.search(r'"[^"]*\\', line):
        return "; put a path with backslashes in single quotes"
    return ""


def _checked_table(kind: str, table: object, known: Sequence[str]) -> Mapping[str, object]:
    """Return `table`; raise if it is not a mapping, or has a key that is not in `known`."""
    if not isinstance(table, Mapping):
        raise InputError(f"expected a table of {kind}s, not {table!r}")
    for name in table:
        if name not in known:
            raise unknown_name(kind, name, known)
    return table


def _link(tables: Sequence[object]) -> tuple[Step, ...]:
    """Check each step, find what it reads, and settle which step writes each variable."""
    steps: list[Step] = []
    available: dict[str, int | None] = {"image": None}  # Float variables, with their latest step.
    for number, table in enumerate(tables):
        try:
            name, operation = _read_step(table, list(available))
        except InputError as error:
            raise InputError(f"step {number + 1}: {error}") from None
        if (upstream := available[name]) is not None:  # That step must then compute it.
            before = steps[upstream].operation
            with_input = replace(before, outputs=[*before.wanted, name])
            steps[upstream] = replace(steps[upstream], operation=with_input)
        if operation.whole_planes and any(step.operation.changes_grid for step in steps):
            raise InputError(f"step {number + 1} cannot follow a step that changes the grid")
        written = {each for step in steps for each in step.written}
        if operation.changes_grid:  # Earlier variables have another shape than the result.
            if lost := sorted(written - {name, "image"}):
                raise InputError(f"step {number + 1} changes the grid; leave out {', '.join(lost)}")
            available = {}
        replaced = written if operation.changes_grid else set(operation.wanted)
        steps = [
            replace(s, written=tuple(n for n in s.written if n not in replaced)) for s in steps
        ]
        steps.append(Step(operation, upstream, name, operation.wanted))
        available |= {
            n: number for n, output in operation.all_variables().items() if not output.dtype
        }
    return tuple(steps)


def _read_step(table: object, available: Sequence[str]) -> tuple[str, Operation]:
    """Return the name of a step's input, and its operation."""
    settings = {"op": table} if isinstance(table, str) else table
    if not isinstance(settings, Mapping) or "op" not in settings:
        raise InputError(f"name its operation with op, one of {', '.join(OPERATIONS)}")
    options = dict(settings)
    name, variable = options.pop("op"), options.pop("input", "image")
    if not isinstance(name, str) or name not in OPERATIONS:
        raise unknown_name("operation", name, OPERATIONS)
    if variable not in available:
        raise unknown_name("input", variable, available)
    return variable, OPERATIONS[name].from_settings(options)
