"""Write a result as a tiled OME-TIFF, with an image and its pyramid for each variable."""

import contextlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from facetflow import events
from facetflow.errors import import_optional
from facetflow.io.datasets import warn_of_lost_fields
from facetflow.io.formats.ome_tiff import document, index, structure
from facetflow.io.formats.ome_tiff.series import Series
from facetflow.io.formats.single_file import EncodeImages, FileContents, SingleFileStore
from facetflow.io.formats.tiff_tags import Field, Tag, Tags
from facetflow.io.formats.tiled_tiff import encoding
from facetflow.io.formats.tiled_tiff.coding import Coding
from facetflow.io.formats.tiled_tiff.levels import DamagedTileError, EncodedLevel
from facetflow.io.locations import Location
from facetflow.io.output_options import OutputOptions
from facetflow.io.store.damage import Damage
from facetflow.io.store.objects import all_objects
from facetflow.io.store.result import WriteRequest
from facetflow.io.zarr_array import ZarrArray
from facetflow.raster import boxes
from facetflow.raster.arrays import Arrays, Attributes
from facetflow.raster.boxes import Box, Index, Shape
from facetflow.raster.downsampling.downsampler import Downsampler, level_shapes
from facetflow.raster.grid import exact
from facetflow.tiling.executors import Executor, Item


class OmeTiffStore(SingleFileStore):
    format_name = "an OME-TIFF"

    def __init__(self, target: Location, request: WriteRequest) -> None:
        import_optional("tifffile", "micro", f"writing {target}")
        super().__init__(target, request)

    @classmethod
    def attributes(cls, target: Location) -> Attributes:
        info = target.info()
        return document.result_attributes(document.read(target)) if info and info.is_file else {}

    @classmethod
    def find_damage(cls, target: Location, executor: Executor) -> list[Damage] | None:
        return index.find_damage(target, executor)

    def _lay_out(self, images: xr.Dataset) -> None:
        self._series = {str(name): Series.of(each) for name, each in images.items()}
        events.advise(dict.fromkeys(c for each in self._series.values() for c in each.caveats()))
        warn_of_lost_fields(next(iter(images.values())), "OME-TIFF")
        self._attrs = exact.recorded(images).attrs
        self._tags()  # This refuses what XML cannot hold.

    def _tags(self) -> Tags:
        attrs = self._finished_attributes(self._attrs)
        description = document.write(list(self._series.values()), attrs)
        texts = {Tag.DESCRIPTION: description, Tag.SOFTWARE: document.CREATOR}
        return {tag: Field.text(text) for tag, text in texts.items()}

    def _convert(self, arrays: Mapping[str, ZarrArray], encode: EncodeImages) -> FileContents:
        images = [_image(series, arrays[name]) for name, series in self._series.items()]
        pyramids, nodata = encode(images), [each.nodata for each in images]
        events.advise(
            f"OME-TIFF has no mark for missing integers, so viewers show those of {each.name} as "
            f"{number}; floats have NaN"
            for each, number in zip(pyramids, nodata, strict=True)
            if each.has_nodata_pixels
        )
        return FileContents(structure.content(pyramids, nodata, self._tags()), sidecars={})

    def recovered_tiles(self, arrays: Mapping[str, ZarrArray]) -> Iterator[tuple[Index, Arrays]]:
        listed = index.read(self.target) if self.damage else ()
        stored = {each.name: each.levels[0] for each in listed}
        pages = {name: _Pages.of(self._series[name], array) for name, array in arrays.items()}
        tiles = all_objects(next(iter(arrays.values()))) if stored.keys() >= pages.keys() else ()
        for tile in tiles:
            if not any(each.is_in(stored[name], tile.box) for name, each in pages.items()):
                continue
            with contextlib.suppress(DamagedTileError):
                yield (
                    tile.cell,
                    {n: each.read_back(stored[n], tile.box) for n, each in pages.items()},
                )


def _image(series: Series, staged: ZarrArray) -> encoding.Image:
    pages, raster = _Pages.of(series, staged), series.description
    nodata = () if series.nodata is None else (series.nodata, *raster.packing.nodata)
    halve = Downsampler(replace(raster.packing, nodata=nodata, unsigned=False), raster.quantity)
    chunks, shapes = pages.in_file(staged.object_shape, 1), level_shapes(pages.shape)
    name, coding = str(series.image.name), Coding.of(OutputOptions.of(series.image))
    return encoding.Image(name, pages, chunks, shapes, series.nodata, halve, coding=coding)


@dataclass(frozen=True)
class _Pages:
    """A staged array with the axes and the type that it has in the file."""

    staged: ZarrArray
    axes: tuple[int, ...]  # The staged axis for each. One beyond the last stands for one sample.
    dtype: np.dtype

    @classmethod
    def of(cls, series: Series, staged: ZarrArray) -> "_Pages":
        dims = [*series.image.dims, None]
        order = (*series.page_dims, series.sample_dim, series.dims["Y"], series.dims["X"])
        return cls(staged, tuple(map(dims.index, order)), series.dtype)

    def in_file(self, staged: tuple[Item, ...], sample: Item) -> tuple[Item, ...]:
        """Reorder a shape or a box. `sample` is for the axis of samples, if that is added."""
        return tuple((*staged, sample)[axis] for axis in self.axes)

    @property
    def shape(self) -> Shape:
        return self.in_file(self.staged.shape, 1)

    def __getitem__(self, box: Box) -> np.ndarray:
        back = np.argsort(self.axes)
        wanted = tuple(box[axis] for axis in back)[: len(self.staged.shape)]
        values = np.empty(boxes.shape_of(wanted), self.dtype)
        for part in boxes.split(wanted, self.staged.object_shape):  # One at a time is in memory.
            values[boxes.relative_to(part, wanted)] = self.staged[part]
        return values.reshape(np.take(boxes.shape_of(box), back)).transpose(self.axes)

    def occupied(self, is_empty: encoding.IsEmpty) -> Iterator[Box]:
        found = self.staged.occupied(lambda fill: is_empty(fill.astype(self.dtype)))
        return (self.in_file(box, slice(0, 1)) for box in found)

    def is_in(self, stored: EncodedLevel, tile: Box) -> bool:
        """Return whether the file holds more of a tile of the staged array than its empty tile."""
        under = boxes.cells_under(self.in_file(tile, slice(0, 1)), stored.level.tile)
        return not stored.is_shared[under].all()

    def read_back(self, stored: EncodedLevel, tile: Box) -> np.ndarray:
        """Return a tile of the staged array from the file."""
        values = stored[self.in_file(tile, slice(0, 1))].transpose(np.argsort(self.axes))
        return values.reshape(boxes.shape_of(tile)).astype(self.staged.dtype)
