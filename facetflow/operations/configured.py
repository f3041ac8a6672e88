"""What an operation has because it has options and outputs: their checks and their records."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import Field, dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Self, cast

from facetflow.errors import InputError, redact, unknown_name
from facetflow.operations.options import Raster, options_of

if TYPE_CHECKING:
    from facetflow.operations.options import RasterLike

AN_ARRAY = "an array"  # What is recorded for a raster option that is not a path.


@dataclass(frozen=True)
class Output:
    """A variable that an operation can return."""

    description: str
    # "{value}", "{length}" and "{depth}" stand for the units of the image, of the map and along z.
    units: str = "{value}"
    default: bool = False  # Whether it is returned when `outputs` is not given.
    dtype: str | None = None  # None is the image's working precision, with NaN for missing.
    missing: int | None = None  # What marks a missing pixel in an integer type.
    outside_mask: float | None = None  # Its value outside `where`; None makes it missing there.

    @property
    def missing_value(self) -> float:
        return math.nan if self.missing is None else self.missing


@dataclass(frozen=True, kw_only=True)
class Configured:
    name: ClassVar[str]
    variables: ClassVar[Mapping[str, Output]]
    volume_variables: ClassVar[Mapping[str, Output]] = {}  # Further ones, with `ndim=3`.

    outputs: Sequence[str] | None = None

    def check(self) -> None:
        """Raise `InputError` for options that are valid one by one, but not together."""

    def __post_init__(self) -> None:
        self._check_declaration()
        for each in options_of(self):
            object.__setattr__(self, each.name, each.check(getattr(self, each.name)))
        object.__setattr__(self, "outputs", self._checked_outputs())
        self.check()

    @classmethod
    def _check_declaration(cls) -> None:
        for member in ("name", "variables"):
            if not hasattr(cls, member):
                raise InputError(f"the operation {cls.__name__} must declare `{member}`")
        if any(isinstance(each, Field) for kind in cls.__mro__ for each in vars(kind).values()):
            raise InputError(f"put @dataclass(frozen=True, kw_only=True) above {cls.__name__}")

    def _checked_outputs(self) -> tuple[str, ...]:
        if self.outputs is None:
            return tuple(name for name, output in self.variables.items() if output.default)
        listed = isinstance(self.outputs, list | tuple | set)
        names = list(self.outputs) if listed else [self.outputs]
        if not names:
            raise InputError(f"outputs is empty; choose from {', '.join(self.variables)}")
        for name in names:
            if not isinstance(name, str) or name not in self.all_variables():
                raise unknown_name("output", name, self.all_variables())
        return tuple(dict.fromkeys(map(str, names)))

    @classmethod
    def from_settings(cls, settings: Mapping[str, Any], /, **others: Any) -> Self:  # noqa: ANN401
        """Return the operation with these options; a misspelt name raises `InputError`."""
        cls._check_declaration()
        known = [*cls.defaults(), "outputs"]
        if "ndim" in settings and "ndim" not in known:
            if settings["ndim"] != 2:
                raise InputError(
                    f"{cls.name} works plane by plane; ndim=3 is for denoise, relax and smooth"
                )
            settings = {name: value for name, value in settings.items() if name != "ndim"}
        for name in settings:
            if name not in known:
                raise unknown_name(f"{cls.name} option", name, known)
        return cls(**settings, **others)

    @classmethod
    def all_variables(cls) -> dict[str, Output]:
        return {**cls.variables, **cls.volume_variables}

    @classmethod
    def defaults(cls) -> dict[str, object]:
        return {each.name: each.default for each in options_of(cls)}

    def settings(self) -> dict[str, object]:
        """Return the operation's name, options and outputs, as values that JSON can hold."""
        plain = self.without_arrays()
        options = {name: getattr(plain, name) for name in self.defaults()}
        return {"op": self.name, **options, "outputs": list(self.wanted)}

    def recorded_settings(self) -> dict[str, object]:
        """Return the `settings` as a result stores them, without the credentials in any URL."""
        return {k: redact(v) if isinstance(v, str) else v for k, v in self.settings().items()}

    @property
    def wanted(self) -> tuple[str, ...]:
        """The names of the variables to compute."""
        return cast(tuple[str, ...], self.outputs)

    def raster_options(self) -> dict[str, tuple[Raster, RasterLike]]:
        """Return the kind and the value of each option that has been given a raster."""
        return {
            each.name: (each.kind, value)
            for each in options_of(self)
            if isinstance(each.kind, Raster)
            and each.kind.is_raster(value := getattr(self, each.name))
        }

    def without_arrays(self) -> Self:
        """Return a copy that is small enough to send with every task: arrays are `AN_ARRAY`."""
        rasters = self.raster_options().items()
        return self._copy_with({n: AN_ARRAY for n, (_, v) in rasters if not isinstance(v, str)})

    def without_raster(self, name: str) -> Self:
        """Return a copy in which this raster option is not given."""
        return self._copy_with({name: None})

    def at_revision(self, revision: int) -> Self:
        """Return this operation as an earlier revision of its algorithm."""
        return self._copy_with({"revision": revision})

    def _copy_with(self, attributes: Mapping[str, object]) -> Self:
        changed = copy.copy(self)
        for name, value in attributes.items():
            object.__setattr__(changed, name, value)
        return changed
