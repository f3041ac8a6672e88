"""What it takes to declare an operation, and the public function that follows from it."""

from __future__ import annotations

import copy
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

    from facetflow.tiling.blocks import Arrays, BlockFunction, TileOrigin
    from facetflow.tiling.context import ImageContext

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
    """An operation with its options set. A subclass is a frozen dataclass of `option` fields.

    It may first `survey` the whole image. Then `block` computes it piece by piece, a pixel
    depending only on the survey and on the pixels within `halo`.
    """

    name: ClassVar[str]
    variables: ClassVar[Mapping[str, Output]]

    # Raised whenever the same options come to give another result, so that none mixes the two.
    revision: ClassVar[int] = 1
    oldest_revision: ClassVar[int] = 1  # That `block` can still compute, to finish a job.
    copies: ClassVar[float] = 4  # Arrays of a block's size that it holds beside its outputs.
    fills: ClassVar[bool] = False  # Whether it gives values to missing pixels.
    whole_planes: ClassVar[bool] = False  # Whether a plane cannot be cut into tiles.
    positional: ClassVar[tuple[str, ...]] = ("image",)  # Its function's first arguments.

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

    def at_revision(self, revision: int) -> Operation:
        """Return this operation as an earlier revision of its algorithm."""
        earlier = copy.copy(self)
        object.__setattr__(earlier, "revision", revision)
        return earlier

    @property
    def wanted(self) -> tuple[str, ...]:
        """The names of the variables to compute."""
        return cast(tuple[str, ...], self.outputs)

    @property
    def zoom(self) -> int:
        """How many times finer the result's grid is than the image's."""
        return 1

    @property
    def regrids(self) -> bool:
        """Whether the result's grid differs from the image's."""
        return self.zoom > 1 or self.whole_planes

    def result_shape(self, shape: Sequence[int]) -> tuple[int, ...]:
        return (*shape[:-2], shape[-2] * self.zoom, shape[-1] * self.zoom)

    def working_values(self, rows: int, columns: int) -> float:
        """Return the most floats that `block` holds at once for a piece of this size."""
        return (self.copies + len(self.wanted) * self.zoom**2) * rows * columns

    def scratch_bytes(self, image: xr.DataArray) -> int:
        """Return the most temporary storage that the survey takes."""
        return 0

    def survey_bytes(self) -> int:
        """Return the memory that one task of the survey takes, if that is much."""
        return 0

    def other_sources(self) -> list[str]:
        """Return the paths that the operation reads besides the image."""
        return []

    @classmethod
    def defaults(cls) -> dict[str, Any]:
        return {each.name: each.default for each in options_of(cls)}

    def settings(self) -> dict[str, Any]:
        """Return the step as a result's attributes record it."""
        options = {each.name: getattr(self, each.name) for each in options_of(self)}
        options |= {name: "an array" for name, value in options.items() if hasattr(value, "ndim")}
        return {"op": self.name, **options, "outputs": list(self.wanted)}

    def dtypes(self, working: DTypeLike) -> dict[str, np.dtype[Any]]:
        """Return the type of each wanted variable, for an image of this precision."""
        import numpy as np

        return {name: np.dtype(self.variables[name].dtype or working) for name in self.wanted}

    @property
    @abstractmethod
    def halo(self) -> int:
        """The exact distance in pixels beyond which one pixel cannot affect another."""

    def survey(self, image: xr.DataArray, whole: ImageContext) -> Any:
        """Return what every block must know of the whole image, such as a statistic."""
        return None

    @abstractmethod
    def block(self, plane: NDArray[Any], place: TileOrigin, survey: Any) -> Arrays:
        """Return the wanted variables of a piece of a plane, as if that were the whole image."""

    def check(self) -> None:
        """Refuse options that are valid one by one, but not together."""
        if self.halo > MAX_HALO:
            raise InputError(
                f"these options make {self.name} reach {self.halo} pixels, and the limit is "
                f"{MAX_HALO}; use a smaller window or fewer passes"
            )

    def stencil(self, image: xr.DataArray, whole: ImageContext) -> BlockFunction:
        """Return the operation, bound to this image, in the form that the tiling layer runs."""
        from facetflow.tiling.blocks import BlockFunction

        survey = self.survey(image, whole)
        block, notes = functools.partial(self.block, survey=survey), getattr(survey, "notes", {})
        plane = self.result_shape(image.shape)[-2:] if self.whole_planes else None
        return BlockFunction(
            self.name, block, self.halo, self.dtypes(image.dtype), self.zoom, notes, plane
        )


def public(
    declaration: Callable[Options, Operation],
) -> Callable[Concatenate[Any, Options], xr.Dataset]:
    """Return the function `name(image, *, options)` of an operation, with signature and help."""
    operation_type = cast(type[Operation], declaration)

    first, *further = operation_type.positional

    def function(*arguments: Any, **options: Any) -> xr.Dataset:
        names = operation_type.positional
        if len(arguments) > len(names) or not (arguments or first in options):
            raise TypeError(f"{operation_type.name} takes {' and '.join(names)}; name all else")
        options = dict(**dict(zip(names, arguments, strict=False)), **options)
        image = options.pop(first)
        operation = operation_type.from_settings(options)

        from facetflow.api.evaluation import evaluate

        return evaluate(operation, image)

    outputs, *options = inspect.signature(declaration).parameters.values()
    image = inspect.Parameter(first, inspect.Parameter.POSITIONAL_OR_KEYWORD)
    options = [p.replace(kind=image.kind) if p.name in further else p for p in options]
    described = cast(Any, function)
    described.__signature__ = inspect.Signature([image, *options, outputs])
    described.__name__ = described.__qualname__ = operation_type.name
    described.__module__ = "facetflow"
    described.__doc__ = _docstring(operation_type)
    return described


def _docstring(operation: type[Operation]) -> str:
    summary, separator, examples = (inspect.getdoc(operation) or "").partition("\nExamples\n")
    lines = [
        summary.rstrip(),
        "",
        "Parameters",
        "----------",
        f"{operation.positional[0]} : array or DataArray",
    ]
    lines += ["    NumPy, Dask or xarray; NaN is missing. Dask input gives a lazy result."]
    for each in options_of(operation):
        lines += [f"{each.name} : {each.kind}, default {each.default!r}", f"    {each.help}"]
    lines += ["outputs : list of str, optional", "    The variables to return."]
    lines += ["", "Returns", "-------", "xarray.Dataset"]
    for name, output in operation.variables.items():
        lines += [f"    `{name}`{'' if output.default else ' (on request)'}: {output.description}."]
    return "\n".join(lines) + "\n" + separator + examples
