"""Build the command line from the operations' own declarations."""

import argparse
import functools
from collections.abc import Callable
from pathlib import Path

from facetflow.cli import commands
from facetflow.cli.arguments import (
    Commands,
    Parser,
    add_command,
    add_executor_options,
    add_job_arguments,
    add_source_options,
    count,
)
from facetflow.cli.operation_flags import (
    accept_operation_flags,
    add_operation_flags,
    call_with_pipeline,
)
from facetflow.cli.plugins import add_plugin_option
from facetflow.cli.preview_arguments import add_preview
from facetflow.errors import InputError
from facetflow.jobs.pipelines import recipes
from facetflow.operations import OPERATIONS, registry
from facetflow.operations.declaration import Operation
from facetflow.version import __version__


def build_parser(lists_plugins: bool = False) -> argparse.ArgumentParser:
    """Return the parser; its result holds `command`, and the arguments to call that with."""
    parser = Parser(
        prog="facetflow",
        description="Clean, differentiate, fill and decompose images too large for memory.",
    )
    parser.add_argument("--version", action="version", version=f"facetflow {__version__}")
    add_plugin_option(parser)
    choices = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    demo = add_command(choices, "demo", commands.demo, commands.demo.__doc__)
    demo.add_argument(
        "folder", nargs="?", type=Path, default=Path("facetflow-demo"), help="where to write"
    )
    _add_sample(choices)
    for name in sorted(registry.BUILT_IN):
        _add_operation(choices, name, OPERATIONS[name])
    jobs: list[Callable[..., None]] = [commands.run, commands.plan, commands.submit]
    for command in jobs:
        name = command.__name__
        with_flags = functools.partial(call_with_pipeline, command)
        job = add_command(choices, name, with_flags, command.__doc__)
        job.add_argument(
            "pipeline", help=f"a TOML file, an operation, or a recipe: {', '.join(recipes())}"
        )
        add_job_arguments(job, writes=name != "plan", needs_cluster=name == "submit")
        accept_operation_flags(job)
    _add_status_and_cancel(choices)
    info = add_command(choices, "info", commands.info, commands.info.__doc__)
    info.add_argument("source", help="an image's path or URL")
    info.add_argument("--json", action="store_true", help="Print the facts as JSON.")
    add_source_options(info, croppable=False)
    verify = add_command(choices, "verify", commands.verify, commands.verify.__doc__)
    verify.add_argument("result", help="a result's path or URL")
    add_executor_options(verify.add_argument_group("job"))
    add_preview(choices)
    contours = add_command(choices, "contours", commands.contours, commands.contours.__doc__)
    contours.add_argument("result", help="a result of decompose with the output contours")
    contours.add_argument("target", help="a name that ends in .geojson")
    contours.add_argument("--overwrite", action="store_true", help="Replace the file.")
    regions = add_command(choices, "regions", commands.regions, commands.regions.__doc__)
    regions.add_argument("result", help="a result of segment")
    regions.add_argument("target", help="a name that ends in .csv or .geojson")
    regions.add_argument("--z-factor", type=float, help="The map's units in a unit of height.")
    regions.add_argument("--overwrite", action="store_true", help="Replace the file.")
    for name in [each for each in OPERATIONS if each not in choices.choices]:
        _add_operation(choices, name, OPERATIONS[name])
    for plugin in registry.plugins() if lists_plugins else ():
        if plugin.name not in choices.choices:
            choices.add_parser(plugin.name, help=f"A plugin, {plugin.value}.".replace("%", "%%"))
    return parser


def _add_status_and_cancel(choices: Commands) -> None:
    status = add_command(choices, "status", commands.status, commands.status.__doc__)
    status.add_argument("--json", action="store_true", help="Print the status as JSON.")
    status.add_argument(
        "--watch", action="store_true", help="Follow the job; exit with 0 only if it finishes."
    )
    cancel = add_command(choices, "cancel", commands.cancel, commands.cancel.__doc__)
    for each in (status, cancel):
        each.add_argument("target", help="the path or URL of the job's result")


def _add_sample(choices: Commands) -> None:
    sample = add_command(choices, "sample", commands.sample, commands.sample.__doc__)
    sample.add_argument(
        "kind", choices=("tiles", "stack"), help="GeoTIFF tiles of heights, or a microscope stack"
    )
    sample.add_argument("path", type=Path, help="a new folder, or a new .ome.tif")
    sample.add_argument("--size", type=count, metavar="N", help="The image's side, in pixels.")


def _add_operation(choices: Commands, name: str, operation: type[Operation]) -> None:
    command = functools.partial(commands.operate, operation)
    parser = add_command(choices, name, command, operation.__doc__)
    add_operation_flags(parser, operation)
    try:
        add_job_arguments(parser, writes=True)
    except argparse.ArgumentError as error:
        raise InputError(f"an option of {name} has the name of a job's: {error}") from None
