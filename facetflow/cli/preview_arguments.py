"""The arguments of `preview`, which takes a pipeline and a source, or a source and its result."""

import argparse
import difflib
from pathlib import Path
from typing import Any

from facetflow.cli import commands
from facetflow.cli.arguments import (
    Commands,
    add_command,
    add_source_options,
    count,
)
from facetflow.cli.operation_flags import (
    accept_operation_flags,
    call_with_pipeline,
)
from facetflow.errors import InputError, redact, unknown_name
from facetflow.jobs.pipelines import recipes
from facetflow.operations import OPERATIONS


def add_preview(choices: Commands) -> None:
    parser = add_command(choices, "preview", _preview, _preview.__doc__)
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
    add_source_options(parser, croppable=True)
    trial = parser.add_argument_group("with a pipeline, for which --region says where to look")
    trial.add_argument("--crops", type=count, metavar="N", help="How many crops; default 3.")
    trial.add_argument("--crop-size", type=count, metavar="N", help="Their side; default 256.")
    trial.add_argument(
        "--size", type=count, metavar="N", help="The same, unless the operation has this option."
    )
    trial.add_argument(
        "--relief",
        action=argparse.BooleanOptionalAction,
        help="Draw shaded relief in place of grey; by default, for heights.",
    )
    trial.add_argument("--workers", type=count, metavar="N", help="Threads; default: all cores.")
    trial.add_argument("--pipeline", help="The pipeline, if a path has the same name.")
    accept_operation_flags(parser)


def _preview(source: str, target: str | None, **arguments: Any) -> None:  # noqa: ANN401
    """Try a pipeline on a few crops of a source, or draw a source and its result.

    With a pipeline, it draws typical crops before and after, what was removed, and the noise that
    was found. Without one, it draws a whole plane of a source or a result, or of both.
    """
    if "pipeline" in arguments:
        if target is not None:
            raise InputError("with --pipeline, give only the source")
        return _try(arguments.pop("pipeline"), source, arguments)
    if _is_pipeline(source):
        if target is None:
            raise InputError(f"name the source to try it on: facetflow preview {source} SOURCE")
        return _try(source, target, arguments)
    names = [*OPERATIONS, *recipes()]
    is_bare_name = target and source.isalpha() and not Path(source).exists()
    if is_bare_name and difflib.get_close_matches(source.lower(), names):
        raise unknown_name("pipeline", source, names)
    for_trials = "crops", "crop_size", "size", "relief", "workers"
    flags = [f"--{name.replace('_', '-')}" for name in for_trials if name in arguments]
    if flags := flags + arguments.get("operation_flags", []):
        raise InputError(
            f"{flags[0].partition('=')[0]} needs a pipeline, and {redact(source)} is taken for an "
            "image; name a .toml file, a recipe or an operation first, or with --pipeline"
        )
    return commands.preview(source, target=target, **arguments)


def _try(pipeline: str, source: str, arguments: dict[str, Any]) -> None:
    if "size" in arguments and pipeline in OPERATIONS and "size" in OPERATIONS[pipeline].defaults():
        flags = arguments.get("operation_flags", [])
        arguments["operation_flags"] = [*flags, f"--size={arguments.pop('size')}"]
    if "crop_size" in arguments:
        arguments["size"] = arguments.pop("crop_size")
    call_with_pipeline(commands.preview_pipeline, pipeline, source=source, **arguments)


def _is_pipeline(argument: str) -> bool:
    """Return whether the first argument of `preview` is a pipeline, and not an image."""
    if argument in OPERATIONS or argument in recipes():
        return not Path(argument).exists()
    is_local = "://" not in argument
    return is_local and argument.lower().endswith(".toml") and not Path(argument).is_dir()
