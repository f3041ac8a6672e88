"""Build the command line from the operations' own declarations."""

import argparse
import contextlib
import difflib
import functools
import inspect
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn, TypeAlias

from facetflow.cli import commands
from facetflow.errors import InputError, redact, unknown_name
from facetflow.jobs.pipelines import Pipeline, names_operation, recipes
from facetflow.operations import OPERATIONS
from facetflow.operations.declaration import Operation
from facetflow.operations.options import (
    Choice,
    Flag,
    Kind,
    Numbers,
    Option,
    Raster,
    Series,
    options_of,
)
from facetflow.version import __version__

Commands: TypeAlias = "argparse._SubParsersAction[_Parser]"


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:  # noqa: ANN401
        # An abbreviation would stop working as soon as another option shared its start.
        super().__init__(**settings, allow_abbrev=False, argument_default=argparse.SUPPRESS)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # Lets -3.4e38 pass as a value.

    def parse_known_args(  # type: ignore[override]
        self, args: Sequence[str] | None = None, namespace: argparse.Namespace | None = None
    ) -> tuple[argparse.Namespace, list[str]]:
        """Also take an optional target that follows a flag, which older Pythons leave over."""
        parsed, left = super().parse_known_args(args, namespace)
        assert parsed is not None
        lacks_target = "source" in parsed and getattr(parsed, "target", None) is None
        takes_target = any(action.dest == "target" for action in self._actions)
        if takes_target and lacks_target and left and not left[0].startswith("-"):
            parsed.target = left.pop(0)
        return parsed, left

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see '{self.prog} --help'")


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


def build_parser() -> argparse.ArgumentParser:
    """Return the parser; its result holds `command`, and the arguments to call that with."""
    parser = _Parser(
        prog="facetflow",
        description="Clean, differentiate, fill and decompose images too large for memory.",
    )
    parser.add_argument("--version", action="version", version=f"facetflow {__version__}")
    choices = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    demo = _add_command(choices, "demo", commands.demo, commands.demo.__doc__)
    demo.add_argument(
        "folder", nargs="?", type=Path, default=Path("facetflow-demo"), help="where to write"
    )
    _add_sample(choices)
    for operation in OPERATIONS.values():
        _add_operation(choices, operation)
    jobs: dict[str, Callable[..., None]] = {"run": commands.run, "plan": commands.plan}
    for name, command in jobs.items():
        with_flags = functools.partial(_call_with_pipeline, command)
        job = _add_command(choices, name, with_flags, command.__doc__)
        job.add_argument(
            "pipeline", help=f"a TOML file, an operation, or a recipe: {', '.join(recipes())}"
        )
        _add_job_arguments(job, writes=name == "run")
        _accept_operation_flags(job)
    info = _add_command(choices, "info", commands.info, commands.info.__doc__)
    info.add_argument("source", help="an image's path or URL")
    info.add_argument("--json", action="store_true", help="Print the facts as JSON.")
    _add_source_options(info, croppable=False)
    verify = _add_command(choices, "verify", commands.verify, commands.verify.__doc__)
    verify.add_argument("result", help="a result's path or URL")
    _add_executor_options(verify.add_argument_group("job"))
    _add_preview(choices)
    contours = _add_command(choices, "contours", commands.contours, commands.contours.__doc__)
    contours.add_argument("result", help="a result of decompose with the output contours")
    contours.add_argument("target", help="a name that ends in .geojson")
    contours.add_argument("--overwrite", action="store_true", help="Replace the file.")
    return parser


def _add_command(
    choices: Commands, name: str, command: Callable[..., None], documentation: str | None
) -> _Parser:
    text = inspect.cleandoc(documentation or "").partition("\nExamples\n")[0]
    parser = choices.add_parser(name, help=text.partition("\n")[0], description=text)
    parser.set_defaults(command=command)
    return parser


def _add_sample(choices: Commands) -> None:
    sample = _add_command(choices, "sample", commands.sample, commands.sample.__doc__)
    sample.add_argument(
        "kind", choices=("tiles", "stack"), help="GeoTIFF tiles of heights, or a microscope stack"
    )
    sample.add_argument("path", type=Path, help="a new folder, or a new .ome.tif")
    sample.add_argument("--size", type=_count, metavar="N", help="The image's side, in pixels.")


def _add_operation(choices: Commands, operation: type[Operation]) -> None:
    command = functools.partial(commands.operate, operation)
    parser = _add_command(choices, operation.name, command, operation.__doc__)
    _add_operation_flags(parser, operation)
    _add_job_arguments(parser, writes=True)


def _add_operation_flags(parser: _Parser, operation: type[Operation]) -> None:
    for each in options_of(operation):
        _add_option(parser, each)
    if "ndim" not in operation.defaults():  # For the operation to refuse in its own words.
        parser.add_argument("--ndim", type=_number, help=argparse.SUPPRESS)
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


def _accept_operation_flags(parser: _Parser) -> None:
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


def _call_with_pipeline(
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
    parser = _Parser(prog=f"facetflow {pipeline}")
    _add_operation_flags(parser, OPERATIONS[pipeline])
    settings, unknown = parser.parse_known_args(operation_flags)
    if unknown:
        parser.error(f"{pipeline} has no option {unknown[0].partition('=')[0]}")
    return command(commands.only_step(OPERATIONS[pipeline], vars(settings)), **arguments)


def _add_preview(choices: Commands) -> None:
    parser = _add_command(choices, "preview", _preview, _preview.__doc__)
    parser.usage = "%(prog)s PIPELINE SOURCE [options]\n       %(prog)s SOURCE [TARGET] [options]"
    parser.add_argument(
        "source",
        metavar="PIPELINE|SOURCE",
        help=f"a .toml file, an operation, or a recipe ({', '.join(recipes())}); or else an image "
        "or a result",
    )
    parser.add_argument(
        "target",
        metavar="SOURCE|TARGET",
        nargs="?",
        default=None,
        help="the image to try the pipeline on; or else a result made from the first",
    )
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        default=Path("preview.png"),
        metavar="PNG",
        help="The picture to write; default preview.png.",
    )
    _add_source_options(parser, croppable=True)
    trial = parser.add_argument_group("with a pipeline, for which --region says where to look")
    trial.add_argument("--crops", type=_count, metavar="N", help="How many crops; default 3.")
    trial.add_argument("--size", type=_count, metavar="N", help="Their side; default 256 pixels.")
    trial.add_argument(
        "--relief",
        action=argparse.BooleanOptionalAction,
        help="Draw shaded relief in place of grey; by default, for heights.",
    )
    trial.add_argument("--workers", type=_count, metavar="N", help="Threads; default: all cores.")
    trial.add_argument("--pipeline", help="The pipeline, if a path has the same name.")
    _accept_operation_flags(parser)


def _preview(source: str, target: str | None, **arguments: Any) -> None:  # noqa: ANN401
    """Try a pipeline on a few crops of a source, or draw a source and its result.

    With a pipeline, it draws typical crops before and after, what was removed, and the noise that
    was found. Without one, it draws a whole plane of a source or a result, or of both.
    """
    if "pipeline" in arguments:
        if target is not None:
            raise InputError("with --pipeline, give only the source")
        return _call_with_pipeline(commands.preview_pipeline, source=source, **arguments)
    if _is_pipeline(source):
        if target is None:
            raise InputError(f"name the source to try it on: facetflow preview {source} SOURCE")
        return _call_with_pipeline(commands.preview_pipeline, source, source=target, **arguments)
    names = [*OPERATIONS, *recipes()]
    is_bare_name = target and source.isalpha() and not Path(source).exists()
    if is_bare_name and difflib.get_close_matches(source.lower(), names):
        raise unknown_name("pipeline", source, names)
    flags = [f"--{name}" for name in ("crops", "size", "relief", "workers") if name in arguments]
    if flags := flags + arguments.get("operation_flags", []):
        raise InputError(
            f"{flags[0].partition('=')[0]} needs a pipeline, and {redact(source)} is taken for an "
            "image; name a .toml file, a recipe or an operation first, or with --pipeline"
        )
    return commands.preview(source, target=target, **arguments)


def _is_pipeline(argument: str) -> bool:
    """Return whether the first argument of `preview` is a pipeline, and not an image."""
    if argument in OPERATIONS or argument in recipes():
        return not Path(argument).exists()
    is_local = "://" not in argument
    return is_local and argument.lower().endswith(".toml") and not Path(argument).is_dir()


def _add_option(parser: _Parser, option: Option) -> None:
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
        return lambda text: [_number(each) for each in text.split(",")]
    is_text = isinstance(kind, Choice | Series) or (isinstance(kind, Raster) and not kind.or_number)
    return str if is_text else _number


def _number(text: str) -> int | float | str:
    """Read a number; other text passes through, for the option's own check to refuse."""
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return text


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a whole number from 1 up, not {text!r}")
    return int(text)


def _tile(text: str) -> int | tuple[int, ...]:
    return tuple(map(_count, text.split(","))) if "," in text else _count(text)


def _add_source_options(parser: _Parser, croppable: bool) -> None:
    source = parser.add_argument_group("source")
    source.add_argument("--variable", metavar="NAME", help="The array or series to read.")
    source.add_argument("--level", type=_number, metavar="N", help="The pyramid level to read.")
    source.add_argument("--nodata", type=_number, metavar="VALUE", help="A value that is missing.")
    source.add_argument("--axes", metavar="yxc", help="Names for the stored axes.")
    source.add_argument(
        "--values", metavar="KIND", help="amplitude, phase, real, imaginary or codes."
    )
    if croppable:
        source.add_argument(
            "--region", metavar="ROWS,COLUMNS", help="A crop, such as 0:500,200:900."
        )


def _add_executor_options(group: argparse._ArgumentGroup) -> None:
    where = group.add_mutually_exclusive_group()
    where.add_argument("--workers", type=_count, metavar="N", help="Threads; default: all cores.")
    where.add_argument(
        "--scheduler", "--scheduler-file", metavar="ADDRESS", help="A Dask scheduler, or its file."
    )


def _add_job_arguments(parser: _Parser, writes: bool) -> None:
    parser.add_argument("source", help="an image's path or URL")
    if writes:
        parser.add_argument(
            "target", help="the result, a name that ends in .zarr, .ome.zarr, .tif or .ome.tif"
        )
    else:
        parser.add_argument("target", nargs="?", help="the result, to count its format and disk")
        parser.add_argument("--json", action="store_true", help="Print the plan as JSON.")
    _add_source_options(parser, croppable=True)
    job = parser.add_argument_group("job")
    job.add_argument("--memory", metavar="SIZE", help="The limit per process, such as 2GB.")
    job.add_argument(
        "--tile", type=_tile, metavar="N", help="The side of a tile, or its sizes: 8,512,512."
    )
    _add_executor_options(job)
    job.add_argument(
        "--chunk", type=_count, metavar="N", help="Store each tile as a shard of N x N chunks."
    )
    job.add_argument("--overwrite", action="store_true", help="Replace an earlier result.")
    job.add_argument("--repair", action="store_true", help="Mend a damaged result of this job.")
    job.add_argument("--dtype", metavar="TYPE", help="Round image to 'source' or an integer type.")
    job.add_argument("--clip", action="store_true", help="Clip what does not fit that type.")
    job.add_argument("--zarr-format", type=int, choices=(2, 3), help="Default 3; GDAL needs 2.")
