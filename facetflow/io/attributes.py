"""Turn whatever users put into attributes into values that JSON, and so Zarr, can hold."""

import datetime
import enum
import numbers
import os
import uuid
from collections.abc import Callable, Mapping, Set
from typing import cast
from xml.etree import ElementTree

import numpy as np

from facetflow import strict_json
from facetflow.errors import InputError
from facetflow.raster.arrays import Attributes, JsonObject
from facetflow.raster.packing import MISSING_ATTRIBUTES

# Their text says all that they hold.
AS_TEXT = (numbers.Number, datetime.timedelta, os.PathLike, enum.Enum, uuid.UUID, np.dtype)


def json_attributes(
    attrs: Attributes, fallback: Callable[[object], str] | None = None
) -> JsonObject:
    """Return storable attributes. An unknown object goes to `fallback`, or gives what it shows."""
    converted = {}
    for name, value in attrs.items():
        try:
            converted[str(name)] = _json_value(value, fallback)
        except (TypeError, RecursionError) as error:
            raise InputError(f"the attribute {name!r} cannot be stored: {error}") from None
    return converted


def _json_value(value: object, fallback: Callable[[object], str] | None) -> object:
    if isinstance(value, np.ndarray | np.generic):
        has_plain_form = value.dtype.kind not in "Mm" and value.dtype != np.longdouble
        value = (value if has_plain_form else value.astype(str)).tolist()
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    if isinstance(value, Mapping):
        return {str(key): _json_value(each, fallback) for key, each in value.items()}
    if hasattr(value, "to_wkt"):  # A CRS. pyproj's and rasterio's have this method.
        return value.to_wkt()
    if isinstance(value, list | tuple | range | Set) or hasattr(value, "to_gdal"):  # An Affine.
        items = sorted(value, key=str) if isinstance(value, Set) else value
        return [_json_value(each, fallback) for each in items]  # type: ignore[attr-defined]
    if hasattr(value, "isoformat"):
        return value.isoformat()
    if isinstance(value, AS_TEXT):
        return str(value)
    if hasattr(value, "itertext"):  # XML, as the readers of microscopes' files attach it.
        return ElementTree.tostring(cast(ElementTree.Element, value), "unicode")
    if fallback:
        return fallback(value)
    if type(value).__repr__ is not object.__repr__:  # Such as a dataclass, or a model of OME.
        return str(value)
    if not hasattr(value, "__dict__"):
        raise TypeError(f"it holds a {type(value).__name__}; remove it, or turn it into text")
    return _json_value({k: v for k, v in vars(value).items() if k[0] != "_"}, str)


def zarr_attributes(attrs: Attributes) -> JsonObject:
    """Return strict JSON, less any NaN or infinite nodata, which as text would mislead xarray."""
    stored = strict_json.encoded(json_attributes(attrs)).items()
    return {
        k: v for k, v in stored if k not in MISSING_ATTRIBUTES or v not in strict_json.SPELLINGS
    }
