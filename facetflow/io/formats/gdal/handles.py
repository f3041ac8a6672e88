"""Keep a few local TIFFs open between reads, as each opening makes a table of all their tiles."""

import contextlib
import os
import threading
from collections.abc import Hashable, Iterator
from typing import TYPE_CHECKING

from facetflow.io.formats.gdal.access import SETTINGS, GdalFile, gdal_settings

if TYPE_CHECKING:
    from rasterio import DatasetReader

MANY_BLOCKS = 2**16  # From so many tiles or strips, the table costs more than the rest of opening.
MOST_IDLE = max(8, os.cpu_count() or 1)
_idle: list[tuple[Hashable, "DatasetReader"]] = []  # The one that was used last comes last.
_lock = threading.Lock()


@contextlib.contextmanager
def borrowed(file: GdalFile, level: int, **options: object) -> Iterator["DatasetReader"]:
    """Lend a handle to one thread. None outlives a failure or is used once its file has changed."""
    status = file.location.path.stat()
    key = os.getpid(), file, level, status.st_ino, status.st_size, status.st_ctime_ns
    with _lock:
        found = next((k for k, (each, _) in enumerate(_idle) if each == key), None)
        raster = None if found is None else _idle.pop(found)[1]
    lent = contextlib.nullcontext(raster) if raster else file.left_open(level, "", **options)
    with gdal_settings(SETTINGS), lent as raster:
        try:
            yield raster
        except BaseException:
            raster.close()
            raise
    with _lock:
        _idle.append((key, raster))
        if len(_idle) > MOST_IDLE:
            _idle.pop(0)[1].close()
