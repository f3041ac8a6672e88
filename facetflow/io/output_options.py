"""How a variable of a result is to be stored: its file, its numbers and its compression."""

import contextlib
import math
import numbers
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from typing import Protocol, Self

from facetflow.errors import InputError, unknown_name

DTYPES = ("source", "uint8", "int8", "uint16", "int16", "uint32", "int32", "float32", "float64")
COMPRESSIONS = ("none", "lzw", "deflate", "zstd")
EACH_OUTPUT = "{output}"  # In a target's name, it gives each variable a file of its own.
ENCODING = "facetflow_output"  # The key of a variable's options in its encoding, for the writers.


class HasEncoding(Protocol):
    @property
    def encoding(self) -> Mapping[object, object]: ...


@dataclass(frozen=True, kw_only=True)
class OutputOptions:
    """`docs/delivery.md` describes the fields. None leaves the choice to the format."""

    file: str | None = None
    dtype: str | None = None
    scale: float | None = None
    offset: float | None = None
    range: tuple[float, float] | None = None
    nodata: float | None = None
    clip: bool | None = None
    compression: str | None = None
    predictor: bool | None = None

    @classmethod
    def checked(cls, given: object) -> Self:
        """Take a table of a pipeline file, or some arguments."""
        known = [each.name for each in fields(cls)]
        if not isinstance(given, Mapping):
            raise InputError(f"expected a table of {', '.join(known)}, not {given!r}")
        for name in given:
            if name not in known:
                raise unknown_name("key", name, known)
        options = cls(**{k: _checked(k, v) for k, v in given.items() if v is not None})  # type: ignore[arg-type]
        if options.range and (options.scale or options.offset is not None):
            raise InputError("give either a range, or a scale and an offset")
        if options.predictor and options.compression == "none":
            raise InputError("a predictor needs a compression")
        return options

    @classmethod
    def of(cls, variable: HasEncoding) -> "OutputOptions":
        """Return the options with which a variable was handed to a writer."""
        found = variable.encoding.get(ENCODING)
        return found if isinstance(found, OutputOptions) else cls()

    @property
    def given(self) -> dict[str, object]:
        return {name: value for name, value in asdict(self).items() if value is not None}

    @property
    def is_scaled(self) -> bool:
        return (self.scale, self.offset, self.range) != (None, None, None)


def _checked(name: str, value: object) -> object:
    if name in ("clip", "predictor"):
        if not isinstance(value, numbers.Integral | bool) and type(value).__name__ != "bool":
            raise InputError(f"{name} must be true or false, not {value!r}")
        return bool(value)
    if name == "dtype" and not isinstance(value, str):
        import numpy as np  # Late, so that the command's help starts without it.

        with contextlib.suppress(TypeError, ValueError):
            value = np.dtype(value).name  # type: ignore[call-overload]
    if name in ("dtype", "compression"):
        choices = DTYPES if name == "dtype" else COMPRESSIONS
        if (lower := str(value).lower()) not in choices:
            raise unknown_name(name, value, choices)
        return lower
    if name == "file":
        return checked_file_name(value)
    if name == "range":
        value = value.tolist() if hasattr(value, "tolist") else value
        ends = [_number(name, each) for each in value] if isinstance(value, list | tuple) else []
        if len(ends) != 2 or not ends[0] < ends[1]:
            raise InputError(f"range must be a lower and a higher number, not {value!r}")
        return tuple(ends)
    if name == "nodata" and str(value).lower() == "nan":
        return math.nan
    if name == "scale" and _number(name, value) <= 0:
        raise InputError(f"scale must be above 0, not {value!r}")
    return _number(name, value)


def _number(name: str, value: object) -> float:
    if not isinstance(value, numbers.Real) or isinstance(value, bool) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}")
    return float(value)


def checked_file_name(name: object) -> str:
    """A pipeline file never chooses the folder."""
    is_plain = isinstance(name, str) and name.isprintable() and not set(name) & set('/\\:*?"<>|{}')
    if not (is_plain and str(name).strip(". ")):
        raise InputError(
            f"{name!r} cannot be part of a file's name; use plain letters and no folder"
        )
    return str(name)
