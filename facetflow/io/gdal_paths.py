"""Understand the paths that users know from GDAL and rasterio, such as `/vsizip/a.zip/dem.tif`."""

import re
from pathlib import Path

from facetflow.errors import InputError, redact


def without_gdal_prefixes(text: str) -> str:
    """Turn one of GDAL's virtual paths into a path or a URL. An archive is known by its content."""
    if in_zip := re.fullmatch(r"zip(?:\+file)?://(.+\.zip)!/?(.+)", text):  # As rasterio has it.
        return f"{in_zip[1]}/{in_zip[2]}"
    while found := re.match(r"/vsi(zip|gzip|curl|s3|gs|az)/", text):
        scheme = f"{found[1]}://" if found[1] in ("s3", "gs", "az") else ""
        text = scheme + re.sub(r"^\{(.*)\}(?=/|$)", r"\1", text[found.end() :])
    if re.match(r"/vsi\w+/", text) and not Path(text).exists():
        raise InputError(f"{redact(text)} is a path that only GDAL knows; unpack or copy the file")
    return text
