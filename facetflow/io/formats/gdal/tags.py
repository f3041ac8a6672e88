"""Turn users' attributes into GeoTIFF tags that stay plain text."""

import mmap
import re
from pathlib import Path
from urllib.parse import quote

import numpy as np

from facetflow.errors import printable
from facetflow.raster.arrays import Attributes

# rasterio takes the first two for arguments, and GDAL would change the pixels for the others.
RESERVED = re.compile(r"bidx|ns|self|NODATA_VALUES|GDAL_.*|INTERNAL_MASK_.*|\s.*|", re.I)
OUR_DOMAIN = "FACETFLOW"  # Readers show only the tags of the default domain.
LENGTH_UNITS = "length_units"  # In our domain: the unit of a geotransform that has no CRS.
# When GDAL copies every domain, as ours needs, it leaves out the bands' default one. So their tags
# travel in this one, until `move_band_tags_to_default_domain`.
BAND_DOMAIN = "FACETFLOW_BAND"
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


def move_band_tags_to_default_domain(path: Path) -> None:
    """Blank the name of `BAND_DOMAIN` in a COG's header, which GDAL's update would move."""
    named = f'domain="{BAND_DOMAIN}"'.encode()  # Quotes in names and values are escaped.
    if not path.stat().st_size:  # The disk is full, which reading the file back will show.
        return
    with path.open("r+b") as file:
        with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
            start = max(content.find(b"<GDALMetadata>"), 0)
            xml = content[start : max(content.find(b"</GDALMetadata>", start), start)]
        file.seek(start)
        file.write(xml.replace(named, b" " * len(named)))
