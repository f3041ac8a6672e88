"""Turn users' attributes into GeoTIFF tags that stay plain text."""

import re
from urllib.parse import quote

import numpy as np

from facetflow.errors import printable
from facetflow.raster.arrays import Attributes

# rasterio takes the first two for arguments, and GDAL would change the pixels for the others.
RESERVED = re.compile(r"bidx|ns|self|NODATA_VALUES|GDAL_.*|INTERNAL_MASK_.*|\s.*|", re.I)
OUR_DOMAIN = "FACETFLOW"  # Readers show only the tags of the default domain.
LENGTH_UNITS = "length_units"  # In our domain: the unit of a geotransform that has no CRS.
FILE_TAGS = "file_tags"  # An attribute of an image: the tags of its whole file, as JSON.


def as_text(value: object) -> str:
    """Escape the control characters that a tag cannot hold. It can hold line breaks and tabs."""
    text = str(value.tolist() if isinstance(value, np.ndarray) else value)
    return re.sub(r"[^\n\t]+", lambda run: printable(run[0]), text)


def as_tags(attrs: Attributes) -> dict[str, str]:
    """Return attributes as tags. A name with a meaning to GDAL gets the prefix `attribute_`."""
    tags = {}
    for key, value in attrs.items():
        # GDAL ends a name at an equals sign or a colon.
        name = re.sub("[=:]", lambda mark: quote(mark[0]), printable(str(key)))
        tags[f"attribute_{name}" if RESERVED.fullmatch(name) else name] = as_text(value)
    return tags
