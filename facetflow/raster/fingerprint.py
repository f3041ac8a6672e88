"""A digest of those labels of an image that can change a result's values.

They may lie outside the files of its pixels: in a Zarr group, or in a sidecar. The digest leaves
out what libraries word in other ways from one version to the next.
"""

import hashlib
import json
import re
from dataclasses import astuple

import numpy as np
import xarray as xr

from facetflow.raster.arrays import Attributes
from facetflow.raster.dimensions import Dims
from facetflow.raster.grid.crs import WKT_ATTRIBUTES, grid_mapping_name
from facetflow.raster.packing import Packing

MEANING = ("units", "positive")


def fingerprint(image: xr.DataArray, packing: Packing, dims: Dims) -> str:
    """`dims` is any fixed order of the image's dimensions."""
    mapping = grid_mapping_name(image)
    described = [
        [(dim, image.sizes[dim]) for dim in dims],
        astuple(packing),
        [image.attrs.get(name) for name in MEANING],
        _placement(image[mapping].attrs) if mapping else None,
    ]
    for name, each in sorted(image.coords.variables.items(), key=lambda item: str(item[0])):
        if each.ndim and each.dtype.kind in "iuf":
            # Of one that is as large as an image, such as a flat field, one line is enough.
            line = each[(*(size // 2 for size in each.shape[:-1]), slice(None))]
            values = hashlib.sha256(np.ascontiguousarray(line, "<f8").data).hexdigest()
            described.append([name, values, each.attrs.get("units")])
    return hashlib.sha256(json.dumps(described, default=str).encode()).hexdigest()


def _placement(mapping: Attributes) -> object:
    if not (wkt := next((str(mapping[name]) for name in WKT_ATTRIBUTES if name in mapping), "")):
        return sorted(map(str, mapping.items()))
    code = re.search(r'(?:ID|AUTHORITY)\["(\w+)", ?"?(\w+)"?\]\]$', wkt)
    numbers = sorted({f"{float(each):.9g}" for each in re.findall(r"-?\d+\.?\d*(?=[],])", wkt)})
    return code.groups() if code else numbers, mapping.get("GeoTransform")
