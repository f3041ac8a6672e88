"""`Source`: what every format's reader returns, and how it becomes a lazy, labelled image."""

import functools
import math
import numbers
import uuid
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from facetflow import events
from facetflow.errors import InputError, UnnamedAxesError, unknown_name
from facetflow.io.chunking import ChunkRequest, dask_chunks
from facetflow.io.inventory import Inventory, inventory_of_files
from facetflow.io.locations import Location
from facetflow.io.parts import PixelParts
from facetflow.io.pixels import Pixels
from facetflow.io.stored_arrays import COMPLEX_PARTS, ComplexPart, UnpackedBands
from facetflow.io.stored_parts import StoredParts
from facetflow.io.zarr_array import ZarrArray
from facetflow.raster import boxes, dimensions
from facetflow.raster.arrays import Attributes, ReadableArray, nonzero_indices
from facetflow.raster.axes import Z_GUESS
from facetflow.raster.boxes import Shape
from facetflow.raster.description import RasterDescription
from facetflow.raster.dimensions import Coordinates, Dims
from facetflow.raster.fingerprint import fingerprint
from facetflow.raster.grid.conventions import with_grid_mapping
from facetflow.raster.grid.slicing import pixel_number_name
from facetflow.raster.occupancy import Occupancy
from facetflow.raster.packing import (
    SOURCE_DTYPE,
    SOURCE_NODATA,
    SOURCE_PACKING,
    Packing,
    source_packing,
    without_storage_attributes,
)
from facetflow.raster.parts import Parts
from facetflow.raster.placeholder import Placeholder
from facetflow.raster.quantity import FILTER_CODES, WRAPPED_PHASE

LARGEST_CHUNK = 2**29  # In values.
PIXEL_SIZE = "pixel size"  # The one of a source's `corrections` that only changes derivatives.
Resolution: TypeAlias = str | float | None  # Of a mosaic: "finest", "coarsest" or a pixel size.


@dataclass(frozen=True)
class ReadOptions:
    """Which image of a file to read, and how; `open` describes the fields."""

    variable: str | None = None
    level: int = 0
    nodata: float | None = None
    axes: str | None = None
    values: str | None = None
    resolution: Resolution = None

    def __post_init__(self) -> None:
        if not isinstance(self.level, numbers.Integral) or self.level < 0:
            raise InputError(f"level must be a whole number from 0 up, not {self.level!r}")
        if not isinstance(self.nodata, numbers.Real | None):
            raise InputError(f"nodata must be a number, not {self.nodata!r}")
        if self.values not in (None, "codes", *COMPLEX_PARTS):
            raise unknown_name("values", self.values, ["codes", *COMPLEX_PARTS])
        size = self.resolution
        if isinstance(size, numbers.Real) and size is not True and 0 < float(size) < math.inf:
            object.__setattr__(self, "resolution", float(size))
        elif not isinstance(size, str | None) or size not in (None, "finest", "coarsest"):
            raise InputError(f"resolution must be finest, coarsest or a size above 0, not {size!r}")

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "ReadOptions":
        """Return options that came from a command line or a pipeline file."""
        return cls(**given)

    @property
    def nodata_values(self) -> tuple[float, ...]:
        """The option `nodata`, as `Packing` lists such values."""
        return () if self.nodata is None else (self.nodata,)

    def check_level(self, location: Location, levels: int) -> None:
        """Raise an error unless a pyramid with so many levels has the one asked for."""
        if self.level >= levels:
            raise InputError(f"{location} has no level {self.level}; its last is {levels - 1}")

    def check_no_variable(self, location: Location) -> None:
        """Raise an error if a variable is named, for a file that holds a single image."""
        if self.variable not in (None, "image"):
            raise InputError(f"{location} holds one image, so it takes no variable")


def check_chunks(location: Location, chunks: Sequence[int], shape: Sequence[int]) -> None:
    """Raise an error if a header declares chunks that are too large to decode safely."""
    size = math.prod(chunks)
    if not 0 < size <= min(LARGEST_CHUNK, max(64 * math.prod(shape), 2**26)):
        raise InputError(f"{location} claims chunks of {tuple(chunks)}; it is damaged or unusable")


@dataclass(frozen=True)
class Source:
    """An image in a file, in the file's own axis order."""

    location: Location
    stored: ReadableArray  # It must pickle as a path, never as an open file.
    chunks: Shape  # The pieces in which the file is decoded.
    dims: Dims = ()  # Empty if the file does not name them; `with_options` then chooses names.
    packing: Packing = field(default_factory=Packing)
    coords: Coordinates = field(default_factory=dict)
    attrs: Attributes = field(default_factory=dict)
    name: str = "image"
    _: KW_ONLY
    band_packings: tuple[Packing, ...] = ()  # In place of `packing`, if the bands differ in it.
    # Variables beside the image and attributes of its groups, either of which may hold its CRS.
    neighbours: Mapping[Hashable, xr.Variable] = field(default_factory=dict)
    inherited: Attributes = field(default_factory=dict)
    encoding: Attributes = field(default_factory=dict)  # For the image, as xarray has it.
    list_chunks: Callable[[], Inventory] | None = None  # For formats with a file for each chunk.
    coverage: Occupancy | None = None  # Where a mosaic has files. Its gaps all read alike.
    stored_parts: StoredParts | None = None  # A mosaic's files, each by itself.
    resolution: Resolution = None  # The option of that name, if its reader has applied it.
    levels: int = 1  # Of its pyramid.
    variables: Sequence[str] = ()  # All the images that the file offers.
    files: Sequence[Location] = ()  # All that is read, which no target may replace.
    # Masks and parts that are read too, and are not among those. None is one that cannot be listed.
    further_files: Sequence[Location | None] = ()
    result_attrs: Attributes = field(default_factory=dict)  # If the file is a facetflow result.
    assumed_nodata: float | None = None  # A fill value that no attribute declares as missing.
    declared_nodata: tuple[float, ...] = ()  # The user's and the file's, wherever they are applied.
    grid_is_implied: bool = False  # True if no coordinates of its own state its place or its CRS.
    dims_are_guessed: bool = False
    is_composite: bool = False  # A mosaic or a stack of slices, made of other sources.
    lone_axes: Coordinates = field(default_factory=dict)  # Steps along which it is one sample.
    # Conventions of this file that some versions ignore, so that their jobs get another identity.
    corrections: tuple[str, ...] = ()
    order: Dims | None = None  # In which to present the dimensions; by default the plane is last.

    def corrected(self, convention: str) -> "Source":
        return replace(self, corrections=(*self.corrections, convention))

    def with_options(self, options: ReadOptions) -> "Source":
        """Apply the options that hold for every format, and bring the labels into CF's form."""
        if options.resolution != self.resolution:
            raise InputError(
                "resolution is for a folder, glob or zip of tiles that each have a place, which "
                f"{self.location} is not; leave it out"
            )
        dimensions.check_shape(self.stored.shape)
        check_chunks(self.location, self.chunks, self.stored.shape)
        source, dims = self._as_real_numbers(options), self._dimension_names(options.axes)
        is_renamed = options.axes and dims != self.dims
        coords = self._coordinates_under(dims) if is_renamed else self.coords
        if is_renamed and {"x", "y"} & set(coords):
            source = source.corrected(PIXEL_SIZE)
        if self.encoding.get(Z_GUESS) == "doubtful" and not options.axes:
            advice = f"numbers in names such as {self.location.name} are taken for z, as a guess"
            events.advise([f"{advice}; name the axes {dims} with the axes option"])
        empty = np.broadcast_to(0, self.stored.shape)
        labelled = xr.DataArray(empty, coords, dims, attrs=source.attrs)
        labelled = with_grid_mapping(labelled, self.neighbours, self.inherited)
        added = set(labelled.coords) - {*coords, *self.neighbours, *map(pixel_number_name, dims)}
        return replace(
            source,
            coverage=self.coverage if source._has_missing_gaps() else None,
            declared_nodata=(*options.nodata_values, *self.packing.nodata),
            grid_is_implied=self.grid_is_implied or bool(added),
            dims=dims,
            dims_are_guessed=not (self.dims or options.axes),
            coords=dict(labelled.coords.variables),
            attrs=without_storage_attributes(labelled.attrs),
            encoding={
                **source.encoding,
                **({FILTER_CODES: 1} if options.values == "codes" else {}),
                **({Z_GUESS: ""} if options.axes and Z_GUESS in source.encoding else {}),
            },
        )

    def _has_missing_gaps(self) -> bool:
        """Read a pixel of a gap. In a VRT, that may be nodata, masked, or a valid number."""
        if not self.coverage or self.coverage.exists is None:
            return False
        gap, size = next(nonzero_indices(~self.coverage.exists)), self.coverage.object_shape
        *planes, rows, columns = boxes.cell_at(gap, size, self.stored.shape)
        pixel = (*planes, *boxes.at((rows.start, columns.start)))
        return bool(np.isnan(self.packing.unpack(self.stored[pixel])).all())

    def _coordinates_under(self, dims: Dims) -> Coordinates:
        """Return the coordinates of the axes that keep their names, and the scalars."""
        same = {new for new, old in zip(dims, self.dims, strict=False) if new == old}
        return {
            name: each
            for name, each in self.coords.items()
            if set(each.dims) <= same and (each.dims or name not in dims)
        }

    def _as_real_numbers(self, options: ReadOptions) -> "Source":
        """Return the source with one packing of real numbers, and with a record of its type."""
        stored, packing, attrs = self.stored, self.packing, dict(self.attrs)
        given = options.nodata_values
        if stored.dtype.kind == "c":
            if options.values is None or options.values not in COMPLEX_PARTS:
                raise InputError(
                    f"{self.location} holds complex numbers; set the values option to one of "
                    + ", ".join(COMPLEX_PARTS)
                )
            if self.band_packings:
                raise InputError(f"the complex bands of {self.location} differ in scale or nodata")
            stored, packing = ComplexPart(stored, options.values, packing), Packing()
            if options.values == "phase":
                attrs |= {"long_name": WRAPPED_PHASE, "units": "radian"}
        elif self.band_packings:
            packings = tuple(replace(p, nodata=(*given, *p.nodata)) for p in self.band_packings)
            stored, packing, given = UnpackedBands(stored, packings), Packing(), ()
        if not self.is_composite:  # Its parts have applied these already.
            attrs = {k: v for k, v in attrs.items() if k not in (SOURCE_DTYPE, SOURCE_NODATA)}
            packing = replace(packing, nodata=(*given, *packing.nodata))
        packing.dtype(stored.dtype)  # Refuses what does not hold real numbers.
        if stored.dtype.kind in "iu" and not (packing.is_scaled or packing.unsigned):
            attrs[SOURCE_DTYPE] = stored.dtype.name
            if (spare := packing.spare_number(stored.dtype)) is not None:
                attrs[SOURCE_NODATA] = spare
        # Plain integers are described by those attributes, which a stored result keeps too.
        packed = {} if SOURCE_DTYPE in attrs else source_packing(stored.dtype, packing)
        if self.band_packings and self.stored.dtype.kind in "iu":
            packed = {SOURCE_PACKING: None}
        encoding = {**packed, **self.encoding} if self.is_composite else {**self.encoding, **packed}
        source = self if stored is self.stored else replace(self, stored=stored, stored_parts=None)
        return replace(source, packing=packing, attrs=attrs, encoding=encoding)

    def _dimension_names(self, axes: str | None) -> Dims:
        """Return the user's names, or else the file's, or else names guessed from the shape."""
        shape = self.stored.shape
        if axes is not None:
            names = tuple(str(axes).split(",") if "," in str(axes) else str(axes))
            if not len(set(names)) == len(names) == len(shape) or not {"x", "y"} <= set(names):
                raise InputError(f"axes must name each of {shape} once, x and y among them")
            return names
        if self.dims:
            return tuple(dim or f"dim_{axis}" for axis, dim in enumerate(self.dims))
        if len(shape) < 3 or 4 * shape[-1] >= min(shape[-3:-1]):
            return dimensions.default_dims(len(shape))
        if shape[-1] <= 4:  # No image is that narrow; these are colours.
            return (*dimensions.default_dims(len(shape) - 1), "c")
        raise UnnamedAxesError(
            f"{self.location} has unnamed axes {shape}, and the last may be channels; set the axes "
            "option, for instance to yxc or zyx"
        )

    def inventory(self) -> Inventory:
        """List the stored files, which may take a while. Boxes are in the order of `pixels`."""
        found = self.list_chunks() if self.list_chunks else inventory_of_files(self.files)
        further = inventory_of_files(list(filter(None, self.further_files)))
        shows_changes = found.shows_changes and further.shows_changes and all(self.further_files)
        found = replace(found, further_digest=further.digest, shows_changes=shows_changes)
        occupancy = self.coverage or found.occupancy
        return replace(found, occupancy=occupancy).transposed(self.pixels.axes)

    def fingerprint(self) -> str:
        """Return a digest of how the stored numbers are read, and of where the pixels lie."""
        return fingerprint(self.template, self.packing, self.dims)

    def as_listed(self, inventory: Inventory) -> "Source":
        """Return the source for which the loss of a chunk of this inventory is an error."""

        def checked(array: ReadableArray) -> ReadableArray:
            if isinstance(array, ComplexPart):
                return replace(array, array=checked(array.array))
            if isinstance(array, ZarrArray):
                return replace(array, listed=inventory.listed)
            return array

        return replace(self, stored=checked(self.stored))

    @property
    def pixels(self) -> Pixels:
        """The values, with the image plane last."""
        order = self.order or dimensions.plane_last(self.dims, self.coords)
        axes = tuple(map(self.dims.index, order))
        chunks = tuple(self.chunks[axis] for axis in axes)
        described = self.packing, axes, chunks, self.files, self.stored_parts
        return Pixels(self.location, self.stored, *described)

    @property
    def parts(self) -> Parts | None:
        """The files of a mosaic, with the values and the axis order of `pixels`."""
        return PixelParts.of(self.pixels)

    @functools.cached_property
    def template(self) -> xr.DataArray:
        """The labelled image, with zeros that take no memory in place of its values."""
        pixels = self.pixels
        dims = tuple(self.dims[axis] for axis in pixels.axes)
        empty = np.broadcast_to(np.zeros((), pixels.dtype), pixels.shape)
        image = xr.DataArray(empty, self.coords, dims, self.name, self.attrs)
        image.encoding = {**self.encoding, "source": str(self.location)}
        return image

    @functools.cached_property
    def description(self) -> RasterDescription:
        return replace(RasterDescription.of(self.template), packing=self.packing)

    def without_pixels(self) -> xr.DataArray:
        """Return the labelled image with a `Placeholder` for its values."""
        template = self.template
        return template.copy(deep=False, data=Placeholder(template.shape, template.dtype))

    def lazy(self, chunks: ChunkRequest | None = None) -> xr.DataArray:
        """Return the values as a labelled Dask array. With `chunks=-1`, a plane is one chunk."""
        import dask.array as da

        pixels = self.pixels
        sizes = dask_chunks(chunks, self.template.dims, pixels.shape, pixels.chunks)
        # The name is unique: one made from the path would let a cluster serve stale pixels.
        name = f"open-{uuid.uuid4().hex}"
        meta = np.empty((0,) * pixels.ndim, pixels.dtype)
        data = da.from_array(pixels, sizes, name=name, meta=meta, fancy=False)
        return self.template.copy(deep=False, data=data)
