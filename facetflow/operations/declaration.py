"""The base class with which an operation is declared.

Its function, its command, its help and its pipeline step all follow from one subclass.
"""

from __future__ import annotations

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeAlias, cast

from facetflow.errors import InputError, redact, unknown_name
from facetflow.operations.options import Raster, options_of

if TYPE_CHECKING:
    import xarray as xr

    from facetflow.kernels.noise.report import NoiseReport
    from facetflow.operations.options import RasterLike
    from facetflow.raster.arrays import Arrays, FloatArray
    from facetflow.raster.boxes import Halo, Index, Shape
    from facetflow.raster.dimensions import Dims
    from facetflow.raster.occupancy import Occupancy
    from facetflow.tiling.blocks import TileOrigin
    from facetflow.tiling.context import ImageContext

State: TypeAlias = Any  # Whatever an operation's `prepare` hands to its own `block`.
MAX_HALO = 4096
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
class Operation(ABC):
    """An operation with its options set. A subclass is a frozen dataclass of `option` fields.

    It runs in two phases. `prepare` may look at the whole image, and returns a state. `block` is
    then called for each tile, and may use only that state and the pixels within `halo`.
    """

    name: ClassVar[str]
    variables: ClassVar[Mapping[str, Output]]
    volume_variables: ClassVar[Mapping[str, Output]] = {}  # Further ones, with `ndim=3`.
    references: ClassVar[Sequence[str]] = ()  # The papers that it builds on, as citations.

    # Raised whenever the same options come to give another result, so that no result mixes two.
    revision: ClassVar[int] = 1
    oldest_revision: ClassVar[int] = 1  # The oldest that `block` can still compute.
    copies: ClassVar[float] = 4  # How many arrays of its input's size `block` holds, outputs aside.
    fills: ClassVar[bool] = False  # Whether it gives values to missing pixels.
    # Whether `prepare` takes a lazy image as it is, and asks `context.stored` for what it needs.
    stores_selectively: ClassVar[bool] = False
    whole_planes: ClassVar[bool] = False  # Whether a plane cannot be cut into tiles.
    positional: ClassVar[tuple[str, ...]] = ("image",)  # The first arguments of its function.

    outputs: Sequence[str] | None = None

    # The computation.

    @property
    @abstractmethod
    def halo(self) -> int | Halo:
        """The distance in pixels beyond which one pixel cannot affect another.

        One number is for rows and columns. A tuple has one for each of the last axes that the
        operation works across: with three, `block` is given volumes instead of planes.
        """

    def prepare(self, image: xr.DataArray, context: ImageContext) -> State:
        """Return what every block must know of the whole image, such as its noise level.

        `image` is for its coordinates and attributes; pixels are read through `context`. If the
        state has a dict `result_attrs`, that is added to the result's attributes.
        """
        return self.survey(image, context)

    @abstractmethod
    def block(self, plane: FloatArray, origin: TileOrigin, state: State, /) -> Arrays:
        """Return the wanted variables for a tile with its halo, as if that were the whole image."""

    def dimension_order(self, image: xr.DataArray) -> Dims:
        """Return the image's dimensions with those that `block` works across last."""
        return image.dims

    def for_image(self, image: xr.DataArray) -> Self:
        """Return the operation with those options set that it takes from an image's metadata."""
        return self

    def halos_for(self, state: State) -> Halo:
        """Return the halo that one image needs, which `prepare` may find to be less than `halo`."""
        return self.halos

    def check(self) -> None:
        """Raise `InputError` for options that are valid one by one, but not together."""
        if (halo := max(self.halos)) > MAX_HALO:
            raise InputError(
                f"these options give {self.name} a halo of {halo} pixels, and the limit is "
                f"{MAX_HALO}; use a smaller window or fewer iterations"
            )

    @property
    def zoom(self) -> int:
        """How many times smaller the result's pixels are than the image's."""
        return 1

    def result_shape(self, shape: Sequence[int]) -> Shape:
        return (*shape[:-2], shape[-2] * self.zoom, shape[-1] * self.zoom)

    @property
    def is_bitwise_tileable(self) -> bool:
        """Whether a pixel's bits are the same wherever the image is cut; FFTs round differently."""
        return True

    @property
    def is_local(self) -> bool:
        """Whether `block` may be given any pixels in place of the image's, at any origin.

        It then filters angles by their sine and cosine, and goes around a global grid.
        """
        return False

    # What a plan needs to know.

    @property
    def usual_halos(self) -> Halo:
        """What `halos_for` is likely to return. Tiles are made large beside this."""
        return self.halos

    def occupancy_after(self, occupancy: Occupancy) -> Occupancy:
        """Return where the result may hold data, given where the image does."""
        from facetflow.raster.occupancy import Occupancy

        return Occupancy() if self.fills or self.whole_planes else occupancy.of_result(self.zoom)

    def working_values(self, rows: int, columns: int) -> float:
        """Return the most floats that `block` holds at once, for each plane of this size."""
        return (self.copies + len(self.wanted) * self.zoom**2) * rows * columns

    def block_values(self, shape: Shape) -> float:
        """Return the most floats that `block` holds at once for a block of this shape."""
        return math.prod(shape[:-2]) * self.working_values(*shape[-2:])

    def prepare_bytes(self) -> int:
        """Return the memory that one task of `prepare` takes, if that is much."""
        return self.survey_bytes()

    def scratch_bytes(self, image: xr.DataArray) -> int:
        """Return the most scratch storage that `prepare` takes."""
        return 0

    def scratch_share(self, shape: Shape, occupancy: Occupancy) -> float:
        """Return the most of `scratch_bytes` that a sparse image needs, as a share."""
        return 1.0

    def noise_reports(
        self, context: ImageContext, planes: Sequence[Index] | None = None
    ) -> list[NoiseReport]:
        """Return the noise that the operation finds in these planes, if it estimates any."""
        return []

    # Earlier names of `prepare` and `prepare_bytes`, which existing operations may override.

    def survey(self, image: xr.DataArray, context: ImageContext) -> State:
        return None

    def survey_bytes(self) -> int:
        return 0

    # The options.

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
            if not isinstance(name, str) or name not in self.all_variables():
                raise unknown_name("output", name, self.all_variables())
        return tuple(dict.fromkeys(map(str, names)))

    @classmethod
    def from_settings(cls, settings: Mapping[str, Any]) -> Self:
        """Return the operation with these options; a misspelt name raises `InputError`."""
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
        return cls(**settings)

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

    @property
    def halos(self) -> Halo:
        """The `halo` as a tuple."""
        halo = self.halo
        return halo if isinstance(halo, tuple) else (int(halo), int(halo))

    @property
    def changes_grid(self) -> bool:
        return self.zoom > 1 or self.whole_planes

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
