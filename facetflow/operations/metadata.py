"""The types, coordinates and attributes of an operation's result."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from facetflow import events
from facetflow.operations.declaration import Operation
from facetflow.operations.volumes import VolumeOperation
from facetflow.raster import provenance
from facetflow.raster.arrays import Attributes
from facetflow.raster.boxes import Shape
from facetflow.raster.grid.coordinates import finer_coordinates
from facetflow.raster.grid.grid import Grid
from facetflow.raster.packing import SOURCE_PACKING
from facetflow.raster.quantity import CODE_ATTRIBUTES
from facetflow.raster.voxels import ZAxis


def output_dtypes(operation: Operation, image: xr.DataArray) -> dict[str, np.dtype]:
    return {
        n: np.dtype(operation.all_variables()[n].dtype or image.dtype) for n in operation.wanted
    }


def as_dataset(
    operation: Operation, image: xr.DataArray, outputs: Mapping[str, np.ndarray]
) -> xr.Dataset:
    """Label an operation's NumPy or Dask outputs with coordinates, units and provenance."""
    history = provenance.record(image.attrs, [operation.recorded_settings()], [operation.revision])
    if operation.whole_planes:
        image = _with_new_plane(image, operation.result_shape(image.shape))
    variables = {
        name: xr.Variable(image.dims, values, {**_attributes(operation, name, image), **history})
        for name, values in outputs.items()
    }
    if "image" in variables and SOURCE_PACKING in image.encoding:
        variables["image"].encoding[SOURCE_PACKING] = image.encoding[SOURCE_PACKING]
    if operation.zoom > 1 and (lost := ", ".join(map(str, Grid.of(image).planar))):
        events.emit(events.Advice(f"the 2-D coordinates {lost} are left out of the finer grid"))
    coords = image.coords if operation.zoom == 1 else finer_coordinates(image, operation.zoom)
    return xr.Dataset(variables, coords, history)


def _with_new_plane(image: xr.DataArray, shape: Shape) -> xr.DataArray:
    """Return a template with the image's leading coordinates, and a plane (y, x) that has none."""
    leading = [f"{dim}_slice" if dim in ("y", "x") else dim for dim in image.dims[:-2]]
    names = dict(zip(image.dims, leading, strict=False))
    kept = {
        names.get(name, name): xr.Variable([names[d] for d in each.dims], each.values, each.attrs)
        for name, each in image.coords.items()
        if each.dims and set(each.dims) <= set(names)
    }
    return xr.DataArray(np.broadcast_to(0, shape), kept, (*leading, "y", "x"))


def _attributes(operation: Operation, name: str, image: xr.DataArray) -> Attributes:
    if name == "image":
        return {key: value for key, value in image.attrs.items() if key not in CODE_ATTRIBUTES}
    output = operation.all_variables()[name]
    attrs: dict[str, object] = {"long_name": output.description}
    units = {"value": image.attrs.get("units")}
    if "{length}" in output.units:
        units["length"] = Grid.of(image).length_units
    if "{depth}" in output.units and isinstance(operation, VolumeOperation):
        units["depth"] = ZAxis.of(image).units(operation.anisotropy)
    if not any(unit is None and f"{{{key}}}" in output.units for key, unit in units.items()):
        attrs["units"] = output.units.format(**units)
    if output.missing is not None:
        attrs["_FillValue"] = output.missing
    if "grid_mapping" in image.attrs:
        attrs["grid_mapping"] = image.attrs["grid_mapping"]
    return attrs
