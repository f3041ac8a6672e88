"""Choose an image among the datasets of an HDF5 file, and label it as its layout says."""

import contextlib
import posixpath
import re
from dataclasses import replace

import h5py
import xarray as xr

from facetflow.errors import InputError
from facetflow.io.formats import netcdf
from facetflow.io.formats.hdf5 import ct_scans, imaris, labels
from facetflow.io.formats.hdf5.contents import Contents
from facetflow.io.formats.hdf5.datasets import DatasetArray
from facetflow.io.lazy_variables import lazy_variable
from facetflow.io.locations import Location
from facetflow.io.source import ReadOptions, Source
from facetflow.raster import dimensions
from facetflow.raster.packing import Packing, working_dtype

NETCDF_MARKS = ("_NCProperties", "_Netcdf4Dimid")
# It keeps unsigned counts as int16, unless the setup's `dataType` says that they are signed.
BIGDATAVIEWER = re.compile(r"t\d{5,}/(?P<setup>s\d{2,})/\d+/cells")


def read(location: Location, options: ReadOptions) -> Source | None:
    """Return None for a file that is NetCDF, and no more."""
    with h5py.File(location.local_path(), "r") as file:
        contents, variable = Contents.of(file), (options.variable or "").strip("/") or None
        if any(map(imaris.VOLUME.fullmatch, contents.datasets)) and variable in (None, "image"):
            source = imaris.read(location, options, file, contents)
        else:
            scans, nodes = ct_scans.find_scans(contents), (file, *contents.datasets.values())
            is_netcdf = any(mark in node.attrs for node in nodes for mark in NETCDF_MARKS)
            if is_netcdf and not (contents.has_circle or (scans and variable in (None, *scans))):
                return None
            source = _read_chosen(location, file, contents, scans, variable)
    return replace(
        source, files=tuple({each.path.resolve(): each for each in source.files}.values())
    )


def _read_chosen(
    location: Location, file: h5py.File, contents: Contents, scans: list[str], variable: str | None
) -> Source:
    images = contents.images()
    if variable is None:
        distinct = {contents.datasets.get(path, path): path for path in reversed(scans)}
        held = [path for key, path in distinct.items() if not isinstance(key, str)]
        at_root = [path for path in images if "/" not in path]
        offered = sorted(held) or scans[:1] or at_root or sorted([*images, *contents.broken])
        variable = dimensions.choose_variable(offered, None, str(location))
    contents.check_link(variable)
    dataset = file.get(variable)
    if not (labels.is_numbers(dataset) and dataset.ndim >= 2):
        dimensions.choose_variable(images, variable, str(location))  # Raises the fitting error.
    if aliases := [path for path in scans if contents.datasets.get(path) == dataset]:
        source = ct_scans.read(location, file, contents, aliases[0])
    else:
        source = _read_dataset(location, file, contents, variable)
    return replace(
        source,
        variables=images,
        corrections=(*source.corrections, *netcdf.namesake_corrections(variable, images)),
    )


def _read_dataset(location: Location, file: h5py.File, contents: Contents, path: str) -> Source:
    array, attrs = DatasetArray.of(file[path]), labels.image_attributes(file[path])
    dims, coords = labels.dims_and_coordinates(file, path)
    source = Source(location, array, array.chunks, dims, coords=coords, attrs=attrs)
    packing = Packing.from_attributes(attrs, *netcdf.unwritten_marks(array.dtype))
    if (view := BIGDATAVIEWER.fullmatch(path)) and array.dtype.name == "int16":
        stated = labels.attributes(file.get(view["setup"])).get("dataType")
        packing = replace(packing, unsigned=stated != "int16")
    if not (dims or contents.has_circle):  # NetCDF's library knows dimension scales and CF.
        with contextlib.suppress(InputError, OSError, ValueError, LookupError, AttributeError):
            source = netcdf.read(location, ReadOptions(path), odd_floats)
    return replace(
        source,
        stored=array,
        packing=packing.with_valid_range(attrs, array.dtype),
        name=posixpath.basename(path),
        files=[location, *array.files],
        corrections=() if array.holds() else ("unwritten chunks",),
    )


def odd_floats(file: str, path: str, dims: dimensions.Dims) -> xr.Variable:
    with h5py.File(file, "r") as root:
        array = replace(DatasetArray.of(root[path]), dtype=working_dtype(root[path].dtype))
        return lazy_variable(dims, array, labels.image_attributes(root[path]))
