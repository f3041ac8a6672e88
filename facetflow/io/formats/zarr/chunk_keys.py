"""See how the chunks of a Zarr v2 array are named: `0.0.0`, or nested as `0/0/0`.

Early writers nested them without saying so. Zarr then finds none, and reads all as the fill value.
"""

import contextlib
from dataclasses import replace

from zarr.core.metadata import ArrayV2Metadata

from facetflow.errors import DeniedError
from facetflow.io.zarr_array import ZarrArray


def as_stored(array: ZarrArray) -> ZarrArray:
    """Return the array with the keys that its chunks really have."""
    declared, first = array.metadata, (0,) * len(array.shape)
    if not isinstance(declared, ArrayV2Metadata) or array.object_location(first).is_there():
        return array
    is_nested = declared.dimension_separator == "/"
    other = replace(
        array, metadata=replace(declared, dimension_separator="." if is_nested else "/")
    )
    if other.object_location(first).is_there():
        return other
    if not array.location.is_http:  # A web server gives no listing.
        with contextlib.suppress(DeniedError):
            for key in array.location.file_names():
                if (index := array.index_of(key)) is not None:
                    return other if key == other.key(index) else array
            return array
    return replace(array, tries_nested_keys=not is_nested)
