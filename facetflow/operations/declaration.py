"""The base class with which an operation is declared.

Its function, its command, its help and its pipeline step all follow from one subclass.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, Self

from facetflow.compat.operations import reads_its_image
from facetflow.operations.configured import AN_ARRAY, Output
from facetflow.operations.footprint import MAX_HALO, Footprint, State

if TYPE_CHECKING:
    import xarray as xr

    from facetflow.kernels.noise.report import NoiseReport
    from facetflow.raster.arrays import Arrays, Attributes, FloatArray
    from facetflow.raster.boxes import Index
    from facetflow.raster.dimensions import Dims
    from facetflow.tiling.blocks import TileOrigin
    from facetflow.tiling.context import ImageContext

__all__ = ["AN_ARRAY", "MAX_HALO", "Operation", "Output", "State"]


@dataclass(frozen=True, kw_only=True)
class Operation(Footprint):
    """An operation with its options set. A subclass is a frozen dataclass of `option` fields.

    It runs in two phases. `prepare` may look at the whole image, and returns a state. `block` is
    then called for each tile, and may use only that state and the pixels within `halo`.
    """

    references: ClassVar[Sequence[str]] = ()  # The papers that it builds on, as citations.

    # Raised whenever the same options come to give another result, so that no result mixes two.
    revision: ClassVar[int] = 1
    oldest_revision: ClassVar[int] = 1  # The oldest that `block` can still compute.
    # Whether `prepare` takes a lazy image as it is, and asks `context.stored` for what it needs.
    stores_selectively: ClassVar[bool] = False
    # Whether `prepare` can leave out the planes that a job does not compute.
    prepares_by_plane: ClassVar[bool] = False
    # Whether it spans the image, and yet prepares no more for a preview than the crops need.
    prepares_on_demand: ClassVar[bool] = False
    probes_planes: ClassVar[bool] = False  # Whether it samples some of those all the same.
    # Whether its `result_attrs` hold what `provenance.findings` puts into words.
    has_findings: ClassVar[bool] = False
    positional: ClassVar[tuple[str, ...]] = ("image",)  # The first arguments of its function.

    def prepare(self, image: xr.DataArray, context: ImageContext) -> State:
        """Return what every block must know of the whole image, such as its noise level.

        `image` is for its coordinates and attributes; pixels are read through `context`. If the
        state has a dict `result_attrs`, that is added to the result's attributes. If it has a
        method `findings(box)`, a preview lists the phrases that this returns for each crop.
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

    def with_order_found(self, image: xr.DataArray, context: ImageContext) -> Self:
        """Return the operation with what `dimension_order` must know of the source's pixels."""
        return self

    def with_shape_found(self, image: xr.DataArray, context: ImageContext) -> Self:
        """Return the operation with what `result_shape` must know of the source's pixels.

        This is asked only if it has `whole_planes`. Both are asked of a plan too, so read little.
        """
        return self

    def image_attributes(self, attrs: Attributes) -> Attributes:
        """Return the attributes of the output `image`, given those of the input."""
        return attrs

    @property
    def prepares_from_pixels(self) -> bool:
        """Whether `prepare` may read pixels, and not only coordinates and attributes."""
        return type(self).prepare is not Operation.prepare or reads_its_image(self)

    @property
    def reads_other_planes(self) -> bool:
        """Whether `prepare` may read planes of its input that the job does not compute."""
        return self.prepares_from_pixels and (self.probes_planes or not self.prepares_by_plane)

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

    @property
    def mixes_pixels(self) -> bool:
        """Whether it combines values, which angles and class codes do not allow."""
        return True

    def noise_reports(
        self, context: ImageContext, planes: Sequence[Index] | None = None
    ) -> list[NoiseReport]:
        """Return the noise that the operation finds in these planes, if it estimates any."""
        return []
