"""Write a dataset as a Zarr store that a plain `xarray.open_zarr` reads."""

import warnings
from collections.abc import Hashable, Mapping

import dask.array as da
import xarray as xr
from zarr.core.buffer import Buffer
from zarr.storage import MemoryStore

from facetflow.errors import InputError
from facetflow.io.store.layout import Layout, compressor, fill_value, image_names
from facetflow.io.store.result import ResultStore
from facetflow.io.store.targets import check_variable_names, holds_only_zarr_keys


class ZarrStore(ResultStore):
    holds_only_images = False

    def metadata_files(self, dataset: xr.Dataset, layout: Layout) -> dict[str, bytes]:
        check_variable_names(dataset.variables)
        if layout.zarr_format == 2 and holds_only_zarr_keys(self.location):
            raise InputError("Icechunk holds only Zarr v3; leave out zarr_format")
        files: dict[str, Buffer] = {}
        template = _template(dataset, layout)
        with warnings.catch_warnings():
            # Zarr warns that v3 does not specify consolidated metadata; xarray warns without it.
            warnings.filterwarnings("ignore", "Consolidated metadata")
            try:
                template.to_zarr(
                    MemoryStore(files),
                    compute=False,
                    safe_chunks=False,
                    consolidated=True,
                    zarr_format=layout.zarr_format,
                )
            except (TypeError, ValueError) as error:
                raise InputError(f"the dataset cannot be stored in Zarr: {error}") from error
        return {name: content.to_bytes() for name, content in files.items()}


def _template(dataset: xr.Dataset, layout: Layout) -> xr.Dataset:
    """Return the dataset with an empty lazy array for each image, and without old encodings."""
    names = image_names(dataset)
    variables: dict[Hashable, xr.Variable] = {}
    for name, variable in dataset.variables.items():
        attrs = dict(variable.attrs)
        if "grid_mapping" in variable.encoding:
            attrs["grid_mapping"] = variable.encoding["grid_mapping"]
        if name in names:
            attrs.pop("_FillValue", None)
            empty = da.empty(variable.shape, dtype=variable.dtype, chunks=-1)
            variables[name] = xr.Variable(variable.dims, empty, attrs, _encoding(variable, layout))
        else:
            calendar = {k: v for k, v in variable.encoding.items() if k in ("units", "calendar")}
            is_text = variable.dtype.kind == "U"
            values = variable.values.astype(object) if is_text else variable.values
            variables[name] = xr.Variable(variable.dims, values, attrs, calendar)
    coords = {name: variables.pop(name) for name in dataset.coords}
    return xr.Dataset(variables, coords, dataset.attrs)


def _encoding(image: xr.Variable, layout: Layout) -> Mapping[str, object]:
    (chunks, shards), fill = layout.chunks_and_shards(image), fill_value(image)
    codecs = [compressor(layout.zarr_format)]
    encoding = {"chunks": chunks, "_FillValue": fill, "compressors": codecs}
    if layout.zarr_format == 2:
        return encoding
    return encoding | {"shards": shards, "fill_value": 0 if fill is None else fill}
