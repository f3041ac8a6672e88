"""What OME has no place for, kept in an annotation of each image so that `open` can restore it."""

import json
from dataclasses import asdict, dataclass

import numpy as np
import xarray as xr

from facetflow import strict_json
from facetflow.io.attributes import json_attributes
from facetflow.io.formats.ome_tiff.series import Series, as_texts
from facetflow.raster.arrays import JsonObject
from facetflow.raster.axes import STEP, step_of
from facetflow.raster.dimensions import Coordinates
from facetflow.raster.grid.crs import grid_mapping_name
from facetflow.raster.grid.slicing import pixel_number_name

KEY = "facetflow_labels"
CODERS = xr.coders.CFDatetimeCoder(), xr.coders.CFTimedeltaCoder()


@dataclass(frozen=True)
class Labels:
    """Results store these field names, so they must not change."""

    name: str
    attrs: JsonObject
    sizes: dict[str, int]  # Of the image's own dimensions, in their order.
    dims: dict[str, str]  # Those names, by the ones that the TIFF reader gives.
    coords: dict[str, JsonObject]  # With `dims`, `attrs`, and `values` or else `start` and `step`.

    @classmethod
    def of(cls, series: Series) -> "Labels":
        image = series.image
        dims = {letter.lower(): str(dim) for letter, dim in series.dims.items()}
        if series.sample_dim is not None:
            dims["s" if series.size("C") > 1 else "c"] = str(series.sample_dim)
        plane = series.dims["Y"], series.dims["X"]
        of_the_map = (grid_mapping_name(image), *map(pixel_number_name, plane))
        coords = {
            str(name): stored
            for name, each in image.coords.variables.items()
            if each.ndim < 2 and name not in of_the_map
            if (stored := _stored(each, is_in_plane=bool(set(each.dims) & set(plane))))
        }
        attrs = {k: v for k, v in image.attrs.items() if k != "grid_mapping"}
        sizes = {str(dim): size for dim, size in image.sizes.items()}
        return cls(str(image.name), json_attributes(attrs, fallback=str), sizes, dims, coords)

    @classmethod
    def from_json(cls, text: str) -> "Labels":
        return cls(**strict_json.decoded(json.loads(text)))

    def as_json(self) -> str:
        return strict_json.dumps(asdict(self))

    def coordinates(self, level: int) -> Coordinates:
        """Return those of a level, whose pixels each cover `2 ** level` along both sides."""
        coords: Coordinates = {}
        for name, each in self.coords.items():
            dims, encoding = each["dims"], {STEP: each["step"]} if each.get("step") else {}
            if "start" in each:
                zoom = 2**level
                indices = np.arange(0, self.sizes[dims[0]], zoom) + (zoom - 1) / 2
                values = each["start"] + each["step"] * indices
            elif level and {self.dims["y"], self.dims["x"]} & set(dims):
                continue
            else:
                values = np.array(each["values"])
                values = values.astype(object) if values.dtype.kind == "U" else values
            variable = xr.Variable(dims, values, each["attrs"], encoding)
            coords[name] = (
                CODERS[each["coder"]].decode(variable).load() if "coder" in each else variable
            )
        return coords


def _stored(variable: xr.Variable, is_in_plane: bool) -> JsonObject | None:
    """Return a coordinate in JSON's types, or None if it has no such form."""
    stored: JsonObject = {"dims": list(map(str, variable.dims))}
    values = variable.values
    if values.dtype.kind in "OSUT" and not all(hasattr(each, "calendar") for each in values.flat):
        texts = as_texts(values)
        attrs = json_attributes(variable.attrs, fallback=str)
        return stored | {"attrs": attrs, "values": texts if variable.dims else texts[0]}
    coded = plain = xr.Variable(variable.dims, values, variable.attrs)
    for number, coder in enumerate(CODERS):
        if (result := coder.encode(plain)).dtype != plain.dtype:
            coded, stored["coder"] = result, number
    values = coded.values
    stored["attrs"] = json_attributes(coded.attrs, fallback=str)
    if variable.dtype.kind in "iuf" and (step := step_of(variable)):
        stored["step"] = step
        if is_in_plane and np.allclose(np.diff(values.astype(float)), step, rtol=1e-3, atol=0):
            return stored | {"start": float(values[0])}
    return stored | {"values": values.tolist()} if values.dtype.kind in "biuf" else None
