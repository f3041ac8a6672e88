"""The types, coordinates and attributes of an operation's result."""

from collections.abc import Hashable, Mapping

import numpy as np
import xarray as xr

from facetflow import events
from facetflow.operations.declaration import Operation
from facetflow.operations.scan_operation import ScanOperation
from facetflow.operations.volumes import VolumeOperation
from facetflow.raster import provenance
from facetflow.raster.arrays import Attributes
from facetflow.raster.axes import STEP, regular_coordinate, step_of
from facetflow.raster.dimensions import Coordinates, Dims, map_axis, numeric_axis
from facetflow.raster.grid.coordinates import finer_coordinates, is_evenly_spaced
from facetflow.raster.grid.grid import Grid
from facetflow.raster.packing import SOURCE_PACKING
from facetflow.raster.placeholder import Placeholder
from facetflow.raster.quantity import CODE_ATTRIBUTES
from facetflow.raster.voxels import ZAxis


def output_dtypes(operation: Operation, image: xr.DataArray) -> dict[str, np.dtype]:
    return {
        n: np.dtype(operation.all_variables()[n].dtype or image.dtype) for n in operation.wanted
    }


def as_dataset(
    operation: Operation, image: xr.DataArray, outputs: Mapping[str, np.ndarray | Placeholder]
) -> xr.Dataset:
    """Label an operation's outputs, or placeholders, with coordinates, units and provenance."""
    history = provenance.record(image.attrs, [operation.recorded_settings()], [operation.revision])
    if operation.whole_planes:
        image = _with_new_plane(image, operation)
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


def plane_result_dims(image: xr.DataArray) -> Dims:
    """Name the dimensions of a result with a new plane. A detector's rows become its depth."""
    is_detector = map_axis(image.dims[-2], image.coords) == "x" and "z" not in image.dims[:-2]

    def renamed(dim: Hashable) -> Hashable:
        if is_detector and map_axis(dim, image.coords) == "y":
            return "z"
        return f"{dim}_slice" if dim in ("y", "x") else dim

    return (*map(renamed, image.dims[:-2]), "y", "x")


def _with_new_plane(image: xr.DataArray, operation: Operation) -> xr.DataArray:
    """Return a template with the image's leading coordinates, and a new plane (y, x)."""
    dims, shape = plane_result_dims(image), operation.result_shape(image.shape)
    names = dict(zip(image.dims[:-2], dims, strict=False))
    kept: Coordinates = {}
    for name, each in image.coords.items():
        if each.dims and set(each.dims) <= set(names):
            own = [names[dim] for dim in each.dims]
            attrs = {k: v for k, v in each.attrs.items() if k != "axis" or v != "Y"}
            step = {k: v for k, v in each.encoding.items() if k == STEP}
            kept[names.get(name, name)] = xr.Variable(own, each.values, attrs, step)
    if isinstance(operation, ScanOperation) or shape[-2:] == (image.shape[-2],) * 2:
        kept |= _square_on(numeric_axis(image, image.dims[-2]), shape[-1])
    return xr.DataArray(np.broadcast_to(0, shape), kept, dims)


def _square_on(axis: xr.DataArray | None, side: int) -> Coordinates:
    """Return y and x with the pixel size of an axis, if it has one. They are 0 in the middle."""
    if axis is None or not is_evenly_spaced(axis.values.astype(float)):
        return {}
    step, units = abs(step_of(axis) or 1), axis.attrs.get("units")
    if step == 1 and not units:
        return {}
    start = -(side // 2) * step
    return {dim: regular_coordinate(dim, side, step, units, start) for dim in "yx"}


def _attributes(operation: Operation, name: str, image: xr.DataArray) -> Attributes:
    if name == "image":
        outdated = {*CODE_ATTRIBUTES, *provenance.ESTIMATES} - {provenance.AXIS}
        kept = {key: value for key, value in image.attrs.items() if key not in outdated}
        return operation.image_attributes(kept)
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
