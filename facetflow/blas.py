"""Hold BLAS to one thread while facetflow computes.

How BLAS rounds a product depends on its number of threads, and Dask gives its workers another
number than a laptop has. Tiles already keep the cores busy.
"""

import contextlib
import sys
import threading
from collections.abc import Iterator

from threadpoolctl import LibController, ThreadpoolController


class _Limit:
    """The setting is the whole process's, so only the last thread to leave restores it."""

    def __init__(self) -> None:
        self._lock, self._users, self._modules_seen = threading.Lock(), 0, 0
        self._libraries: list[LibController] = []
        self._earlier: dict[str, int] = {}  # The number of threads, by the library's path.

    def enter(self) -> None:
        with self._lock:
            if self._modules_seen != len(sys.modules):  # SciPy brings a BLAS of its own, late.
                self._modules_seen = len(sys.modules)
                self._libraries = ThreadpoolController().select(user_api="blas").lib_controllers
            for library in self._libraries:
                if (threads := library.num_threads or 1) > 1:
                    self._earlier.setdefault(library.filepath, threads)
                    _set_threads(library, 1)
            self._users += 1

    def leave(self) -> None:
        with self._lock:
            self._users -= 1
            for library in () if self._users else self._libraries:
                if threads := self._earlier.pop(library.filepath, None):
                    _set_threads(library, threads)


def _set_threads(library: LibController, count: int) -> None:
    """threadpoolctl reserves OpenBLAS's setting for one Python thread; here any may need it."""
    release = getattr(library, "clear_controlling_thread", lambda force: None)
    release(force=True)
    library.set_num_threads(count)
    release(force=True)


_limit = _Limit()


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """A context, or a decorator, that any number of threads may be in at once."""
    _limit.enter()
    try:
        yield
    finally:
        _limit.leave()
