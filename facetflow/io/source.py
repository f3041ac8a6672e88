"""What a reader finds in a file, and how that becomes a lazy, labelled image."""

import math
import numbers
import uuid
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, Protocol

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from facetflow.errors import InputError, JobError, unknown
from facetflow.io.inventory import Inventory, inventory_of_files
from facetflow.io.locations import Location, redact
from facetflow.io.rounding import SOURCE_DTYPE, SOURCE_NODATA
from facetflow.raster import conventions
from facetflow.raster.conventions import Packing
from facetflow.raster.grid.geotransform import pixel_numbers, realigned

# Smaller tiles spend more on scheduling and halos; larger ones only cost memory.
TILE_SIDE = 2048
LARGEST_CHUNK = 2**29  # In values.
PARTS: dict[Any, Any] = {
    "amplitude": np.abs,
    "phase": np.angle,
    "real": np.real,
    "imaginary": np.imag,
}


class Stored(Protocol):
    """Numbers as a file holds them, read by slices. It pickles as a path, never as a handle."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype[Any]: ...

    def __getitem__(self, window: Any) -> Any: ...


@dataclass(frozen=True)
class Request:
    """Which image of a source to read, and how; `open` describes the fields."""

    variable: str | None = None
    level: int = 0
    nodata: float | None = None
    axes: str | None = None
    values: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.level, numbers.Integral) or self.level < 0:
            raise InputError(f"level must be a whole number from 0 up, not {self.level!r}")
        if not isinstance(self.nodata, numbers.Real | None):
            raise InputError(f"nodata must be a number, not {self.nodata!r}")
        if self.values not in (None, "codes", *PARTS):
            raise unknown("values", self.values, ["codes", *PARTS])

    def no_level(self, location: Location, levels: int) -> InputError:
        return InputError(f"{location} has no level {self.level}; its last is {levels - 1}")

    def refuse_variable(self, location: Location) -> None:
        if self.variable not in (None, "image"):
            raise InputError(f"{location} holds one image, so it takes no variable")


def check_chunks(location: Location, chunks: Sequence[int], shape: Sequence[int]) -> None:
    """Refuse a header whose chunks no machine should try to decode."""
    size = math.prod(chunks)
    if not 0 < size <= min(LARGEST_CHUNK, max(64 * math.prod(shape), 2**26)):
        raise InputError(f"{location} claims chunks of {tuple(chunks)}; it is damaged or unusable")


@dataclass(frozen=True)
class Source:
    """An image in a file, in the file's own axis order."""

    location: Location
    stored: Stored
    chunks: tuple[int, ...]  # The pieces in which the file is decoded.
    dims: Any  # None if the file does not name them, until `as_asked`.
    packing: Packing = field(default_factory=Packing)
    coords: Mapping[Any, Any] = field(default_factory=dict)
    attrs: Mapping[Any, Any] = field(default_factory=dict)
    name: Hashable = "image"
    _: KW_ONLY
    # Lists what is stored, by the file's own axes. That takes a while, so only jobs ask.
    inventory: Callable[[], Inventory] | None = None
    levels: int = 1
    siblings: Sequence[str] = ()  # All the images that the file offers.
    files: Sequence[Location] = ()  # All that is read, which no target may touch.
    notes: Mapping[str, Any] = field(default_factory=dict)  # The attributes of a result.
    order: tuple[Hashable, ...] | None = None  # Of the dimensions, if a target needs one.

    def as_asked(self, request: Request) -> "Source":
        """Apply the user's word on what the file leaves open, and refuse what is still unclear."""
        conventions.check_shape(self.stored.shape)
        check_chunks(self.location, self.chunks, self.stored.shape)
        stored, packing, attrs = self.stored, self.packing, dict(self.attrs)
        if stored.dtype.kind == "c":
            if request.values not in PARTS:
                raise InputError(
                    f"{self.location} holds complex numbers; set the values option to one of "
                    + ", ".join(PARTS)
                )
            stored = _Part(stored, request.values)
        if request.nodata is not None:
            packing = replace(packing, nodata=(request.nodata, *packing.nodata))
        packing.dtype(stored.dtype)
        for name in (SOURCE_DTYPE, SOURCE_NODATA):
            attrs.pop(name, None)
        if stored.dtype.kind in "iu" and packing == Packing(packing.nodata):
            limits = np.iinfo(stored.dtype)
            marks = [int(each) for each in packing.nodata if limits.min <= each <= limits.max]
            attrs[SOURCE_DTYPE] = stored.dtype.name
            if marks:
                attrs[SOURCE_NODATA] = marks[0]
        dims = self._named(request.axes)
        coords = {k: v for k, v in self.coords.items() if not request.axes or not v.dims}
        return replace(self, stored=stored, packing=packing, attrs=attrs, dims=dims, coords=coords)

    def _named(self, axes: str | None) -> tuple[Hashable, ...]:
        shape = self.stored.shape
        if axes is not None:
            names = tuple(str(axes).split(",") if "," in str(axes) else str(axes))
            if not len(set(names)) == len(names) == len(shape) or not {"x", "y"} <= set(names):
                raise InputError(f"axes must name each of {shape} once, x and y among them")
            return names
        if self.dims:
            return tuple(dim or f"dim_{axis}" for axis, dim in enumerate(self.dims))
        if len(shape) < 3 or 4 * shape[-1] >= min(shape[-3:-1]):
            return conventions.default_dims(len(shape))
        if shape[-1] <= 4:  # No image is that narrow; these are colours.
            return (*conventions.default_dims(len(shape) - 1), "c")
        raise InputError(
            f"{self.location} has unnamed axes {shape}, and the last may be channels; set the axes "
            "option, for instance to yxc or zyx"
        )

    def take_inventory(self) -> Inventory:
        """Return a digest of the stored files and where they hold data, with the plane last."""
        found = self.inventory() if self.inventory else inventory_of_files(self.files)
        return found.transposed(self.pixels.axes)

    @property
    def pixels(self) -> "Pixels":
        """The values, with the image plane last."""
        order = self.order or conventions.plane_last(self.dims, self.coords)
        axes = tuple(map(self.dims.index, order))
        chunks = tuple(self.chunks[axis] for axis in axes)
        return Pixels(self.location, self.stored, self.packing, axes, chunks, self.files)

    def lazy(self, chunks: Any = None) -> xr.DataArray:
        """Return the values as a labelled Dask array."""
        pixels = self.pixels
        dims = [self.dims[axis] for axis in pixels.axes]
        tile = _chunks(chunks, dims, pixels.shape, pixels.chunks)
        # The name is unique: one made from the path would let a cluster serve stale pixels.
        name = f"open-{uuid.uuid4().hex}"
        meta = np.empty((0,) * pixels.ndim, pixels.dtype)
        data = da.from_array(pixels, tile, name=name, meta=meta, fancy=False)
        attrs = {k: v for k, v in self.attrs.items() if k not in conventions.STORAGE_ATTRIBUTES}
        image = xr.DataArray(data, self.coords, dims, self.name, attrs)
        if missing := {k: v for k, v in pixel_numbers(image).items() if k not in image.coords}:
            image = image.assign_coords(missing)
        image = image.assign_coords(realigned(image))
        image.encoding["source"] = str(self.location)
        return image


@dataclass(frozen=True)
class Pixels:
    """The values of a stored image, unpacked and with its axes in the given order."""

    location: Location
    stored: Stored
    packing: Packing
    axes: tuple[int, ...]
    chunks: tuple[int, ...]
    files: Sequence[Location]

    @property
    def ndim(self) -> int:
        return len(self.axes)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.stored.shape[axis] for axis in self.axes)

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.packing.dtype(self.stored.dtype)

    def __getitem__(self, key: Sequence[int | slice]) -> NDArray[Any]:
        # Dask folds a later slice into the read. Readers see only the box around it.
        key = (*key, *[slice(None)] * (self.ndim - len(key)))
        box, within = zip(*map(_bounds, key, self.shape), strict=True)
        if any(each.start == each.stop for each in box):
            return np.empty([each.stop - each.start for each in box], self.dtype)[within]
        window = tuple(box[self.axes.index(axis)] for axis in range(self.ndim))
        try:
            stored = self.stored[window]
        except (InputError, JobError, MemoryError):
            raise
        except Exception as error:  # Each format's library has errors of its own.
            where = ", ".join(f"{each.start}:{each.stop}" for each in box)
            cause = redact(str(error.__cause__ or error))
            if self.location.scheme:  # The network may be at fault, and not the file.
                raise JobError(f"cannot read [{where}] of {self.location} ({cause})") from None
            raise InputError(f"{self.location} is damaged in [{where}] ({cause})") from None
        return self.packing.unpack(stored).transpose(self.axes)[within]


@dataclass(frozen=True)
class _Part:
    """One real part of complex numbers."""

    whole: Stored
    part: Any

    @property
    def shape(self) -> tuple[int, ...]:
        return self.whole.shape

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.zeros(0, self.whole.dtype).real.dtype

    def __getitem__(self, window: Any) -> Any:
        return PARTS[self.part](self.whole[window])


def _bounds(index: int | slice, size: int) -> tuple[slice, int | slice]:
    """Split an index into the plain slice around it, and what is left to apply to that."""
    picked = range(size)[index]
    if isinstance(picked, int):
        return slice(picked, picked + 1), 0
    first, last = sorted((picked[0], picked[-1])) if picked else (0, -1)
    return slice(first, last + 1), slice(None, None, picked.step)


def _chunks(
    asked: Any, dims: Sequence[Hashable], shape: Sequence[int], stored: Sequence[int]
) -> Any:
    default = default_tile(shape, stored)
    if asked is None:
        return default
    if isinstance(asked, Mapping):
        if not set(asked) <= set(dims):
            raise InputError(f"chunks names a dimension that is not among {tuple(dims)}")
        asked = [asked.get(dim, size) for dim, size in zip(dims, default, strict=True)]
    sizes = tuple(asked) if isinstance(asked, list | tuple) else (asked, asked)
    sizes = (*default[: max(len(dims) - len(sizes), 0)], *sizes)
    try:
        if any(isinstance(size, int) and size < 1 and size != -1 for size in sizes):
            raise ValueError
        return da.core.normalize_chunks(sizes, shape, dtype=np.float32)
    except (ValueError, TypeError) as error:
        raise InputError(f"chunks={asked!r} does not fit an image of shape {shape}") from error


def default_tile(
    shape: Sequence[int], stored: Sequence[int], side: int = TILE_SIDE
) -> tuple[int, ...]:
    """Return a tile of about `side ** 2` values that is made of whole stored chunks."""
    tile = [min(chunk, size) for chunk, size in zip(stored, shape, strict=True)]

    def grow(axis: int, length: float) -> None:
        tile[axis] = min(shape[axis], tile[axis] * max(1, int(length / tile[axis])))

    def room(axis: int) -> float:
        return side**2 / math.prod(tile) * tile[axis]

    grow(-1, min(side / math.sqrt(math.prod(tile[:-2])), room(-1)))
    for axis in (-2, -1, *reversed(range(len(shape) - 2))):
        grow(axis, room(axis))
    return tuple(tile)
