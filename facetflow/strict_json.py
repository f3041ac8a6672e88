"""JSON that every parser takes. It has no NaN or infinity, so they become text, as in Zarr."""

import json
import math
from collections.abc import Callable, Mapping
from typing import TypeVar, cast

Value = TypeVar("Value")
SPELLINGS = ("NaN", "Infinity", "-Infinity")


def dumps(value: object, indent: int | None = None) -> str:
    return json.dumps(encoded(value), indent=indent)


def encoded(value: Value) -> Value:
    """Return nested lists and mappings with text for the numbers that are not finite."""
    return cast(Value, _mapped(_as_text, value))


def decoded(value: Value) -> Value:
    """Undo `encoded`."""
    return cast(Value, _mapped(_as_number, value))


def _as_text(item: object) -> object:
    return json.dumps(item) if isinstance(item, float) and not math.isfinite(item) else item


def _as_number(item: object) -> object:
    return float(item) if isinstance(item, str) and item in SPELLINGS else item


def _mapped(convert: Callable[[object], object], value: object) -> object:
    if isinstance(value, Mapping):
        return {key: _mapped(convert, each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_mapped(convert, each) for each in value]
    return convert(value)
