"""A digest of a user's code and of all the values that it can reach, the same in every process.

It follows defaults, closures, global names and imports through the user's own modules. Installed
code is known by its module's file and its package's version. Comments and line numbers do not
count, and nor does what the code reads from files or from the environment.
"""

import contextlib
import copyreg
import dataclasses
import dis
import functools
import hashlib
import importlib.util
import logging
import re
import sys
import sysconfig
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType

import numpy as np

from facetflow.errors import InputError

PLAIN = (type(None), bool, int, float, complex, str, bytes, range, slice, type(...), np.dtype)
STEP_MEMBERS = ("function", "halo", "units")
# Members of a class that describe it, or that Python fills as it goes.
BOOKKEEPING = re.compile(r"_abc_impl|__(?!call|init|post_init|getitem|getattr)\w+__")


def code_digest(code: object) -> str:
    """Return the digest of a function, a class or any other object."""
    try:
        return _Walk().digest(code)[:16]
    except RecursionError:
        raise InputError(
            "the values that its code uses are nested too deeply to be told from others; have it "
            "use only what it needs"
        ) from None


class _Walk:
    def __init__(self) -> None:
        self._open: list[int] = []  # The objects that are being described, against cycles.
        self._known: dict[int, tuple[object, str]] = {}  # Each is kept, so that its id stays.

    def digest(self, value: object) -> str:
        if isinstance(value, PLAIN):
            return hashlib.sha256(f"{type(value).__name__} {value!r}".encode()).hexdigest()
        if id(value) in self._open:
            return f"cycle {len(self._open) - self._open.index(id(value))}"
        if id(value) not in self._known:
            self._open.append(id(value))
            parts = [type(value).__name__, *map(self.digest, self._parts(value))]
            self._open.pop()
            self._known[id(value)] = value, hashlib.sha256(repr(parts).encode()).hexdigest()
        return self._known[id(value)][1]

    def _parts(self, value: object) -> Iterable[object]:
        match value:
            case list() | tuple():
                return value
            case set() | frozenset():
                return sorted(_Walk().digest(each) for each in value)
            case dict():
                return list(value.items())
            case np.ndarray() if type(value) in (np.ndarray, np.memmap) and value.dtype != object:
                content = np.ascontiguousarray(value).reshape(-1).view(np.uint8)
                return value.dtype, value.shape, hashlib.sha256(content.data).digest()
            case CodeType():
                return value.co_code, value.co_consts, value.co_names, value.co_varnames
            case FunctionType():
                return list(_function_parts(value))
            case MethodType():
                return value.__func__, value.__self__
            case staticmethod() | classmethod():
                return [value.__func__]
            case property():
                return [value.fget]
            case functools.cached_property():
                return [value.func]
            case ModuleType():
                return _module_parts(value.__name__)
            case type():
                return _class_parts(value)
        return _object_parts(value)


def _function_parts(function: FunctionType) -> Iterator[object]:
    yield from (function.__code__, function.__defaults__, function.__kwdefaults__)
    captured = []
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # It has no value yet.
            captured.append(cell.cell_contents)
    yield captured
    if _is_installed(module := function.__globals__.get("__name__", "")):
        yield _module_parts(module)
        return
    codes = list(_nested_code(function.__code__))
    names = sorted({name for code in codes for name in code.co_names})
    steps = [step for code in codes for step in dis.get_instructions(code)]
    used = {step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
    reached = [function.__globals__[name] for name in sorted(used & function.__globals__.keys())]
    reached += _imported(steps, function)
    yield reached
    yield [each for m in (*captured, *reached) for each in _attributes_used(m, names, set())]


def _imported(steps: list[dis.Instruction], function: FunctionType) -> Iterator[object]:
    """Yield the modules that a function imports when it is called; installed ones by name."""
    plain = [step for step in steps if step.opname != "EXTENDED_ARG"]
    for level, names, step in zip(plain, plain[1:], plain[2:], strict=False):
        if step.opname != "IMPORT_NAME":
            continue
        if not level.argval and _is_installed(step.argval.partition(".")[0]):
            yield _module_parts(step.argval)
            continue
        with contextlib.suppress(ImportError):  # It may only try.
            yield __import__(step.argval, function.__globals__, None, names.argval, level.argval)


def _nested_code(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested_code(constant)


def _attributes_used(value: object, names: list[str], seen: set[str]) -> Iterator[object]:
    """Yield what some code may take from one of the user's modules, as in `settings.SIZE`."""
    if isinstance(value, ModuleType) and not (
        _is_installed(value.__name__) or value.__name__ in seen
    ):
        for name in filter(vars(value).__contains__, names):
            yield vars(value)[name]
            yield from _attributes_used(vars(value)[name], names, seen | {value.__name__})


def _class_parts(kind: type) -> list[object]:
    if _is_installed(kind.__module__):  # The class of a step holds the user's function.
        own = [getattr(kind, n) for n in STEP_MEMBERS if vars(kind).keys() >= set(STEP_MEMBERS)]
        return [kind.__qualname__, _module_parts(kind.__module__), own]
    members = {k: v for k, v in vars(kind).items() if not BOOKKEEPING.fullmatch(k)}
    if dataclasses.is_dataclass(kind):  # That method is generated, and its defaults are members.
        members.pop("__init__", None)
    return [kind.__bases__, members]


def _object_parts(value: object) -> list[object]:
    if isinstance(value, logging.Logger):
        return []
    inner = getattr(value, "py_func", None) or getattr(value, "__wrapped__", None)
    if inner and _is_installed(type(value).__module__):
        return [inner]  # As numba and `functools.cache` wrap a function.
    if isinstance(value, Mapping) and type(value).__module__ == "builtins":
        return [dict(value)]
    try:
        reducer = copyreg.dispatch_table.get(type(value))
        reduced = reducer(value) if reducer else value.__reduce_ex__(4)
    except Exception:  # Such as a lock or an open file. Only a file has a name.
        return [type(value), str(getattr(value, "name", ""))]
    if isinstance(reduced, str):
        return [reduced, getattr(value, "__module__", None)]
    return [list(each) if isinstance(each, Iterator) else each for each in reduced]


def _module_parts(name: str) -> list[object]:
    """Return a module's name, its package's version and its file's hash, loaded or not."""
    package, path = name.partition(".")[0], _file_of(name)
    if name == "__main__" or package in (*sys.stdlib_module_names, "facetflow") or not path:
        return [name]
    version = _version_of(package) if _is_installed(name) else None
    return [name, version, hashlib.sha256(path.read_bytes()).digest()]


def _version_of(package: str) -> str:
    return str(getattr(importlib.import_module(package), "__version__", ""))


def _file_of(name: str) -> Path | None:
    try:
        module = sys.modules.get(name)
        spec = None if module else importlib.util.find_spec(name)
    except (ImportError, ValueError):
        return None
    origin = getattr(module, "__file__", None) or (spec and spec.origin)
    return Path(origin) if origin and Path(origin).is_file() else None


def _is_installed(name: str) -> bool:
    if name.partition(".")[0] in (*sys.stdlib_module_names, "facetflow"):
        return True
    path = None if name == "__main__" else _file_of(name)
    in_library = path and path.is_relative_to(sysconfig.get_path("purelib"))
    return bool(path and (in_library or {"site-packages", "dist-packages"} & set(path.parts)))
