"""What the commands' parsers share: their class, and the options of sources and jobs."""

import argparse
import inspect
import re
from collections.abc import Callable, Sequence
from typing import Any, NoReturn, TypeAlias

from facetflow.errors import InputError

Commands: TypeAlias = "argparse._SubParsersAction[Parser]"


class Parser(argparse.ArgumentParser):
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


def add_command(
    choices: Commands, name: str, command: Callable[..., None], documentation: str | None
) -> Parser:
    text = inspect.cleandoc(documentation or "").partition("\nExamples\n")[0]
    parser = choices.add_parser(
        name, help=text.partition("\n")[0].replace("%", "%%"), description=text
    )
    parser.set_defaults(command=command)
    return parser


def number(text: str) -> int | float | str:
    """Read a number; other text passes through, for the option's own check to refuse."""
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return text


def numbers(text: str) -> list[int | float | str]:
    return [number(each) for each in text.split(",")]


def count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a whole number from 1 up, not {text!r}")
    return int(text)


def _tile(text: str) -> int | tuple[int, ...]:
    return tuple(map(count, text.split(","))) if "," in text else count(text)


def add_source_options(parser: Parser, croppable: bool) -> None:
    source = parser.add_argument_group("source")
    source.add_argument("--variable", metavar="NAME", help="The array or series to read.")
    source.add_argument("--level", type=number, metavar="N", help="The pyramid level to read.")
    source.add_argument("--nodata", type=number, metavar="VALUE", help="A value that is missing.")
    source.add_argument("--axes", metavar="yxc", help="Names for the stored axes.")
    source.add_argument(
        "--values", metavar="KIND", help="amplitude, phase, real, imaginary or codes."
    )
    source.add_argument(
        "--resolution", type=number, metavar="SIZE", help="Of a mosaic: finest, coarsest or a size."
    )
    if croppable:
        source.add_argument(
            "--region", metavar="ROWS,COLUMNS", help="A crop, such as 0:500,200:900."
        )


def add_executor_options(group: argparse._ArgumentGroup, needs_cluster: bool = False) -> None:
    where = group.add_mutually_exclusive_group(required=needs_cluster)
    if not needs_cluster:
        where.add_argument(
            "--workers", type=count, metavar="N", help="Threads; default: all cores."
        )
    where.add_argument(
        "--scheduler", "--scheduler-file", metavar="ADDRESS", help="A Dask scheduler, or its file."
    )


def add_job_arguments(parser: Parser, writes: bool, needs_cluster: bool = False) -> None:
    parser.add_argument("source", help="an image's path or URL")
    if writes:
        parser.add_argument(
            "target",
            help="the result, a name that ends in .zarr, .ome.zarr, .tif or .ome.tif; {name} in it "
            "makes one of each file of the source, and {output} a TIFF of each variable",
        )
    else:
        parser.add_argument("target", nargs="?", help="the result, to count its format and disk")
        parser.add_argument("--json", action="store_true", help="Print the plan as JSON.")
    add_source_options(parser, croppable=True)
    job = parser.add_argument_group("job")
    job.add_argument("--memory", metavar="SIZE", help="The limit per process, such as 2GB.")
    job.add_argument(
        "--tile", type=_tile, metavar="N", help="The side of a tile, or its sizes: 8,512,512."
    )
    add_executor_options(job, needs_cluster)
    job.add_argument(
        "--chunk", type=count, metavar="N", help="Store each tile as a shard of N x N chunks."
    )
    job.add_argument("--overwrite", action="store_true", help="Replace an earlier result.")
    job.add_argument("--repair", action="store_true", help="Mend a damaged result of this job.")
    _add_target_options(parser.add_argument_group("target"))


def _add_target_options(target: argparse._ArgumentGroup) -> None:
    add = target.add_argument
    add("--bounds", metavar="W,S,E,N", help="A crop, in the image's own map coordinates.")
    add("--cutline", metavar="FILE", help="GeoJSON polygons to crop and clip the result to.")
    add("--dtype", metavar="TYPE", help="Of image, or the only output: 'source', or a type.")
    add("--clip", action="store_true", help="Clip what does not fit that type.")
    add("--target-scale", type=number, metavar="STEP", help="The value of one integer step.")
    add("--target-offset", type=number, metavar="VALUE", help="The value of the integer 0.")
    add("--target-range", type=numbers, metavar="LOW,HIGH", help="What an integer type spans.")
    add("--target-nodata", type=number, metavar="VALUE", help="The number for missing pixels.")
    add("--compression", metavar="NAME", help="none, lzw, deflate or zstd.")
    add("--predictor", action=argparse.BooleanOptionalAction, help="Compress differences.")
    add("--zarr-format", type=int, choices=(2, 3), help="Default 3; GDAL needs 2.")
