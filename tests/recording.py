"""Watch what a job does from outside: its tasks, the reads of its source, and its files."""

import contextlib
import re
import sys
from collections import defaultdict
from pathlib import Path

import dask.array as da
import numpy as np
import xarray as xr

from facetflow.outofcore.passes import SectionPass
from facetflow.tiling.executors import Threads

OBJECT = re.compile(r"/(c(/\d+)+|\d+([./]\d+)+)$")  # The end of a chunk's or a shard's path.
_watchers = []


class RecordingExecutor(Threads):
    """Threads, to pass as a job's `client`. `cells` has what each pass was asked to compute."""

    def __init__(self, workers=1):
        super().__init__(workers)
        self.cells = defaultdict(list)

    @property
    def tiles(self):
        return sorted(self.cells["computing tiles"])

    def map(self, task, items, *others):
        def noted(batches):
            for batch in batches:
                is_section = isinstance(task.__self__, SectionPass)
                for work in batch:
                    self.cells[task.__self__.name] += (
                        work.arguments[0] if is_section else [work.cell]
                    )
                yield batch

        is_computing = getattr(task, "__name__", "") == "_do"
        return super().map(task, noted(items) if is_computing else items, *others)


class RecordingArray:
    """An array that notes each box that is read. `lazy` gives it as a job's source."""

    def __init__(self, values):
        self.values, self.boxes = values, []
        self.shape, self.dtype, self.ndim = values.shape, values.dtype, values.ndim

    def __getitem__(self, box):
        if (part := self.values[box]).size:
            self.boxes.append(box)
        return part

    def lazy(self, chunks):
        data = da.from_array(self, chunks, name=False, meta=np.empty((0,) * self.ndim, self.dtype))
        return xr.DataArray(data, dims=("band", "y", "x")[-self.ndim :])

    @property
    def pixels_read(self):
        return sum(self.values[box].size for box in self.boxes)


def _audit(event, arguments):
    if _watchers and event in ("open", "os.rename"):
        path = arguments[event == "os.rename"]
        if isinstance(path, str | Path) and (event != "open" or arguments[1] in ("r", "rb")):
            for kind, notify in list(_watchers):
                if kind == event:
                    notify(Path(path))


sys.addaudithook(_audit)


@contextlib.contextmanager
def _watching(event, matches, before):
    paths = []

    def notify(path):
        if matches(path):
            before(path)
            paths.append(path)

    _watchers.append(watcher := (event, notify))
    try:
        yield paths
    finally:
        _watchers.remove(watcher)


def _is_object_in(folder):
    def matches(path):
        inside = path.is_relative_to(folder) and ".facetflow" not in path.relative_to(folder).parts
        return inside and OBJECT.search(path.as_posix())

    return matches


def objects_read(folder):
    """A context that lists the chunks and shards that are opened below a folder."""
    return _watching("open", _is_object_in(Path(folder).resolve()), lambda path: None)


def objects_written(folder, before=lambda path: None):
    """Likewise for those that are moved into place. `before` may raise an error, as a disk may."""
    return _watching("os.rename", _is_object_in(Path(folder).resolve()), before)


def files_written(folder, pattern, before=lambda path: None):
    """Likewise for any files whose paths end in a pattern."""
    return _watching("os.rename", lambda p: p.is_relative_to(folder) and p.match(pattern), before)
