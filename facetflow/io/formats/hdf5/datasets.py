"""One dataset as an array in which what was never written is masked.

HDF5 itself gives the fill value, mostly 0, for an unwritten chunk and for an absent source of a
virtual dataset, and does not say so.
"""

import contextlib
import functools
import importlib
import math
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

import h5py
import numpy as np

from facetflow.errors import InputError
from facetflow.io.locations import Location
from facetflow.raster import boxes
from facetflow.raster.arrays import BoolArray
from facetflow.raster.boxes import Box, Shape

Slab: TypeAlias = tuple[tuple[int, int, int, int], ...]  # By axis: start, stride, count and block.
DEEPEST = 8  # Virtual datasets within virtual datasets; more are taken for a circle.


@dataclass(frozen=True, eq=False)
class DatasetArray:
    path: str  # Of the file that holds it, which may be one that was linked to.
    name: str
    shape: Shape
    dtype: np.dtype
    chunks: Shape
    decoded: Shape  # What is read whole for any value in it: a chunk, if those are compressed.
    files: tuple[Location, ...]
    written: BoolArray | None = None  # By chunk, unless all are.
    mapped: tuple[Slab, ...] | None = None  # The parts of a virtual dataset that have a source.

    @classmethod
    def of(cls, dataset: h5py.Dataset, depth: int = 0) -> "DatasetArray":
        """Describe a dataset, or raise an error if a file or a codec that it needs is absent."""
        _check_filters(dataset)
        path, chunks = dataset.file.filename, dataset.chunks or (1,) * dataset.ndim
        files, written, mapped = [Location.of(path), *_raw_files(dataset)], None, None
        decoded = chunks if dataset.id.get_create_plist().get_nfilters() else (1,) * dataset.ndim
        if dataset.is_virtual:
            mappings = dataset.virtual_sources()
            for path_of_source, source in (_source(dataset, each, depth) for each in mappings):
                files += [Location.of(path_of_source), *source.files]
                decoded = boxes.padded(source.decoded[-dataset.ndim :], dataset.ndim, 1)
            mapped = tuple(s for each in mappings for s in _slabs(each.vspace, dataset.shape))
        elif dataset.chunks:
            written = _written_chunks(dataset)
        elif not dataset.id.get_storage_size():
            mapped = ()
        unique = tuple({each.url: each for each in files}.values())
        described = dataset.name, dataset.shape, dataset.dtype, chunks, decoded
        return cls(path, *described, unique, written, mapped)

    def holds(self, slab: Slab | None = None) -> bool:
        """Return whether all of a hyperslab was written, or by default all of the array."""
        slab = slab or tuple((0, 1, 1, size) for size in self.shape)
        wanted = _selected(slab, whole := boxes.whole(self.shape))
        if self.written is not None:
            cells = (
                np.unique(np.flatnonzero(w) // n) for w, n in zip(wanted, self.chunks, strict=True)
            )
            return bool(self.written[np.ix_(*cells)].all())
        shared = (map(np.logical_and, wanted, _selected(each, whole)) for each in self.mapped or ())
        count = sum(math.prod(map(np.count_nonzero, each)) for each in shared)
        return self.mapped is None or count >= _size(slab, whole)

    def __getitem__(self, box: Box) -> np.ndarray:
        _load_codecs()
        if gone := [each for each in self.files if not each.path.exists()]:
            raise InputError(f"{gone[0]} is gone; put it back")
        # Without a cache, only the wanted part of an uncompressed chunk is read.
        with h5py.File(self.path, "r", rdcc_nbytes=0) as file:
            values = file[self.name][box]
        present = self._present(box)
        return values if present is None or present.all() else np.ma.array(values, mask=~present)

    def _present(self, box: Box) -> BoolArray | None:
        if self.written is not None:
            cells = (np.arange(s.start, s.stop) // n for s, n in zip(box, self.chunks, strict=True))
            return self.written[np.ix_(*cells)]
        if self.mapped is None:
            return None
        present = np.zeros(boxes.shape_of(box), bool)
        for slab in self.mapped:
            present[np.ix_(*_selected(slab, box))] = True
        return present


@functools.cache
def _load_codecs() -> None:
    with contextlib.suppress(ImportError):
        importlib.import_module("hdf5plugin")


def _check_filters(dataset: h5py.Dataset) -> None:
    _load_codecs()
    settings = dataset.id.get_create_plist()
    for code, *_ in map(settings.get_filter, range(settings.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            raise InputError(
                f"{dataset.name} is compressed with the HDF5 filter {code}; install hdf5plugin"
            )


def _written_chunks(dataset: h5py.Dataset) -> BoolArray | None:
    counts, chunks = boxes.cell_counts(dataset.shape, dataset.chunks), dataset.chunks
    if dataset.id.get_num_chunks() >= math.prod(counts):
        return None
    written = np.zeros(counts, bool)

    def note(chunk: h5py.h5d.StoreInfo) -> None:
        written[tuple(at // size for at, size in zip(chunk.chunk_offset, chunks, strict=True))] = 1

    dataset.id.chunk_iter(note)
    return written


def _raw_files(dataset: h5py.Dataset) -> Iterator[Location]:
    """Yield the files outside HDF5 that hold a dataset's bytes. A short one would give zeros."""
    remaining = dataset.nbytes
    for name, offset, size in dataset.external or ():
        prefix = os.fsdecode(dataset.id.get_access_plist().get_efile_prefix())
        path, size = Path(prefix, name), min(size, remaining)
        if size and not (path.is_file() and path.stat().st_size >= offset + size):
            raise InputError(f"{dataset.name} is stored in {name}, which is absent or cut short")
        remaining -= size
        if size:
            yield Location.of(path)


def _source(
    virtual: h5py.Dataset, mapping: "h5py._hl.vds.VDSmap", depth: int
) -> tuple[Path, DatasetArray]:
    """Return one source of a virtual dataset, and its file; raise unless all of it is there."""
    own, named = Path(virtual.file.filename), Path(mapping.file_name)
    prefix = os.fsdecode(virtual.id.get_access_plist().get_virtual_prefix())
    name = Path(named.name) if named.is_absolute() else named
    # HDF5 looks in these places, in this order.
    places = [named] if named.is_absolute() else []
    places += [prefix / name] if prefix else []
    places += [own.parent / name, name]
    path = own if mapping.file_name == "." else next(filter(Path.is_file, places), None)
    needs = f"{virtual.name} of {own} needs {mapping.dset_name} of {mapping.file_name}"
    if path is None or depth > DEEPEST:
        raise InputError(f"{needs}, which is absent; put that file beside it")
    with h5py.File(path, "r") as file:
        if not isinstance(source := file.get(mapping.dset_name), h5py.Dataset):
            raise InputError(f"{needs}, which is absent from that file")
        array = DatasetArray.of(source, depth + 1)
    wanted, held = (
        sum(_size(slab, boxes.whole(shape)) for slab in _slabs(space, shape))
        for space, shape in ((mapping.vspace, virtual.shape), (mapping.src_space, array.shape))
    )
    if held < wanted or not all(map(array.holds, _slabs(mapping.src_space, array.shape))):
        raise InputError(f"{needs}, which was not written to its end")
    return path, array


def _slabs(space: h5py.h5s.SpaceID, shape: Shape) -> list[Slab]:
    """Return a selection in an array as regular hyperslabs. Unlimited ones end with the array."""
    if space.get_select_type() == h5py.h5s.SEL_NONE:
        return []
    if space.get_select_type() == h5py.h5s.SEL_ALL:
        return [tuple((0, 1, 1, size) for size in shape)]
    if space.is_regular_hyperslab():
        axes = zip(*space.get_regular_hyperslab(), shape, strict=True)
        return [
            tuple((at, step, min(count, n), min(block, n)) for at, step, count, block, n in axes)
        ]
    corners = space.get_select_hyper_blocklist().tolist()
    return [tuple((a, 1, 1, b - a + 1) for a, b in zip(*each, strict=True)) for each in corners]


def _selected(slab: Slab, box: Box) -> list[BoolArray]:
    """Return, along each axis of a box, which indices a hyperslab holds."""
    found = []
    for (start, stride, count, block), span in zip(slab, box, strict=True):
        offsets = np.arange(span.start, span.stop) - start
        number, within = np.divmod(offsets, max(stride, block, 1))
        found.append((offsets >= 0) & (number < count) & (within < block))
    return found


def _size(slab: Slab, box: Box) -> int:
    return math.prod(int(each.sum()) for each in _selected(slab, box))
