"""What it takes to declare an operation, and the public function that follows from it."""

from __future__ import annotations

import functools
import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Concatenate, ParamSpec, cast

from facetflow.errors import InputError, unknown
from facetflow.operations.options import options_of

if TYPE_CHECKING:
    import numpy as np
    import xarray as xr
    from numpy.typing import DTypeLike, NDArray

    from facetflow.tiling.blocks import Arrays, Place, Stencil
    from facetflow.tiling.sampling import Sampler

Options = ParamSpec("Options")
MAX_HALO = 4096


@dataclass(frozen=True)
class Output:
    """A variable that an operation can return."""

    description: str
    units: str = "{value}"  # "{value}" and "{length}" stand for the image's and the ground's units.
    default: bool = False
    dtype: str | None = None  # None is the image's working precision, with NaN for missing.
    missing: int | None = None  # What marks a missing pixel in an integer type.


@dataclass(frozen=True, kw_only=True)
class Operation(ABC):
    """An operation with its options set. A subclass is a frozen dataclass of `option` fields."""

    name: ClassVar[str]
    variables: ClassVar[Mapping[str, Output]]

    outputs: Sequence[str] | None = None

    def __post_init__(self) -> None:
        for each in options_of(self):
            object.__setattr__(self, each.name, each.check(getattr(self, each.name)))
        object.__setattr__(self, "outputs", self._checked_outputs())
        self.check()

    def _checked_outputs(self) -> tuple[str, ...]:
        if self.outputs is None:
            return tuple(name for name, output in self.variables.items() if output.default)
        listed = isinstance(self.outputs, list | tuple | set)
        names = list(self.outputs) if listed else [self.outputs]
        if not names:
            raise InputError(f"outputs is empty; choose from {', '.join(self.variables)}")
        for name in names:
            if not isinstance(name, str) or name not in self.variables:
                raise unknown("output", name, self.variables)
        return tuple(dict.fromkeys(map(str, names)))

    @classmethod
    def from_settings(cls, settings: Mapping[str, Any]) -> Operation:
        """Set options by name, refusing a misspelt one."""
        known = [*(each.name for each in options_of(cls)), "outputs"]
        for name in settings:
            if name not in known:
                raise unknown(f"{cls.name} option", name, known)
        return cls(**settings)

    @property
    def wanted(self) -> tuple[str, ...]:
        """The names of the variables to compute."""
        return cast(tuple[str, ...], self.outputs)

    @property
    def zoom(self) -> int:
        """How many times finer the result's grid is than the image's."""
        return 1

    def settings(self) -> dict[str, Any]:
        """Return the step as a result's attributes record it."""
        options = {each.name: getattr(self, each.name) for each in options_of(self)}
        return {"op": self.name, **options, "outputs": list(self.wanted)}

    def dtypes(self, working: DTypeLike) -> dict[str, np.dtype[Any]]:
        """Return the type of each wanted variable, for an image of this precision."""
        import numpy as np

        return {name: np.dtype(self.variables[name].dtype or working) for name in self.wanted}

    def check(self) -> None:  # noqa: B027
        """Refuse options that are valid one by one, but not together."""

    @abstractmethod
    def apply(self, image: xr.DataArray) -> dict[str, Any]:
        """Return the wanted variables of a float image whose plane is its last two dimensions."""


@dataclass(frozen=True, kw_only=True)
class WindowOperation(Operation):
    """An operation in which a pixel depends only on those within a halo of it."""

    @property
    @abstractmethod
    def halo(self) -> int:
        """The exact distance in pixels beyond which one pixel cannot affect another."""

    def survey(self, image: xr.DataArray, sample: Sampler) -> Any:
        """Return what every block must know of the whole image, such as a statistic."""
        return None

    @abstractmethod
    def block(self, plane: NDArray[Any], place: Place, survey: Any) -> Arrays:
        """Return the wanted variables of a piece of a plane, as if that were the whole image."""

    def check(self) -> None:
        if self.halo > MAX_HALO:
            raise InputError(
                f"these options make {self.name} reach {self.halo} pixels, and the limit is "
                f"{MAX_HALO}; use a smaller window or fewer passes"
            )

    def stencil(self, image: xr.DataArray, sample: Sampler) -> Stencil:
        """Return the operation, bound to this image, in the form that the tiling layer runs."""
        from facetflow.tiling.blocks import Stencil

        block = functools.partial(self.block, survey=self.survey(image, sample))
        return Stencil(self.name, block, self.halo, self.dtypes(image.dtype), self.zoom)

    def apply(self, image: xr.DataArray) -> dict[str, Any]:
        from facetflow.tiling.overlap import map_tiles
        from facetflow.tiling.sampling import Sampler

        return map_tiles(self.stencil(image, Sampler.of(image.data)), image.data)


def public(
    declaration: Callable[Options, Operation],
) -> Callable[Concatenate[Any, Options], xr.Dataset]:
    """Return the function `name(image, *, options)` of an operation, with signature and help."""
    operation_type = cast(type[Operation], declaration)

    def function(image: Any, **options: Any) -> xr.Dataset:
        operation = operation_type.from_settings(options)

        from facetflow.operations.datasets import evaluate

        return evaluate(operation, image)

    outputs, *options = inspect.signature(declaration).parameters.values()
    image = inspect.Parameter("image", inspect.Parameter.POSITIONAL_OR_KEYWORD)
    described = cast(Any, function)
    described.__signature__ = inspect.Signature([image, *options, outputs])
    described.__name__ = described.__qualname__ = operation_type.name
    described.__module__ = "facetflow"
    described.__doc__ = _docstring(operation_type)
    return described


def _docstring(operation: type[Operation]) -> str:
    summary, separator, examples = (inspect.getdoc(operation) or "").partition("\nExamples\n")
    lines = [summary.rstrip(), "", "Parameters", "----------", "image : array or DataArray"]
    lines += ["    NumPy, Dask or xarray; NaN is missing. Dask input gives a lazy result."]
    for each in options_of(operation):
        lines += [f"{each.name} : {each.kind}, default {each.default!r}", f"    {each.help}"]
    lines += ["outputs : list of str, optional", "    The variables to return."]
    lines += ["", "Returns", "-------", "xarray.Dataset"]
    for name, output in operation.variables.items():
        lines += [f"    `{name}`{'' if output.default else ' (on request)'}: {output.description}."]
    return "\n".join(lines) + "\n" + separator + examples
