"""Write a result as OME-Zarr with a pyramid. Further variables get groups of their own."""

import functools
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr
import zarr
from numpy.typing import NDArray

from facetflow.io.formats.ome_zarr import extra_coordinates, metadata
from facetflow.io.formats.zarr.writer import Layout, image_names, plain
from facetflow.io.inventory import inventory_of_zarr
from facetflow.io.store.result import ResultStore
from facetflow.io.zarr_array import ZarrArray
from facetflow.raster import boxes
from facetflow.raster.boxes import Box
from facetflow.raster.conventions import Packing

SMALLEST_SIDE = 256  # The pyramid ends with a level no larger than this.
VARIABLES = "facetflow_variables"


class OmeStore(ResultStore):
    def arrange(self, dims: Sequence[Hashable]) -> tuple[Hashable, ...]:
        return tuple(metadata.axis_names(dims))

    def describe(self, dataset: xr.Dataset, layout: Layout) -> dict[str, bytes]:
        self._names, version = image_names(dataset), layout.zarr_format
        files: dict[str, Any] = {}
        store = zarr.storage.MemoryStore(files)
        for name in self._names:
            image, encoding = dataset[name], layout.encoding(dataset[name].variable)
            shapes = _level_shapes(image.shape)
            attributes = metadata.write_labels(image, len(shapes), "0.4" if version == 2 else "0.5")
            if name == self._names[0]:
                attributes |= plain(dataset.attrs) | {VARIABLES: self._names}
            settings: Any = {"zarr_format": version}
            group = zarr.create_group(
                store, path=self._group(name), attributes=attributes, **settings
            )
            settings = {key: encoding.get(key) for key in ("chunks", "shards", "compressors")}
            if version == 2:
                settings["chunk_key_encoding"] = {"name": "v2", "separator": "/"}
            else:
                settings["dimension_names"] = list(metadata.axis_names(image.dims).values())
            attrs = plain({k: v for k, v in image.attrs.items() if k != "grid_mapping"})
            attrs[extra_coordinates.ATTRIBUTE] = extra_coordinates.describe(image)
            for level, shape in enumerate(shapes):
                fill = encoding["_FillValue"] or 0
                group.create_array(
                    str(level),
                    shape=shape,
                    dtype=image.dtype,
                    fill_value=fill,
                    attributes=attrs,
                    **settings,
                )
        return {name: content.to_bytes() for name, content in files.items()}

    def _group(self, name: str) -> str:
        return "" if name == self._names[0] else name

    def array(self, name: str, level: int = 0) -> ZarrArray:
        return ZarrArray.open(self.location / self._group(name) / str(level))

    def begun_unit(self, names: Sequence[str]) -> tuple[int, ...]:
        return ZarrArray.open(self.location / "0").unit

    def finish(self, each: Any) -> None:
        for name in self._names:
            fine = self.array(name)
            missing: Any = zarr.open_array(fine.location.store(True)).attrs.get("_FillValue")
            packing = Packing(() if missing is None else (missing,))
            for level in range(1, len(_level_shapes(fine.shape))):
                coarse, stored = self.array(name, level), inventory_of_zarr(fine, packing)
                tiles = boxes.cells(boxes.whole(coarse.shape), coarse.unit)
                wanted = (tile for tile in tiles if stored.may_hold_data(boxes.zoomed(tile, 2)))
                list(each(functools.partial(_halve, fine, coarse, packing), wanted))
                fine = coarse
            self._set_windows(name, fine, packing)
        super().finish(each)

    def _set_windows(self, name: str, coarsest: ZarrArray, packing: Packing) -> None:
        """Give each channel the range of its middle plane."""
        group = zarr.open_group((self.location / self._group(name)).store(), mode="r+")
        attrs = dict(group.attrs)
        described = metadata.metadata_in(attrs)
        axes = [axis["name"] for axis in described["multiscales"][0]["axes"]][:-2]
        for number, channel in enumerate(described.get("omero", {}).get("channels", [])):
            plane = [
                number if a == "c" else n // 2 for a, n in zip(axes, coarsest.shape, strict=False)
            ]
            values = packing.unpack(coarsest[(*boxes.at(plane), *boxes.whole(coarsest.shape[-2:]))])
            if np.isfinite(values).any():
                channel["window"] = metadata.window(
                    float(np.nanmin(values)), float(np.nanmax(values))
                )
        group.attrs.update(attrs)


def _level_shapes(shape: tuple[int, ...]) -> list[tuple[int, ...]]:
    shapes = [shape]
    while max(shapes[-1][-2:]) > SMALLEST_SIDE:
        shapes.append((*shape[:-2], *boxes.counts(shapes[-1][-2:], (2, 2))))
    return shapes


def _halve(fine: ZarrArray, coarse: ZarrArray, packing: Packing, tile: Box) -> None:
    """Write the means of the valid pixels in 2x2 squares, a quarter of the tile at a time."""
    result = np.empty(boxes.shape_of(tile), coarse.dtype)
    for part in boxes.cells(tile, (*coarse.unit[:-2], *boxes.counts(coarse.unit[-2:], (2, 2)))):
        values = packing.unpack(
            fine[boxes.intersect(boxes.zoomed(part, 2), boxes.whole(fine.shape))]
        )
        means = _mean_of_fours(values)
        if coarse.dtype.kind != "f":
            means = np.nan_to_num(np.floor(means + 0.5), nan=coarse.metadata.fill_value)
        result[boxes.within(part, tile)] = means
    (coarse.location / coarse.key(boxes.index_of(tile, coarse.unit))).remove()
    coarse[tile] = result


def _mean_of_fours(values: NDArray[Any]) -> NDArray[Any]:
    padding = [(0, 0)] * (values.ndim - 2) + [(0, size % 2) for size in values.shape[-2:]]
    values = np.pad(values, padding, constant_values=np.nan)
    corners = [values[..., r::2, c::2] for r, c in np.ndindex(2, 2)]
    count = sum(np.isfinite(each).astype(values.dtype) for each in corners)
    return sum(np.nan_to_num(each) / 4 for each in corners) * (4 / np.where(count, count, np.nan))
