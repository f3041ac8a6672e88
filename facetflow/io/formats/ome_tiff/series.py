"""How one variable becomes an OME image: its axes, its type, its calibration and its channels."""

import functools
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr

from facetflow.errors import InputError
from facetflow.io.formats.ome_axes import evident_kinds
from facetflow.io.formats.tiff_tags import WIDENED
from facetflow.raster import bands
from facetflow.raster.axes import CHANNEL_COLOUR, PRIMARIES, LeadingAxis, step_of
from facetflow.raster.description import RasterDescription
from facetflow.raster.dimensions import RGB, Dims
from facetflow.raster.grid.coordinates import is_evenly_spaced
from facetflow.raster.ome_units import ome_unit
from facetflow.raster.units import metres_in

PIXEL_TYPES = {name: name for name in ("int8", "int16", "int32", "uint8", "uint16", "uint32")}
PIXEL_TYPES |= {"float32": "float", "float64": "double"}
NO_UNITS = (None, "", "1", "px", "pixel", "pixels")


class Channel(NamedTuple):
    name: str
    colour: str  # Such as "00FF00", or empty.


class Scale(NamedTuple):
    """Where the pixels or planes lie along one axis, in a unit of OME."""

    positions: np.ndarray
    step: float | None  # None if they are not evenly spaced.
    symbol: str


@dataclass(frozen=True)
class Series:
    image: xr.DataArray  # With its plane last.
    description: RasterDescription
    # OME's letter for each dimension that counts pages, from the slowest to the fastest.
    letters: dict[Hashable, str]
    sample_dim: Hashable | None  # That of red, green and blue.

    @classmethod
    def of(cls, image: xr.DataArray) -> "Series":
        """Return the series, or refuse what OME-TIFF cannot hold."""
        if not image.size:
            raise InputError(f"{image.name} is empty, which OME-TIFF cannot hold")
        description = RasterDescription.of(image)
        axes = description.leading_axes
        samples = next((each.dim for each in axes if _is_rgb(image, each.dim)), None)
        letters = _letters(image, [each for each in axes if each.dim != samples])
        series = cls(image, description, letters, samples)
        if series.dtype.name not in PIXEL_TYPES:
            raise InputError(
                f"OME-TIFF has no {image.dtype}, which {image.name} holds; use int32 or float64"
            )
        for axis in (description.grid.y, description.grid.x):
            if axis.centres is not None and not is_evenly_spaced(axis.centres.values):
                raise InputError(
                    f"OME-TIFF needs evenly spaced pixels along {axis.dim}; use a .zarr target"
                )
        return series

    @property
    def dtype(self) -> np.dtype:
        dtype = np.dtype(WIDENED.get(self.image.dtype.name, self.image.dtype.name))
        is_unsigned = self.description.packing.unsigned and dtype.kind == "i"
        return np.dtype(f"u{dtype.itemsize}") if is_unsigned else dtype

    @property
    def nodata(self) -> int | None:
        """The number that marks missing pixels among integers."""
        if self.image.dtype.kind not in "iu":
            return None
        spare = self.description.packing.spare_number(self.image.dtype)
        return None if spare is None else int(np.array(spare, self.image.dtype).astype(self.dtype))

    @property
    def page_dims(self) -> Dims:
        return tuple(dim for dim in self.image.dims[:-2] if dim != self.sample_dim)

    @property
    def samples(self) -> int:
        return 1 if self.sample_dim is None else len(RGB)

    @functools.cached_property
    def dims(self) -> dict[str, Hashable]:
        """The dimension for each of OME's letters that has one."""
        grid = self.description.grid
        return {v: k for k, v in self.letters.items()} | {"Y": grid.y.dim, "X": grid.x.dim}

    def size(self, letter: str) -> int:
        return self.image.sizes[self.dims[letter]] if letter in self.dims else 1

    @property
    def dimension_order(self) -> str:
        """OME's letters from the fastest to the slowest. Pages keep the order of the array."""
        used = "".join(self.letters.values())[::-1]
        return "XY" + used + "".join(each for each in "ZCT" if each not in used)

    def channels(self) -> list[Channel]:
        if "C" in self.dims:
            return _channels(self.image, self.dims["C"])
        return _channels(self.image, None) if self.sample_dim is None else [Channel("", "")]

    def scale(self, letter: str) -> Scale | None:
        """Return the calibration of X, Y, Z or T, if it has one that OME can state."""
        grid = self.description.grid
        if letter in "XY" and grid.is_rotated and grid.geotransform and grid.crs_length_units:
            side = np.hypot(*grid.geotransform.matrix[:, 1 + "XY".index(letter)])
            positions = xr.Variable("n", [0, side], {"units": grid.crs_length_units})
            return _scale(positions, is_time=False)
        if (coordinate := self.coordinate(letter)) is None:
            return None
        return _scale(coordinate, is_time=letter == "T")

    def coordinate(self, letter: str) -> xr.Variable | None:
        """Return the positions along an axis, or that of the one plane picked from it."""
        grid, coords = self.description.grid, self.image.coords.variables
        if letter in "XY":
            centres = (grid.x if letter == "X" else grid.y).centres
            return None if centres is None else centres.variable
        if letter in self.dims:
            return coords.get(self.dims[letter])
        scalars = (LeadingAxis.of(self.image, k) for k, v in coords.items() if not v.dims)
        return next((coords[each.dim] for each in scalars if each.kind == letter.lower()), None)

    def caveats(self) -> Iterator[str]:
        """Yield what viewers will not know of this image."""
        name, grid, packing = self.image.name, self.description.grid, self.description.packing
        if grid.mapping or grid.is_geographic or grid.latitude_and_longitude:
            yield "OME-TIFF has no CRS or place on a map; a plain .tif or .zarr target keeps them"
        if packing.is_scaled:
            yield (
                f"OME-TIFF has no scale or offset, so viewers show the stored numbers of {name}; "
                "leave out dtype to store its values"
            )
        for letter in "XYZT":
            coordinate = self.coordinate(letter) if letter in self.dims else None
            units = None if coordinate is None else coordinate.attrs.get("units")
            if scale := self.scale(letter):
                if letter == "Z" and self.size(letter) > 1 and not scale.step:
                    yield f"{self.dims[letter]} is not evenly spaced, so viewers get no step for it"
            elif units not in NO_UNITS and not grid.is_geographic:
                yield f"OME cannot state {self.dims[letter]} in {units!r}, so viewers get no step"


def _letters(image: xr.DataArray, axes: list[LeadingAxis]) -> dict[Hashable, str]:
    """Give each axis the letter of its kind. The others take what is left, the longest first."""
    found = {dim: kind.upper() for dim, kind in evident_kinds(image).items()}
    found = {each.dim: found[each.dim] for each in axes if each.dim in found}
    others = (each for each in axes if each.dim not in found)
    for axis in sorted(others, key=lambda each: image.sizes[each.dim] == 1):
        wanted = "CZT" if axis.kind == "c" else "ZTC"
        if free := [each for each in wanted if each not in found.values()]:
            found[axis.dim] = free[0]
        elif image.sizes[axis.dim] > 1:
            raise InputError(
                f"OME-TIFF has only depth, time and channels, and no axis left for {axis.dim}; "
                "use a .zarr target"
            )
    return {each.dim: found[each.dim] for each in axes if each.dim in found}


def _texts(image: xr.DataArray, name: Hashable, dim: Hashable | None) -> list[str]:
    """Return a coordinate along a dimension as text. Without a dimension it is a scalar."""
    if name not in image.coords or image[name].dims != (() if dim is None else (dim,)):
        return []
    return as_texts(image[name].values)


def as_texts(values: np.ndarray) -> list[str]:
    return [v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in values.flat]


def _channels(image: xr.DataArray, dim: Hashable | None) -> list[Channel]:
    """Return the channels along a dimension, or the single one of an image without any."""
    coords, count = image.coords.variables, 1 if dim is None else image.sizes[dim]
    own = [k for k in coords if LeadingAxis.of(image, k).kind == "c"] if dim is None else [dim]
    reserved = (CHANNEL_COLOUR, bands.COLOURS, bands.TAGS)
    texts = [
        k for k, v in coords.items() if v.dims and v.dtype.kind in "OSUT" and k not in reserved
    ]
    candidates = [bands.NAMES, *(k for k in own if k in texts), *texts, *own]
    names = next(filter(None, (_texts(image, each, dim) for each in candidates)), [""] * count)
    meanings = _texts(image, bands.COLOURS, dim) or names
    tints = _texts(image, CHANNEL_COLOUR, dim) or [""] * count
    return [
        Channel(name, tint.removeprefix("#").upper() or PRIMARIES.get(meaning, ""))
        for name, tint, meaning in zip(names, tints, meanings, strict=True)
    ]


def _is_rgb(image: xr.DataArray, dim: Hashable) -> bool:
    """Return whether a dimension holds the colours of a picture, and not three stains."""
    if image.sizes[dim] != len(RGB):
        return False
    names, colours = zip(*_channels(image, dim), strict=True)
    if list(colours) == list(PRIMARIES.values()):
        return list(names) == RGB or _texts(image, bands.COLOURS, dim) == RGB
    return dim == "s" and not any(names)


def _scale(coordinate: xr.Variable, is_time: bool) -> Scale | None:
    values, units = np.ravel(coordinate.values), coordinate.attrs.get("units")
    if values.dtype.kind in "Mm":
        values = values - values[0] if values.dtype.kind == "M" else values
        values, units = values / np.timedelta64(1, "s"), "s"
    if values.dtype.kind not in "iuf" or not np.isfinite(values).all() or not units:
        return None
    factor, unit = 1.0, ome_unit(str(units).partition(" since ")[0])
    if not unit and (metres := metres_in(units)):
        factor, unit = metres, ome_unit("m")
    if not unit or (unit.kind == "time") != is_time:
        return None
    values = values.astype(float)
    step = step_of(xr.Variable("n", values) if len(values) > 1 else coordinate)
    is_even = step and is_evenly_spaced(values)
    return Scale(values * factor, abs(step) * factor if step and is_even else None, unit.symbol)
