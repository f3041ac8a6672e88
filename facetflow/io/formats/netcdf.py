"""Read NetCDF, and HDF5 that is laid out like it, through xarray."""

import posixpath
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from facetflow.errors import InputError, import_optional
from facetflow.io.formats import cf, netcdf_classic
from facetflow.io.locations import Location
from facetflow.io.source import ReadOptions, Source
from facetflow.raster import dimensions
from facetflow.raster.arrays import Attributes
from facetflow.raster.boxes import Box, Shape
from facetflow.raster.packing import Packing

if TYPE_CHECKING:
    from netCDF4 import Dataset

DEFAULT_FLOAT_FILL = 9.969209968386869e36  # What NetCDF holds in floats that were never written.
ReadOdd = Callable[[str, str, dimensions.Dims], xr.Variable]  # By file, path and dimensions.


def read(location: Location, options: ReadOptions, read_odd: ReadOdd | None = None) -> Source:
    library = import_optional("netCDF4", "netcdf", f"reading {location}")
    file = _File(location.local_path(), read_odd)
    if netcdf_classic.declared_size(location.path) > location.size():
        raise InputError(f"{location} is cut short; copy it again")
    path, _, variable = (options.variable or "").strip("/").rpartition("/")
    group = file.group(f"/{path}")
    images = group.images()
    if not (path or variable or images):  # They may lie in groups below.
        nested = _nested_images(file, library)
        chosen = dimensions.choose_variable(nested, None, str(location))
        return replace(
            read(location, replace(options, variable=chosen), read_odd), variables=nested
        )
    name = dimensions.choose_variable(images, variable or None, str(location))
    raw = group.members[name]
    packing = Packing.from_attributes(raw.attrs, *unwritten_marks(raw.dtype))
    # By NetCDF's guide, bytes have no value to spare for this.
    is_wide_integer = raw.dtype.kind in "iu" and raw.dtype.itemsize > 1 and not packing.unsigned
    if is_wide_integer and "_FillValue" not in raw.attrs:
        packing = replace(packing, reserved=(library.default_fillvals[raw.dtype.str[1:]],))
    source = Source(
        location,
        _LazyVariable(raw, raw.shape, raw.dtype),
        chunks=tuple(raw.encoding.get("chunksizes") or (1,) * raw.ndim),
        dims=raw.dims,
        packing=packing.with_valid_range(raw.attrs, raw.dtype),
        attrs=raw.attrs,
        name=name,
        variables=images,
    )
    if path:
        everywhere = [*file.group("/").images(), *_nested_images(file, library)]
        source = replace(source, corrections=namesake_corrections(f"{path}/{name}", everywhere))
    return group.labelled(source)


def _nested_images(file: "_File", library: ModuleType) -> list[str]:
    with library.Dataset(file.path) as root:
        paths = list(_group_paths(root))
    return [posixpath.join(p, name)[1:] for p in paths for name in file.group(p).images()]


def namesake_corrections(path: str, images: Sequence[str]) -> tuple[str, ...]:
    """Return a source's `corrections`: its path, if an earlier group has an image of its name."""
    name = posixpath.basename(path)
    first = min((each for each in images if posixpath.basename(each) == name), default=path)
    return () if path == first else (f"image {path}",)


def unwritten_marks(dtype: np.dtype) -> list[float]:
    return [DEFAULT_FLOAT_FILL] if dtype.kind == "f" else []


def _group_paths(group: "Dataset") -> Iterator[str]:
    for child in group.groups.values():
        yield child.path
        yield from _group_paths(child)


@dataclass(frozen=True)
class _File:
    """A NetCDF file as a `cf.Hierarchy`."""

    path: str
    read_odd: ReadOdd | None
    _opened: dict[str, xr.Dataset] = field(default_factory=dict)

    def _dataset(self, group: str) -> xr.Dataset:
        if group not in self._opened:
            store = xr.backends.NetCDF4DataStore.open(self.path, group=group.strip("/") or None)
            with store:  # Its variables open the file again when they are read.
                # The library takes floats such as float16 for text, and crashes if it reads them.
                texts = (each for each in store.ds.variables.values() if each.dtype is str)
                odd = {each.name: each.dimensions for each in texts if each.endian() != "native"}
                self._opened[group] = dataset = xr.open_dataset(
                    store,
                    decode_cf=False,
                    cache=False,
                    create_default_indexes=False,
                    drop_variables=odd,
                )
            if self.read_odd:
                for name, dims in odd.items():
                    dataset[name] = self.read_odd(self.path, posixpath.join(group, name), dims)
        return self._opened[group]

    def group(self, path: str) -> cf.Group:
        return cf.Group(self, path, {str(k): v for k, v in self._dataset(path).variables.items()})

    def variable(self, path: str) -> xr.Variable | None:
        group, name = posixpath.split(path)
        try:
            return self._dataset(group).variables.get(name)
        except OSError:  # There is no such group.
            return None

    def attributes(self, group: str) -> Attributes:
        return self._dataset(group).attrs


@dataclass(frozen=True)
class _LazyVariable:
    """xarray's lazy variables pickle as paths, and take the lock that HDF5 needs."""

    variable: xr.Variable
    shape: Shape
    dtype: np.dtype

    def __getitem__(self, box: Box) -> np.ndarray:
        return self.variable[box].values
