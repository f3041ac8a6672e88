"""Act on a library once it is imported, without being the one that imports it."""

import functools
import importlib.util
import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import TypeAlias

Action: TypeAlias = Callable[[ModuleType], None]
Wrapper: TypeAlias = Callable[[Action, ModuleType], None]


def when_imported(name: str, action: Action) -> None:
    """Call `action` with a module: now if it is loaded, and otherwise as soon as it is."""
    if name in sys.modules:
        action(sys.modules[name])
        return

    def execute_then_act(execute: Action, module: ModuleType) -> None:
        execute(module)
        action(module)

    around_import(name, execute_then_act)


def around_import(name: str, wrapper: Wrapper) -> None:
    """Have `wrapper(execute, module)` run a module's code, if that is imported from now on."""
    sys.meta_path.insert(0, _Hook(name, wrapper))


class _Hook:
    def __init__(self, name: str, wrapper: Wrapper) -> None:
        self._name, self._wrapper, self._searching = name, wrapper, False

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        if name != self._name or self._searching:
            return None
        self._searching = True
        try:
            spec = importlib.util.find_spec(name)
        finally:
            self._searching = False
        if spec is not None and spec.loader is not None:
            wrapped = functools.partial(self._wrapper, spec.loader.exec_module)
            spec.loader.exec_module = wrapped  # type: ignore[method-assign]
        return spec
