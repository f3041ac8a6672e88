"""Options of operations: each is declared once, with its default, its help and its valid values."""

from __future__ import annotations

import dataclasses
import math
import numbers
import os
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Protocol, TypeAlias, TypeVar, cast

from facetflow import text_files
from facetflow.errors import InputError, unknown_name

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

    from facetflow.raster.aligned_raster import Content
    from facetflow.raster.images import ImageLike

    RasterLike: TypeAlias = ImageLike | str | os.PathLike[str]

Value = TypeVar("Value")


class Kind(Protocol):
    """The values that an option takes; `str(kind)` describes them."""

    def check(self, name: str, value: object) -> object:
        """Return the value as a plain Python object, or raise `InputError`."""


@dataclass(frozen=True)
class Whole:
    """An integer within limits, which are included."""

    low: int
    high: int
    odd: bool = False

    def __str__(self) -> str:
        return f"{'an odd' if self.odd else 'a whole'} number from {self.low} to {self.high}"

    def check(self, name: str, value: object) -> int:
        if isinstance(value, numbers.Integral) and not isinstance(value, bool):
            number = int(value)
            if self.low <= number <= self.high and (number % 2 or not self.odd):
                return number
        raise _invalid(name, self, value)


@dataclass(frozen=True)
class Real:
    """A finite number within limits."""

    low: float = 0.0
    high: float = math.inf
    above: bool = False  # Whether `low` itself is excluded.

    def __str__(self) -> str:
        start = f"above {self.low:g}" if self.above else f"from {self.low:g}"
        end = f" up to {self.high:g}" if self.high < math.inf else "" if self.above else " up"
        return f"a number {start}{end}" if self.low > -math.inf else "a number"

    def check(self, name: str, value: object) -> float:
        number = float(value) if isinstance(value, numbers.Real) else math.nan
        valid = math.isfinite(number) and self.low <= number <= self.high
        if not valid or isinstance(value, bool) or (self.above and number == self.low):
            raise _invalid(name, self, value)
        return number


@dataclass(frozen=True)
class OrAuto:
    """A number, or "auto" to have it found."""

    number: Real

    def __str__(self) -> str:
        return f"{self.number}, or auto"

    def check(self, name: str, value: object) -> float | str:
        if isinstance(value, str) and value == "auto":
            return value
        try:
            return self.number.check(name, value)
        except InputError:
            raise _invalid(name, self, value) from None


class Choice:
    """One of several names."""

    def __init__(self, *names: str) -> None:
        self.names = names

    def __str__(self) -> str:
        return f"{', '.join(self.names[:-1])} or {self.names[-1]}"

    def check(self, name: str, value: object) -> str:
        if not isinstance(value, str) or value not in self.names:
            raise unknown_name(name, value, self.names)
        return str(value)


class Name:
    """The name of an axis or a unit."""

    def __str__(self) -> str:
        return "a name"

    def check(self, name: str, value: object) -> str:
        if not isinstance(value, str) or not value:
            raise _invalid(name, self, value)
        return str(value)


class Flag:
    def __str__(self) -> str:
        return "true or false"

    def check(self, name: str, value: object) -> bool:
        if not isinstance(value, Hashable) or value not in (True, False):
            raise _invalid(name, self, value)
        return bool(value)


@dataclass(frozen=True)
class Numbers:
    """A fixed number of values of one kind."""

    count: int
    each: Real

    def __str__(self) -> str:
        return f"{self.count} values, each {self.each}"

    def check(self, name: str, value: object) -> tuple[float, ...]:
        if not isinstance(value, list | tuple) or len(value) != self.count:
            raise _invalid(name, self, value)
        return tuple(self.each.check(f"each of {name}", each) for each in value)


class Series:
    """Any number of finite values; as text, separated by commas or in a file of that name."""

    def __str__(self) -> str:
        return "a list of finite numbers, or a text file of them"

    def check(self, name: str, value: object) -> tuple[float, ...]:
        if isinstance(value, str | os.PathLike):
            value = self._parse(name, os.fspath(value))
        try:
            values = tuple(map(float, value)) if isinstance(value, Iterable) else ()
        except (TypeError, ValueError):
            values = ()
        if not values or not all(map(math.isfinite, values)):
            raise InputError(f"{name} must be {self}")
        return values

    def _parse(self, name: str, given: str) -> list[float]:
        is_file = os.path.isfile(given)  # noqa: PTH113 - A long list is too long for a Path.
        try:
            text = text_files.read_text(Path(given)) if is_file else given
            return text_files.parse_numbers(text, heading=f"{name.removesuffix('s')}|theta")
        except InputError as error:
            cause = (
                error
                if is_file or not Path(given).suffix[1:].isalpha()
                else "there is no such file"
            )
            raise InputError(f"{name} must be {self}, but {cause}") from None


@dataclass(frozen=True)
class Raster:
    """A second raster on the image's grid: an array, a DataArray, or a path or URL.

    The operation does not open it. `prepare` finds it in `context.rasters`, and `block` is given
    its part of it, if `block` has a parameter with the option's name.

    A "mask" is read as booleans, and "lines" as the bits of `raster.shapes`; either may be a
    GeoJSON file. A "surface" is the same quantity as the image, measured separately: it is
    converted to the image's unit, and resampled if it lies on another grid.
    """

    content: Content = "any"  # Or "non-negative", "mask", "lines" or "surface".
    or_number: Real | None = None  # Set if one number may be given instead,
    or_names: tuple[str, ...] = ()  # or one of these words, which are then no paths.

    def __str__(self) -> str:
        others = [*self.or_names, *([str(self.or_number)] if self.or_number else [])]
        return ", ".join([*others, "an array or a path"])

    def is_raster(self, value: object) -> bool:
        """Return whether a value that has been checked is an array or a path."""
        is_name = isinstance(value, str) and value in self.or_names
        return not (is_name or isinstance(value, float | None))

    def check(self, name: str, value: object) -> object:
        if isinstance(value, os.PathLike) and os.fspath(value) in self.or_names:
            return f"./{os.fspath(value)}"
        if isinstance(value, str | os.PathLike) and value:
            return os.fspath(value)
        if getattr(value, "ndim", 0) >= 2 or hasattr(value, "data_vars"):  # An array or a dataset.
            return value
        if getattr(value, "shape", None) == () and hasattr(value, "__float__"):
            value = float(value)  # Such as the result of `image.std()`.
        if self.or_number and isinstance(value, numbers.Real):
            return self.or_number.check(name, value)
        given = (
            f"an array of shape {value.shape}"
            if hasattr(value, "ndim") and hasattr(value, "shape")
            else f"{value!r:.40}"
        )
        raise InputError(f"{name} must be {self}, not {given}")


class Frames(Raster):
    """A raster without the image's last axis, such as a flat field. Several frames are averaged."""

    def check(self, name: str, value: object) -> object:
        return value if getattr(value, "ndim", 0) == 1 else super().check(name, value)


def _invalid(name: str, kind: Kind, value: object) -> InputError:
    return InputError(f"{name} must be {kind}, not {value!r}")


@dataclass(frozen=True)
class Option:
    name: str
    default: object
    kind: Kind
    help: str

    def check(self, value: object) -> object:
        """Return the value as a plain Python object, or raise `InputError`."""
        return None if value is None and self.default is None else self.kind.check(self.name, value)


def option(default: Value, kind: Kind, help: str) -> Value:
    """Declare a field of an operation as an option."""
    return dataclasses.field(default=default, metadata={"kind": kind, "help": help})


def where_option() -> RasterLike | None:
    """Declare the option `where`, for an operation that returns `image` on the input's grid."""
    text = "A mask or GeoJSON file of the pixels to change; elsewhere, `image` is the input."
    return cast("RasterLike | None", option(None, Raster("mask"), text))


def options_of(declaration: DataclassInstance | type[DataclassInstance]) -> Iterator[Option]:
    """Yield the options that a dataclass declares."""
    for field in dataclasses.fields(declaration):
        if field.metadata:
            yield Option(field.name, field.default, **field.metadata)
