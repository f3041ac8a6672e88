"""The attributes of HDF5 objects, and the names and coordinates that programs put into them."""

import json
import posixpath
import re
from collections.abc import Hashable

import h5py
import numpy as np
import xarray as xr

from facetflow.raster.axes import regular_coordinate
from facetflow.raster.dimensions import Coordinates, Dims, default_dims

# These describe the layout of the file, so no image inherits them.
STRUCTURAL = ("axes", "axistags", "element_size_um", "signal", "target", "CLASS", "NAME")


def decoded(value: object) -> object:
    """Return text as `str`, however it is stored. Imaris has arrays of single characters."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "SOU":
        if value.dtype == "S1":
            return decoded(value.tobytes())
        texts = [decoded(each) for each in value.ravel()]
        return texts[0] if len(texts) == 1 else texts
    if not isinstance(value, bytes):
        return value
    try:
        return value.decode().rstrip("\0")
    except UnicodeDecodeError:
        return value.decode("latin-1").rstrip("\0")


def attributes(node: h5py.HLObject | None) -> dict[str, object]:
    """Return an object's attributes that are text or numbers."""
    found: dict[str, object] = {}
    stored = {} if node is None else node.attrs
    for name in stored:
        try:
            value = decoded(stored[name])
        except (OSError, TypeError):  # It has a type that NumPy lacks.
            continue
        items = np.asarray(value, object).ravel()
        if items.size and isinstance(items[0], str | int | float | np.number):
            found[name] = items[0] if items.size == 1 else value
    return found


def image_attributes(dataset: h5py.Dataset) -> dict[str, object]:
    items = attributes(dataset).items()
    return {
        k: v
        for k, v in items
        if k not in STRUCTURAL and not k.startswith(("DIMENSION_", "_Netcdf"))
    }


def units_of(dataset: h5py.Dataset) -> str | None:
    attrs = attributes(dataset)
    return str(attrs.get("units") or attrs.get("unit") or "") or None


def axis_names(file: h5py.File, path: str) -> Dims:
    """Return the names that NeXus, ilastik or HDF5's own labels give; empty if there are none."""
    dataset, group = file[path], attributes(file[posixpath.dirname(path) or "/"])
    attrs = attributes(dataset)
    is_signal = group.get("signal") == posixpath.basename(path)
    candidates = [
        _listed(attrs.get("axes"), dataset.ndim),
        _listed(group.get("axes"), dataset.ndim) if is_signal else [],
        [each["key"] for each in json.loads(str(attrs.get("axistags", "{}"))).get("axes", [])],
        [each.label for each in dataset.dims],
    ]
    for names in candidates:
        if len(names) == dataset.ndim and set(names) - {"", "."}:
            pairs = zip(names, default_dims(dataset.ndim), strict=True)
            dims = tuple(default if name in ("", ".") else name for name, default in pairs)
            if len(set(dims)) == len(dims):
                return dims
    return ()


def _listed(names: object, ndim: int) -> list[str]:
    """Read a list of names, or text such as "theta:y:x" or "zyx"."""
    if isinstance(names, str):
        is_letters = len(names) == ndim and set(names.lower()) <= set("tczyx")
        return list(names.lower()) if is_letters else re.split(r"\s*[:,]\s*", names)
    return [str(each) for each in names] if isinstance(names, list) else []


def dims_and_coordinates(file: h5py.File, path: str) -> tuple[Dims, Coordinates]:
    """Return a dataset's dimensions, if it names them, with their positions or the voxel size."""
    dataset, dims = file[path], axis_names(file, path)
    steps = np.ravel(dataset.attrs.get("element_size_um", ())).astype(float)[-3:]
    sizes: dict[Hashable, float] = dict(zip("xyz", steps[::-1], strict=False))
    if sizes and not dims:
        dims = (
            *default_dims(dataset.ndim)[: -len(sizes)],
            *"zyx"[-min(len(sizes), dataset.ndim) :],
        )
    coords: Coordinates = {}
    for dim, size in zip(dims, dataset.shape, strict=False):
        beside = file.get(posixpath.join(posixpath.dirname(path), str(dim)))
        if is_numbers(beside) and beside.shape == (size,):
            units = units_of(beside)
            coords[dim] = xr.Variable([dim], beside[()], {"units": units} if units else {})
        elif sizes.get(dim, 0) > 0:
            coords[dim] = regular_coordinate(dim, size, sizes[dim], "micrometer")
    return dims, coords


def is_numbers(node: object) -> bool:
    try:
        return isinstance(node, h5py.Dataset) and bool(node.size) and node.dtype.kind in "biufc"
    except TypeError:  # It has a type that NumPy lacks.
        return False
