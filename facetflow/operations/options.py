"""Options of operations: each is declared once, with its default, its help and its valid values."""

import dataclasses
import math
import numbers
import os
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol, TypeVar

from facetflow.errors import InputError, unknown

Value = TypeVar("Value")


class Kind(Protocol):
    """The values that an option takes; `str(kind)` describes them."""

    def check(self, name: str, value: Any) -> Any:
        """Return the value as a plain Python object, or refuse it."""


@dataclass(frozen=True)
class Whole:
    low: int
    high: int
    odd: bool = False

    def __str__(self) -> str:
        return f"{'an odd' if self.odd else 'a whole'} number from {self.low} to {self.high}"

    def check(self, name: str, value: Any) -> int:
        valid = isinstance(value, numbers.Integral) and self.low <= int(value) <= self.high
        if not valid or isinstance(value, bool) or (self.odd and value % 2 == 0):
            raise _refusal(name, self, value)
        return int(value)


@dataclass(frozen=True)
class Real:
    low: float = 0.0
    high: float = math.inf
    above: bool = False  # Whether `low` itself is excluded.

    def __str__(self) -> str:
        start = f"above {self.low:g}" if self.above else f"from {self.low:g}"
        end = f" up to {self.high:g}" if self.high < math.inf else "" if self.above else " up"
        return f"a number {start}{end}"

    def check(self, name: str, value: Any) -> float:
        number = float(value) if isinstance(value, numbers.Real) else math.nan
        valid = math.isfinite(number) and self.low <= number <= self.high
        if not valid or isinstance(value, bool) or (self.above and number == self.low):
            raise _refusal(name, self, value)
        return number


class Choice:
    def __init__(self, *names: str) -> None:
        self.names = names

    def __str__(self) -> str:
        return f"{', '.join(self.names[:-1])} or {self.names[-1]}"

    def check(self, name: str, value: Any) -> str:
        if not isinstance(value, str) or value not in self.names:
            raise unknown(name, value, self.names)
        return str(value)


@dataclass(frozen=True)
class Numbers:
    """A fixed number of values of one kind."""

    count: int
    each: Real

    def __str__(self) -> str:
        return f"{self.count} values, each {self.each}"

    def check(self, name: str, value: Any) -> tuple[float, ...]:
        if not isinstance(value, list | tuple) or len(value) != self.count:
            raise _refusal(name, self, value)
        return tuple(self.each.check(f"each of {name}", each) for each in value)


class Series:
    """Any number of finite values; as text, separated by commas or in a file of that name."""

    def __str__(self) -> str:
        return "a list of finite numbers, or a text file of them"

    def check(self, name: str, value: Any) -> tuple[float, ...]:
        try:
            if isinstance(value, str | os.PathLike):
                text = Path(value).read_text("utf-8-sig") if os.path.isfile(value) else str(value)  # noqa: PTH113
                value = text.replace(",", " ").split()
            values = tuple(map(float, value))
        except (TypeError, ValueError):
            values = ()
        if not values or not all(map(math.isfinite, values)):
            raise InputError(f"{name} must be {self}")
        return values


class Raster:
    """Another image: an array, or the path of one."""

    def __str__(self) -> str:
        return "an array or a path"

    def check(self, name: str, value: Any) -> Any:
        if isinstance(value, str | os.PathLike):
            return os.fspath(value)
        if getattr(value, "ndim", 0) < 2:
            raise InputError(f"{name} must be an image: {self}")
        return value


class Flag:
    def __str__(self) -> str:
        return "true or false"

    def check(self, name: str, value: Any) -> bool:
        if not isinstance(value, Hashable) or value not in (True, False):
            raise _refusal(name, self, value)
        return bool(value)


def _refusal(name: str, kind: Kind, value: Any) -> InputError:
    return InputError(f"{name} must be {kind}, not {value!r}")


@dataclass(frozen=True)
class Option:
    name: str
    default: Any
    kind: Kind
    help: str

    def check(self, value: Any) -> Any:
        """Return the value as a plain Python object, or refuse it."""
        return None if value is None and self.default is None else self.kind.check(self.name, value)


def option(default: Value, kind: Kind, help: str) -> Value:
    """Declare a field of an operation as an option."""
    return dataclasses.field(default=default, metadata={"kind": kind, "help": help})


def options_of(declaration: Any) -> Iterator[Option]:
    """Yield the options that a dataclass declares."""
    for field in dataclasses.fields(declaration):
        if field.metadata:
            yield Option(field.name, field.default, **field.metadata)
