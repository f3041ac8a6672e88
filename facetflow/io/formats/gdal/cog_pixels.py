"""The bands and the mask of a GeoTIFF, as images that workers read from the staged result."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from facetflow.io.formats.gdal.cog_checksums import BLOCK, MASK_BAND, block_crc
from facetflow.io.formats.gdal.geotiff import GeoTiffLayout
from facetflow.io.formats.tiled_tiff.encoding import Image, IsEmpty
from facetflow.io.formats.tiled_tiff.levels import Level
from facetflow.io.zarr_array import ZarrArray
from facetflow.raster import boxes
from facetflow.raster.boxes import Box, Shape
from facetflow.raster.downsampling.downsampler import Downsampler, level_shapes
from facetflow.raster.packing import Packing
from facetflow.raster.quantity import Quantity

LARGEST_TILE = 2**25  # In bytes. Bands that would make a larger one get tiles of their own.


class CogLevel(Level):
    """Each tile follows its length, and is followed by its last bytes again, as GDAL has it."""

    frame_bytes, predicts_floats = 4, True
    is_sparse = True  # A COG's tiles must lie in order, so none can be shared.

    @property
    def tile(self) -> Shape:
        return 1, self.shape[-3], BLOCK, BLOCK

    def encode(self, values: np.ndarray) -> bytes:
        content, frame = super().encode(values), self.frame_bytes
        return b"".join([len(content).to_bytes(frame, "little"), content, content[-frame:]])


@dataclass(frozen=True)
class _Variable:
    staged: ZarrArray
    bands: range  # Counted from 0.
    packing: Packing | None  # Set if the numbers are to be unpacked.
    x_comes_first: bool

    def read_into(self, out: np.ndarray, bands: range, plane: Box) -> None:
        """Fill those of some bands that are this variable's."""
        own = range(max(bands.start, self.bands.start), min(bands.stop, self.bands.stop))
        leading = self.staged.shape[:-2]
        # Planes that follow each other along the last leading axis are read together.
        for (run,) in boxes.split(self._planes(own), leading[-1:] or (1,)) if own else ():
            first = map(int, np.unravel_index(run.start, leading)) if leading else ()
            counts = boxes.padded((run.stop - run.start,), len(leading), 1)
            planes = tuple(slice(k, k + n) for k, n in zip(first, counts, strict=False))
            stored = self.staged[(*planes, *(plane[::-1] if self.x_comes_first else plane))]
            stored = stored.swapaxes(-1, -2) if self.x_comes_first else stored
            values = self.packing.unpack(stored) if self.packing else stored
            start = self.bands.start + run.start - bands.start
            out[start : start + run.stop - run.start] = values.reshape(-1, *out.shape[1:])

    def occupied(self, is_empty: IsEmpty) -> Iterator[tuple[list[int], Box]]:
        """Yield the bands, and the rows and columns, of each part that may hold data."""
        bands = np.reshape(self.bands, self.staged.shape[:-2])
        unpack = self.packing.unpack if self.packing else np.asarray
        for box in self.staged.occupied(lambda fill: is_empty(unpack(fill))):
            plane = box[:-3:-1] if self.x_comes_first else box[-2:]
            yield np.ravel(bands[box[:-2]]).tolist(), plane

    def _planes(self, bands: range) -> Box:
        return (slice(bands.start - self.bands.start, bands.stop - self.bands.start),)


@dataclass(frozen=True)
class _Bands:
    """All bands, as the samples of one page or as pages of one sample."""

    variables: Sequence[_Variable]
    shape: Shape
    dtype: np.dtype

    def __getitem__(self, box: Box) -> np.ndarray:
        bands = bands_in(box)
        values = np.empty((len(bands), *boxes.shape_of(box[-2:])), self.dtype)
        for each in self.variables:
            each.read_into(values, bands, box[-2:])
        return values.reshape(boxes.shape_of(box))

    def occupied(self, is_empty: IsEmpty) -> Iterator[Box]:
        for each in self.variables:
            for bands, plane in each.occupied(is_empty):
                yield from ((*boxes.at(divmod(band, self.shape[1])), *plane) for band in bands)


def bands_in(box: Box) -> range:
    return range(box[0].start + box[1].start, box[0].stop + box[1].stop - 1)


@dataclass(frozen=True)
class _Validity:
    """1 where no band is missing, and else 0. A GeoTIFF has one mask for all its bands."""

    bands: _Bands
    nodata: float | None
    shape: Shape
    dtype: np.dtype

    def __getitem__(self, box: Box) -> np.ndarray:
        valid, (pages, samples) = np.ones(boxes.shape_of(box), bool), self.bands.shape[:2]
        for page in range(pages):
            values = self.bands[(slice(page, page + 1), slice(0, samples), *box[-2:])]
            valid &= (values != self.nodata).all(axis=1, keepdims=True)
        return valid.view(self.dtype)

    def occupied(self, is_empty: IsEmpty) -> Iterator[Box]:
        found = self.bands.occupied(lambda fill: is_empty((fill != self.nodata).view(self.dtype)))
        return ((*boxes.at((0, 0)), *box[-2:]) for box in found)


@dataclass(frozen=True)
class CogImage(Image):
    dtype: np.dtype  # In the file. If the pixels have another, the file has 0 for their `nodata`.
    quantities: Sequence[Quantity]  # By band.
    first_band: int = 1
    float_nodata: float | None = None  # What the file has in place of NaN.

    @classmethod
    def of(cls, layout: GeoTiffLayout, staged: Mapping[str, ZarrArray]) -> "CogImage":
        variables, quantities = [], list[Quantity]()
        for name, description in layout.descriptions.items():
            bands = range(len(quantities), len(quantities) + layout.bands(name).size)
            packing = None if layout.keeps_numbers else description.packing
            variables.append(_Variable(staged[name], bands, packing, layout.grid.x_comes_first))
            quantities += [description.quantity] * len(bands)
        count, (*leading, rows, columns) = len(quantities), variables[0].staged.object_shape
        plane = (columns, rows) if layout.grid.x_comes_first else (rows, columns)
        if count * layout.dtype.itemsize * BLOCK**2 <= LARGEST_TILE:
            pages, chunks = (1, count), (1, len(variables) * math.prod(leading), *plane)
        else:
            pages, chunks = (count, 1), (math.prod(leading[-1:]), 1, *plane)
        shapes = level_shapes((*pages, *layout.shape), BLOCK)
        dtype, nodata = layout.type_with_missing
        pixels = _Bands(variables, shapes[0], dtype)
        downsample = Downsampler(Packing(() if nodata is None else (nodata,)), Quantity(), True)
        image = cls("bands", pixels, chunks, shapes, nodata, downsample, layout.dtype, quantities)
        return replace(image, coding=layout.coding, float_nodata=layout.float_nodata)

    @property
    def may_need_mask(self) -> bool:
        return self.dtype != self.pixels.dtype

    def mask(self) -> "CogImage":
        assert isinstance(self.pixels, _Bands)
        shapes: list[Shape] = [(1, 1, *shape[-2:]) for shape in self.shapes]
        valid = _Validity(self.pixels, self.nodata, shapes[0], np.dtype("u1"))
        chunks, downsample = (1, 1, *self.chunks[-2:]), Downsampler(Packing((0,)), Quantity(), True)
        like = [min(self.quantities, key=lambda each: each.can_be_averaged)]
        return CogImage(
            "mask", valid, chunks, shapes, 0, downsample, np.dtype(bool), like, MASK_BAND
        )

    def level(self, shape: Shape) -> Level:
        return CogLevel(shape, self.dtype, coding=self.coding)

    def halved(self, values: np.ndarray, box: Box, finer: Shape) -> np.ndarray:
        halved = np.empty(boxes.shape_of(box), values.dtype)
        for band, index in zip(bands_in(box), np.ndindex(values.shape[:2]), strict=True):
            downsample = replace(self.downsample, quantity=self.quantities[band])
            halved[index] = downsample(values[index], box[-2:], finer)
        return halved

    def missing(self, is_halved: bool) -> float | np.ndarray:
        """A mean may change the sign of NaN, which must not show where pieces were skipped."""
        if not is_halved or self.dtype.kind != "f":
            return super().missing(is_halved)
        shape = (*self.shapes[0][:2], 1, 1)
        return self.halved(np.full(shape, np.nan, self.dtype), boxes.whole(shape), shape)

    def in_file(self, values: np.ndarray) -> np.ndarray:
        if self.float_nodata is not None:
            return np.where(np.isnan(values), self.dtype.type(self.float_nodata), values)
        if not self.may_need_mask:
            return values
        return np.where(values == self.nodata, 0, values).astype(self.dtype)

    def pixel_crc(self, tile: Box, values: np.ndarray) -> int:
        values = values * np.uint8(255) if values.dtype == bool else values  # As GDAL reads a mask.
        planes = zip(bands_in(tile), values.reshape(-1, *values.shape[-2:]), strict=True)
        return sum(block_crc(self.first_band + k, tile[-2:], each) for k, each in planes) % 2**32
