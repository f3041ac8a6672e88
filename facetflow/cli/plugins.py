"""Load the operations that a command line asks for, before its parser is built."""

import argparse
import importlib
import importlib.util
import sys
from collections.abc import Sequence
from pathlib import Path
from types import ModuleType

from facetflow import accessor
from facetflow.cli.arguments import Parser
from facetflow.errors import InputError
from facetflow.operations import registry

HELP = "A Python file or module, whose steps and operations can then be named. It may be repeated."


def load_plugins(arguments: Sequence[str]) -> list[str]:
    """Import each `--plugin`, and each installed one that is named; return the other arguments."""
    parser = Parser(prog="facetflow", add_help=False)
    add_plugin_option(parser)
    given, others = parser.parse_known_args(arguments)
    for module in map(_imported, getattr(given, "plugin", ())):
        kinds = set(filter(None, map(registry.declaration_of, vars(module).values())))
        if not kinds:
            raise InputError(f"{module.__name__} defines no step and no Operation")
        for kind in kinds:
            registry.add(kind)
    if not (others and others[0] in registry.BUILT_IN):
        for name in set(registry.names()).intersection(others) - registry.BUILT_IN:
            registry.find(name)
    return others


def add_plugin_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--plugin", action="append", metavar="FILE", help=HELP)


def _imported(name: str) -> ModuleType:
    """Import a module, or a file that workers need not have."""
    path = Path(name).expanduser().resolve()
    if path.suffix == ".py" and not path.is_file():
        raise InputError(f"the plugin {name} does not exist")
    accessor.register()
    try:
        if not (spec := importlib.util.spec_from_file_location(f"_plugin_{path.stem}", path)):
            return importlib.import_module(name)
        sys.path.append(str(path.parent))  # For the modules beside it.
        sys.modules[spec.name] = module = importlib.util.module_from_spec(spec)
        exec(compile(path.read_bytes(), path, "exec"), vars(module))  # Bytecode may be stale.
        del sys.modules[spec.name]  # What cannot be imported is pickled by value.
    except Exception as error:  # It may fail in any way.
        raise InputError(f"the plugin {name} cannot be loaded: {error!r}") from error
    return module
