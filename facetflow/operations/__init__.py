"""The operations: how one is declared, the catalogue of them, and how one is bound to an image."""

import importlib
import pkgutil

from facetflow.operations import catalogue
from facetflow.operations.declaration import Operation


def _find_operations() -> dict[str, type[Operation]]:
    found = pkgutil.iter_modules(catalogue.__path__, f"{catalogue.__name__}.")
    members = (each for m in found for each in vars(importlib.import_module(m.name)).values())
    kinds = (each for each in members if isinstance(each, type) and issubclass(each, Operation))
    return dict(sorted({each.name: each for each in kinds if hasattr(each, "name")}.items()))


OPERATIONS = _find_operations()
