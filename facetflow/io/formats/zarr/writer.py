"""Write a dataset as a Zarr store that a plain `xarray.open_zarr` reads."""

import contextlib
import warnings
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from facetflow import events
from facetflow.errors import InputError
from facetflow.io.attributes import zarr_attributes
from facetflow.io.formats.zarr.metadata_only import encoded_files
from facetflow.io.output_options import OutputOptions
from facetflow.io.store.layout import Layout, compressors, fill_value, image_names
from facetflow.io.store.manifest import ArrayChecksums
from facetflow.io.store.objects import ObjectPass, all_objects
from facetflow.io.store.result import ResultStore
from facetflow.io.store.targets import check_variable_names, holds_only_zarr_keys
from facetflow.io.zarr_array import ZarrArray
from facetflow.raster.axes import STEP, step_of
from facetflow.raster.grid.grid import Axis, Grid
from facetflow.raster.placeholder import Placeholder
from facetflow.tiling.executors import Executor
from facetflow.tiling.passes import Cells, Checksums, Work


class ZarrStore(ResultStore):
    holds_only_images, holds_float_nodata = False, True

    def metadata_files(self, dataset: xr.Dataset, layout: Layout) -> dict[str, bytes]:
        check_variable_names(dataset.variables)
        if layout.zarr_format == 2 and holds_only_zarr_keys(self.location):
            raise InputError("Icechunk holds only Zarr v3; leave out zarr_format")
        if names := image_names(dataset):
            dataset = _for_gis(dataset, Grid.of(dataset[names[0]]))
        self._large = _large_variables(dataset)
        template = _template(dataset, layout)
        with warnings.catch_warnings():
            # Zarr warns that v3 does not specify consolidated metadata; xarray warns without it.
            warnings.filterwarnings("ignore", "Consolidated metadata")
            try:
                return encoded_files(template, layout.zarr_format)
            except (TypeError, ValueError) as error:
                raise InputError(f"the dataset cannot be stored in Zarr: {error}") from error

    def _publish(self, written: Mapping[str, ArrayChecksums], executor: Executor) -> None:
        others = {}
        for name, variable in self._large.items():
            array = ZarrArray.open(self.location / name)
            stage, lease = f"copying {name}", self.folder.lease
            copy = _CopyPass(name=stage, arrays=[array], lease=lease, most_pixels=2**22)
            others[name] = self.folder.confirm(copy.written(executor, _pieces(array, variable)))
        super()._publish({**written, **others}, executor)


def _pieces(array: ZarrArray, variable: xr.Variable) -> Cells:
    return replace(all_objects(array), complete=lambda w: w._replace(arguments=(variable[w.box],)))


class _CopyPass(ObjectPass[None]):
    """Its batches must be small, as they carry their pixels."""

    def compute(self, batch: Sequence[Work]) -> Iterator[tuple[None, Checksums]]:
        return ((None, self.write(each.cell, [each.arguments[0].values])) for each in batch)


def _for_gis(dataset: xr.Dataset, grid: Grid) -> xr.Dataset:
    """Mark the axes of a map, as GDAL and rioxarray know few names for them."""
    with contextlib.suppress(InputError):  # A CRS that cannot be read is stored all the same.
        if grid.x.units and grid.crs and grid.unit_factor(grid.x) != 1:
            advice = f"GDAL and rioxarray overlook that x and y are in {grid.x.units}"
            events.emit(events.Advice(f"{advice}; for a GIS, write a GeoTIFF"))
    if not (grid.mapping or grid.is_geographic):
        return dataset
    if grid.is_rotated or (grid.has_coordinates and not all(map(_has_step, (grid.y, grid.x)))):
        advice = "GDAL will not place this Zarr, as its x or y is rotated, uneven or one pixel long"
        events.emit(events.Advice(f"{advice}; for a GIS, write a GeoTIFF"))
    axes = {"Y": grid.y.dim, "X": grid.x.dim}
    unknown = {k: dim for k, dim in axes.items() if dim in dataset.coords and dim != k.lower()}
    marked = {dim: dataset[dim].assign_attrs(axis=k).variable for k, dim in unknown.items()}
    return dataset.assign_coords(marked)


def _has_step(axis: Axis) -> bool:
    """GDAL ignores the stored transform, and needs centres that are even to a thousandth."""
    steps = np.diff(np.asarray([] if axis.centres is None else axis.centres, float))
    return bool(steps.size) and np.allclose(steps, steps.mean(), rtol=1e-3, atol=0)


def _large_variables(dataset: xr.Dataset) -> dict[str, xr.Variable]:
    """Return what may be as large as an image, and is none: 2-D coordinates and complex numbers."""
    images, variables = image_names(dataset), dataset.variables.items()
    large = {str(k): v for k, v in variables if v.ndim >= 2 and v.dtype.kind in "biufc" and v.size}
    return {name: each for name, each in large.items() if name not in images}


def _template(dataset: xr.Dataset, layout: Layout) -> xr.Dataset:
    """Return the dataset with a placeholder for each image, and without old encodings."""
    layouts = dict.fromkeys(_large_variables(dataset), Layout(layout.zarr_format))
    layouts |= dict.fromkeys(image_names(dataset), layout)
    variables: dict[Hashable, xr.Variable] = {}
    for name, variable in dataset.variables.items():
        attrs = zarr_attributes(variable.attrs)
        if "grid_mapping" in variable.encoding:
            attrs["grid_mapping"] = variable.encoding["grid_mapping"]
        if name in layouts:
            attrs.pop("_FillValue", None)
            empty = Placeholder(variable.shape, variable.dtype)
            encoding = _encoding(variable, layouts[str(name)])
            variables[name] = xr.Variable(variable.dims, empty, attrs, encoding)
        else:
            if variable.shape == (1,) and STEP in variable.encoding:
                attrs[STEP] = step_of(variable)
            calendar = {k: v for k, v in variable.encoding.items() if k in ("units", "calendar")}
            variables[name] = xr.Variable(variable.dims, _storable(variable), attrs, calendar)
    coords = {name: variables.pop(name) for name in dataset.coords}
    return xr.Dataset(variables, coords, zarr_attributes(dataset.attrs))


def _storable(variable: xr.Variable) -> np.ndarray:
    """Return a small variable's values, with text for the Python objects that STAC cubes hold."""
    values = variable.values
    is_mixed = values.dtype == object and not all(hasattr(v, "calendar") for v in values.flat)
    if is_mixed and not all(isinstance(each, bytes) for each in values.flat):
        return np.array([str(each) for each in values.flat], object).reshape(values.shape)
    return values.astype(object) if values.dtype.kind == "U" else values


def _encoding(image: xr.Variable, layout: Layout) -> Mapping[str, object]:
    (chunks, shards), fill = layout.chunks_and_shards(image), fill_value(image)
    codecs = compressors(layout.zarr_format, OutputOptions.of(image))
    encoding = {"chunks": chunks, "_FillValue": fill, "compressors": codecs}
    if layout.zarr_format == 2:
        return encoding
    return encoding | {"shards": shards, "fill_value": 0 if fill is None else fill}
