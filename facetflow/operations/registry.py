"""The operations by name: the catalogue, installed plugins, and those that a user registers."""

import importlib
import pkgutil
import re
from typing import TYPE_CHECKING

from facetflow.errors import InputError, unknown_name
from facetflow.operations import catalogue
from facetflow.operations.declaration import Operation

if TYPE_CHECKING:
    from importlib.metadata import EntryPoint

PLUGIN_GROUP = "facetflow.operations"


def declaration_of(value: object) -> type[Operation] | None:
    """Return the class behind an operation's function or a step; or the class itself."""
    kind = getattr(value, "declaration", value)
    is_declared = isinstance(kind, type) and issubclass(kind, Operation) and hasattr(kind, "name")
    return kind if is_declared else None  # type: ignore[return-value]


def _catalogue() -> dict[str, type[Operation]]:
    found = pkgutil.iter_modules(catalogue.__path__, f"{catalogue.__name__}.")
    members = (each for m in found for each in vars(importlib.import_module(m.name)).values())
    return dict(sorted({k.name: k for k in filter(None, map(declaration_of, members))}.items()))


OPERATIONS = _catalogue()  # A plugin is added once it is asked for.
BUILT_IN = frozenset(OPERATIONS)


def check_name(name: object) -> str:
    if not (isinstance(name, str) and re.fullmatch(r"[^\W\d][\w-]*", name)):
        raise InputError(f"an operation's name must be a word, such as 'median', not {name!r}")
    return name


def add(kind: type[Operation], name: str | None = None) -> None:
    if (name := check_name(name or kind.name)) in BUILT_IN and OPERATIONS[name] is not kind:
        raise InputError(f"{name} is one of facetflow's own operations; choose another name")
    OPERATIONS[name] = kind


def plugins() -> list["EntryPoint"]:
    """Return the installed plugins, without importing any."""
    from importlib import metadata

    return [each for each in metadata.entry_points(group=PLUGIN_GROUP) if each.name not in BUILT_IN]


def names() -> list[str]:
    return list(dict.fromkeys([*OPERATIONS, *(each.name for each in plugins())]))


def is_known(name: str) -> bool:
    return name in OPERATIONS or name in names()


def find(name: object) -> type[Operation]:
    """Return the operation of a name. A plugin is imported only now."""
    if not (isinstance(name, str) and is_known(name)):
        unknown = unknown_name("operation", name, names())
        raise InputError(f"{unknown}; one of your own needs --plugin or facetflow.register")
    if name not in OPERATIONS:
        add(_load(name), name)
    return OPERATIONS[name]


def _load(name: str) -> type[Operation]:
    plugin, *others = {each.value: each for each in plugins() if each.name == name}.values()
    if others:
        raise InputError(
            f"two plugins are named {name}, {plugin.value} and {others[0].value}; uninstall one"
        )
    try:
        loaded = plugin.load()
    except Exception as error:  # It may fail in any way.
        raise InputError(
            f"the plugin {name} ({plugin.value}) cannot be loaded: {error!r}"
        ) from error
    if not (kind := declaration_of(loaded)):
        raise InputError(f"the plugin {name} ({plugin.value}) is neither a step nor an Operation")
    return kind
