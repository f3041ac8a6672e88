"""The public operations, found in the catalogue, and their functions."""

import importlib
import pkgutil
from collections.abc import Callable
from typing import Any

from facetflow.operations import catalogue
from facetflow.operations.declaration import Operation, public


def _declared() -> dict[str, type[Operation]]:
    found = pkgutil.iter_modules(catalogue.__path__, f"{catalogue.__name__}.")
    members = (each for m in found for each in vars(importlib.import_module(m.name)).values())
    kinds = (each for each in members if isinstance(each, type) and issubclass(each, Operation))
    return dict(sorted({each.name: each for each in kinds if hasattr(each, "name")}.items()))


OPERATIONS = _declared()
FUNCTIONS: dict[str, Callable[..., Any]] = {
    name: public(operation) for name, operation in OPERATIONS.items()
}
