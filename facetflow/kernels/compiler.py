"""Compile kernels on first use, once per machine, safely beside other threads and processes.

numba's disk cache takes no lock on a function's index, misses edits to helpers in other files,
runs whatever a power cut has left of a file, and raises when it has nowhere to write. So each
specialisation gets an index of its own, whose name holds all that the machine code depends on; its
files have a checksum; and the cache is optional.
"""

import contextlib
import functools
import hashlib
import pickle
import re
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import numba
from llvmlite import binding
from numba.core import event
from numba.extending import overload

from facetflow import events
from facetflow.raster.arrays import FloatArray

Plane: TypeAlias = FloatArray  # A C-ordered array of floats, as kernels take it; most are 2-D.
Function = TypeVar("Function", bound=Callable[..., Any])

# Kernels allocate nothing, so they need no reference counting.
_OPTIONS = {"error_model": "numpy", "_nrt": False}
_lock = threading.Lock()
KERNELS = Path(__file__).parent
IMPORT = re.compile(r"^ *from facetflow\.kernels\.?([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


def inline(function: Function) -> Function:
    """Make a helper callable from kernels. It is inlined, and constant arguments stay constants."""
    return _register(function, forceinline=True)


def subroutine(function: Function) -> Function:
    """Like `inline`, for a long helper whose inlined copies would only slow the compiler."""
    return _register(function, forceinline=False)


def _register(function: Function, forceinline: bool) -> Function:
    @functools.wraps(function)
    def implement(*arguments: Any) -> Function:
        return function

    options = {**_OPTIONS, "forceinline": forceinline, "no_cfunc_wrapper": True}
    overload(function, jit_options=options, strict=False, prefer_literal=True)(implement)
    return function


class Kernel:
    """A decorator for a function that takes compile-time constants and returns a loop to compile.

    `kernel(3, 5)(a, b)` compiles the loop for the constants 3 and 5 if need be, and runs it on the
    arrays without the GIL. The first array is read-only, and its type sets the precision.
    """

    def __init__(self, make: Callable[..., Callable[..., None]]) -> None:
        self._make = make
        self._compiled: dict[tuple[Any, ...], Callable[..., None]] = {}

    def __call__(self, *constants: int) -> Callable[..., None]:
        return functools.partial(self._run, constants)

    def _run(self, constants: tuple[int, ...], source: Plane, *others: Any) -> None:
        source = source.view()
        source.flags.writeable = False  # Read-only and writable blocks then share one compilation.
        key = (*constants, source.dtype)
        if key not in self._compiled:
            with _lock:
                if key not in self._compiled:
                    signature = tuple(numba.typeof(each) for each in (source, *others))
                    self._compiled[key] = self._compile(constants, source.dtype.name, signature)
        self._compiled[key](source, *others)

    def _compile(self, constants: tuple[int, ...], dtype: str, signature: Any) -> Any:
        loop = self._make(*constants)
        digest = _build_digest(Path(loop.__code__.co_filename))
        loop.__qualname__ = "_".join(map(str, (loop.__name__, *constants, dtype, digest)))
        compile_ = functools.partial(numba.njit, signature, nogil=True, **_OPTIONS)
        with event.install_listener("numba:compile", _Announcer(loop, dtype)):
            try:
                with _checked_cache(loop):
                    return _load_from_cache(loop, signature) or compile_(cache=True)(loop)
            except (RuntimeError, OSError):  # No writable place for the cache, or a full disk.
                return compile_(cache=False)(loop)


@contextlib.contextmanager
def _checked_cache(loop: Callable[..., None]) -> Iterator[None]:
    """Delete a loop's cached files unless their checksums are recorded; record any new ones."""
    folder = Path(numba.njit(cache=True)(loop).stats.cache_path)
    pattern, record = f"*.{loop.__qualname__}-*.nb[ci]", folder / f"{loop.__qualname__}.checksums"

    def checksums() -> dict[Path, bytes]:
        return {f: hashlib.sha256(f.read_bytes()).digest() for f in folder.glob(pattern)}

    recorded = record.read_bytes() if record.exists() else b""
    for file, checksum in checksums().items():
        if checksum not in recorded:
            file.unlink(missing_ok=True)
    yield
    if new := b"".join(each for each in checksums().values() if each not in recorded):
        # It is only added to, as other processes and versions of Python share it.
        with contextlib.suppress(OSError), record.open("ab") as appended:
            appended.write(new)


def _load_from_cache(loop: Callable[..., None], signature: Any) -> Callable[..., None] | None:
    """Return the loop if it is in numba's cache, without setting up the compiler.

    numba's own way first imports all that it can compile, SciPy too, which takes longer than a
    small job. This way is not public, so whatever goes wrong leaves the loading to numba.
    """
    try:
        from numba.core.compiler_lock import global_compiler_lock

        dispatcher = numba.njit(nogil=True, cache=True, **_OPTIONS)(loop)
        cache, context = dispatcher._cache, dispatcher.targetctx
        with global_compiler_lock:
            stored = cache._cache_file.load(cache._index_key(signature, context.codegen()))
            # Machine code that calls numba's runtime cannot be linked until that is set up.
            if stored is None or b"NRT_" in pickle.dumps(stored[0]):
                return None
            dispatcher.add_overload(cache._impl.rebuild(context, stored))
        dispatcher.disable_compile()
    except Exception:
        return None
    return dispatcher


class _Announcer(event.Listener):
    """Tell the user when a kernel is not in the cache, since compiling takes a while."""

    _announced: set[str] = set()

    def __init__(self, loop: Callable[..., None], dtype: str) -> None:
        self._loop, self._dtype = loop, dtype

    def on_start(self, started: event.Event) -> None:
        if started.data["dispatcher"].py_func is self._loop:
            name = self._loop.__name__.replace("_", " ")
            kernel = f"the '{name}' kernel for {self._dtype}"
            which = f"another variant of {kernel}" if kernel in self._announced else kernel
            self._announced.add(kernel)
            events.emit(events.Notice(f"Compiling {which} (first use only)"))

    def on_end(self, ended: event.Event) -> None:
        pass


@functools.cache
def _build_digest(module: Path) -> str:
    """Digest all that decides a module's machine code: source, processor and settings."""
    sources, pending = set[Path](), {module, Path(__file__)}
    while pending:
        sources.add(source := pending.pop())
        pending |= _imported_kernels(source) - sources
    digest = hashlib.sha256()
    for path in sorted(filter(Path.is_file, sources)):
        digest.update(path.read_bytes())
    host = binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten()
    settings = [getattr(numba.config, name) for name in ("BOUNDSCHECK", "CPU_NAME", "CPU_FEATURES")]
    digest.update(repr((host, settings)).encode())
    return digest.hexdigest()[:12]


@functools.cache
def _imported_kernels(module: Path) -> set[Path]:
    """Return the files of this package from which a module imports anything."""
    found = set()
    for origin, names in IMPORT.findall(module.read_text("utf-8") if module.is_file() else ""):
        place = KERNELS.joinpath(*origin.split("."))
        found |= {place.with_suffix(".py"), place / "__init__.py"}
        found |= {place / f"{name}.py" for name in re.findall(r"\w+", names)}
    return set(filter(Path.is_file, found))
