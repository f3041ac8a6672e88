"""Pipelines: operations in order, from a TOML file, a recipe's name, or Python data.

A file is only ever parsed as data, and each step is checked against its operation's declaration.
"""

import os
import re
import tomllib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import NamedTuple, TypeAlias

from facetflow import text_files
from facetflow.errors import InputError, unknown_name
from facetflow.io.output_options import OutputOptions
from facetflow.operations import registry
from facetflow.operations.declaration import Operation
from facetflow.operations.options import Name

FORMAT = 1
MAX_BYTES = 2**20
SOURCE_OPTIONS = ("variable", "level", "nodata", "axes", "values", "resolution")
# An installed wheel has the recipes inside the package, and a checkout beside it.
RECIPE_FOLDERS = [Path(__file__).parents[levels] / "pipelines" for levels in (1, 2)]


class Variable(NamedTuple):
    step: int
    name: str  # That which its operation gives it.


@dataclass(frozen=True)
class Step:
    """One operation of a pipeline, with where its input comes from and what is kept of it."""

    operation: Operation  # Its outputs are what is written, and what later steps read.
    upstream: int | None  # The step whose variable this one reads, or None for the source.
    input: str  # The name of that variable.
    written: tuple[str, ...]  # Its variables that go into the result.
    renamed: Mapping[str, str] = field(default_factory=dict)  # Their names there, if other.
    code: str = ""  # A digest of the code of an operation that is not facetflow's own.

    @property
    def description(self) -> list[object]:
        """For a job's digest. It has only what differs from the defaults, as options get added."""
        defaults, given = self.operation.defaults(), self.operation.settings()
        changed = {k: v for k, v in given.items() if k not in defaults or defaults[k] != v}
        changed |= {"revision": self.operation.revision} if self.operation.revision > 1 else {}
        return [changed, self.upstream, self.input, self.written]


@dataclass(frozen=True)
class Pipeline:
    """Steps whose outputs together make the result; a later variable replaces an earlier one."""

    steps: tuple[Step, ...]
    source: Mapping[str, object] = field(default_factory=dict)  # Defaults for opening the source.
    description: str = ""  # For readers of the file; it has no effect on a job.
    outputs: Mapping[str, OutputOptions] = field(default_factory=dict)  # By the variable's name.

    @classmethod
    def of(cls, pipeline: "PipelineLike") -> "Pipeline":
        """Accept a path, a recipe's or operation's name, a list of steps, or a parsed file."""
        if isinstance(pipeline, Pipeline):
            return pipeline
        is_one_step = isinstance(pipeline, Operation) or callable(pipeline)
        if is_one_step or (isinstance(pipeline, str) and names_operation(pipeline)):
            return cls.of({"step": [pipeline]})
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
        _checked_table("key", document, ("step", "source", "output", "description", "format"))
        steps = document.get("step")
        if not isinstance(steps, list | tuple) or not steps:
            raise InputError("a pipeline is a list of steps; begin each with [[step]] in a file")
        source = _checked_table("source option", document.get("source", {}), SOURCE_OPTIONS)
        linked = cls(_link(steps), source, str(document.get("description", "")))
        tables = _checked_table("output", document.get("output", {}), list(linked.writers))
        return replace(linked, outputs={n: _output_options(n, each) for n, each in tables.items()})

    @property
    def writers(self) -> dict[str, Variable]:
        """The result's variables, each with the step's output that it is."""
        return {
            step.renamed.get(name, name): Variable(number, name)
            for number, step in enumerate(self.steps)
            for name in step.written
        }

    @property
    def files(self) -> list[str]:
        """What stands for `{output}` in the name of each variable's file."""
        return [self.outputs.get(name, OutputOptions()).file or name for name in self.writers]

    @property
    def whole_planes(self) -> bool:
        return any(step.operation.whole_planes for step in self.steps)


# An operation, its name, its function or its class; or a table with one of these as `op`.
StepLike: TypeAlias = str | Operation | Callable[..., object] | Mapping[str, object]
PipelineLike: TypeAlias = Pipeline | os.PathLike[str] | StepLike | Sequence[StepLike]


def recipes() -> dict[str, Path]:
    """Return the pipeline files that come with facetflow, by name."""
    found = (sorted(folder.glob("*.toml")) for folder in RECIPE_FOLDERS)
    return {path.stem: path for path in next(filter(None, found), [])}


def names_operation(pipeline: str) -> bool:
    """Return whether a pipeline's name stands for one operation. A file of that name wins."""
    is_other = Path(pipeline).is_file() or pipeline in recipes()
    return not is_other and registry.is_known(pipeline)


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


def _output_options(name: str, table: object) -> OutputOptions:
    try:
        return OutputOptions.checked(table)
    except InputError as error:
        raise InputError(f"output {name}: {error}") from None


def _link(tables: Sequence[object]) -> tuple[Step, ...]:
    """Check each step, find what it reads, and settle which step writes each variable."""
    steps: list[Step] = []
    available: dict[str, Variable | None] = {"image": None}  # The latest floats of each name.
    silent = set[int]()  # The steps that write nothing, until a later one reads from them.
    for number, table in enumerate(tables):
        try:
            step = _read_step(table, available)
        except InputError as error:
            raise InputError(f"step {number + 1}: {error}") from None
        if (upstream := step.upstream) is not None:  # That step must then compute it.
            before = steps[upstream].operation
            outputs = [*(() if upstream in silent else before.wanted), step.input]
            steps[upstream] = replace(steps[upstream], operation=replace(before, outputs=outputs))
            silent.discard(upstream)
        operation, written = step.operation, Pipeline(tuple(steps)).writers
        if operation.whole_planes and any(each.operation.changes_grid for each in steps):
            raise InputError(f"step {number + 1} cannot follow a step that changes the grid")
        replaced = set(Pipeline((step,)).writers)
        if operation.changes_grid:  # Earlier variables have another shape than the result.
            if lost := sorted(written.keys() - {step.input, "image"}):
                raise InputError(f"step {number + 1} changes the grid; leave out {', '.join(lost)}")
            available, replaced = {}, set(written)
        for n, each in enumerate(steps):
            kept = (name for name in each.written if each.renamed.get(name, name) not in replaced)
            steps[n] = replace(each, written=tuple(kept))
        steps.append(step)
        silent |= set() if step.written else {number}
        floats = [name for name, output in operation.all_variables().items() if not output.dtype]
        available |= {name: Variable(number, name) for name in floats}
        available |= {step.renamed[n]: Variable(number, n) for n in floats if n in step.renamed}
    if silent:
        raise InputError(f"step {min(silent) + 1} writes nothing, and no later step reads from it")
    return tuple(steps)


def _read_step(table: object, available: Mapping[str, Variable | None]) -> Step:
    options = dict(table) if isinstance(table, Mapping) else {"op": table}
    given, reads, renamed = (
        options.pop("op", None),
        options.pop("input", "image"),
        options.pop("rename", {}),
    )
    if is_silent := options.get("outputs") in ([], ()):
        del options["outputs"]
    others = {}  # An instance's fields that are no options.
    if isinstance(given, Operation):
        others = {each.name: getattr(given, each.name) for each in fields(given) if each.init}
        options = {name: others.pop(name) for name in (*given.defaults(), "outputs")} | options
        given = type(given)
    if not (
        kind := registry.find(given) if isinstance(given, str) else registry.declaration_of(given)
    ):
        if isinstance(given, type) and issubclass(given, Operation):
            given.from_settings(options)  # This says what it lacks.
        hint = "wrap a function of your own in facetflow.step, or " if callable(given) else ""
        raise InputError(f"{hint}name its operation with op, one of {', '.join(registry.names())}")
    if not isinstance(reads, str) or reads not in available:
        raise unknown_name("input", reads, available)
    operation = kind.from_settings(options, **others)
    written = () if is_silent else operation.wanted
    renamed = dict(_checked_table("output to rename", renamed, written))
    names = [Name().check(f"the new name of {n}", renamed.get(n, n)) for n in written]
    if len(set(names)) < len(names):
        raise InputError("two of its outputs would have the same name")
    upstream, name = available[reads] or (None, reads)
    return Step(operation, upstream, name, written, renamed, _code_of(kind, others))


def _code_of(kind: type[Operation], values: Mapping[str, object]) -> str:
    if kind.__module__.startswith("facetflow.operations.catalogue."):
        return ""
    from facetflow.operations.code_digest import code_digest

    return code_digest((kind, values))
