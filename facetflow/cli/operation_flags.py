"""An operation's options as flags: of its own command, and of those that take a pipeline."""

import argparse
import contextlib
from collections.abc import Callable, Sequence
from pathlib import Path

from facetflow.cli import commands
from facetflow.cli.arguments import (
    Parser,
    number,
    numbers,
)
from facetflow.errors import InputError
from facetflow.jobs.pipelines import Pipeline, names_operation, recipes
from facetflow.operations import OPERATIONS
from facetflow.operations.declaration import Operation
from facetflow.operations.options import (
    Choice,
    Flag,
    Kind,
    Name,
    Numbers,
    Option,
    Raster,
    Series,
    options_of,
)


def add_operation_flags(parser: Parser, operation: type[Operation]) -> None:
    for each in options_of(operation):
        _add_option(parser, each)
    if "ndim" not in operation.defaults():  # For the operation to refuse in its own words.
        parser.add_argument("--ndim", type=number, help=argparse.SUPPRESS)
    described = (
        f"{name}{' (default)' if output.default else ''}: {output.description}"
        for name, output in operation.all_variables().items()
    )
    parser.add_argument(
        "--outputs",
        type=lambda text: [name.strip() for name in text.split(",")],
        metavar="A,B",
        help=f"The variables to write. {'; '.join(described)}.",
    )


def _add_option(parser: Parser, option: Option) -> None:
    default = "" if option.default is None else f"; default {option.default}"
    flag = f"--{option.name.replace('_', '-')}"
    text = f"{option.help} ({option.kind}{default})".replace("%", "%%")
    if isinstance(option.kind, Flag):
        parser.add_argument(flag, help=text, action=argparse.BooleanOptionalAction)
    else:
        parser.add_argument(flag, help=text, type=_reader_for(option.kind))


def _reader_for(kind: Kind) -> Callable[[str], object]:
    """Return the function that turns an argument's text into a value for the option to check."""
    if isinstance(kind, Numbers):
        return numbers
    is_text = isinstance(kind, Choice | Name | Series) or (
        isinstance(kind, Raster) and not kind.or_number
    )
    return str if is_text else number


class _KeepFlag(argparse.Action):
    """Sets an operation's flag aside, until the operation is known that can read it."""

    def __call__(
        self,
        parser: argparse.ArgumentParser,
        namespace: argparse.Namespace,
        values: object,
        option_string: str | None = None,
    ) -> None:
        flag = option_string if self.nargs == 0 else f"{option_string}={values}"
        setattr(namespace, self.dest, [*getattr(namespace, self.dest, ()), flag])


def accept_operation_flags(parser: Parser) -> None:
    """Let a command that takes a pipeline take any operation's flags, unless they are its own."""
    parser.epilog = (
        "Where the pipeline is an operation's name, that operation's flags are accepted too; "
        "see 'facetflow OPERATION --help'."
    )
    takes_value = {"--outputs": True, "--ndim": True}
    for option in (each for operation in OPERATIONS.values() for each in options_of(operation)):
        name = option.name.replace("_", "-")
        if isinstance(option.kind, Flag):
            takes_value |= {f"--{name}": False, f"--no-{name}": False}
        else:
            takes_value[f"--{name}"] = True
    for flag, has_value in takes_value.items():
        with contextlib.suppress(argparse.ArgumentError):
            parser.add_argument(
                flag,
                action=_KeepFlag,
                nargs=None if has_value else 0,
                dest="operation_flags",
                help=argparse.SUPPRESS,
            )


def call_with_pipeline(
    command: Callable[..., None],
    pipeline: str,
    operation_flags: Sequence[str] = (),
    **arguments: object,
) -> None:
    """Call a command with its pipeline, which is one step if there are flags for an operation."""
    if not operation_flags:
        return command(pipeline, **arguments)
    if not names_operation(pipeline):
        Pipeline.of(pipeline)  # A misspelt name is the better thing to report.
        flag = operation_flags[0].partition("=")[0]
        of_recipe = pipeline in recipes() and not Path(pipeline).is_file()
        file = f"a copy of {recipes()[pipeline]}" if of_recipe else pipeline
        raise InputError(
            f"{flag} goes only with an operation's name; put it in its step in the pipeline "
            f"file, {file}"
        )
    parser = Parser(prog=f"facetflow {pipeline}")
    add_operation_flags(parser, OPERATIONS[pipeline])
    settings, unknown = parser.parse_known_args(operation_flags)
    if unknown:
        parser.error(f"{pipeline} has no option {unknown[0].partition('=')[0]}")
    return command(commands.only_step(OPERATIONS[pipeline], vars(settings)), **arguments)
