"""The base class of the operations that can work in three dimensions."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

from facetflow import events
from facetflow.errors import InputError
from facetflow.operations.declaration import Operation
from facetflow.operations.options import Real, Whole, option

if TYPE_CHECKING:
    import xarray as xr

    from facetflow.raster.dimensions import Dims

ANISOTROPY = Real(0.01, 1000)


@dataclass(frozen=True, kw_only=True)
class VolumeOperation(Operation):
    """An operation on planes or, with `ndim=3`, on volumes."""

    ndim: int = option(
        2,
        Whole(2, 3),
        "2 treats each plane by itself; 3 works along z too: the axis named z or depth, or else "
        "the only unnamed one.",
    )
    anisotropy: float | None = option(
        None,
        ANISOTROPY,
        "With ndim=3, the distance between planes over the size of a pixel; by default it is taken "
        "from the coordinates, and is 1 without them.",
    )

    @property
    def least_planes(self) -> int:
        return 2

    def check(self) -> None:
        if self.ndim == 2:
            needs = [name for name in self.wanted if name in self.volume_variables]
            if needs or self.anisotropy:
                raise InputError(f"{needs[0] if needs else 'anisotropy'} needs ndim=3")
        super().check()

    def dimension_order(self, image: xr.DataArray) -> Dims:
        if self.ndim == 2:
            return image.dims
        from facetflow.raster.voxels import z_dimension

        z = z_dimension(image)
        return (*(dim for dim in image.dims[:-2] if dim != z), z, *image.dims[-2:])

    def for_image(self, image: xr.DataArray) -> Self:
        if self.ndim == 3 and (planes := image.shape[-3]) < self.least_planes:
            advice = (
                f"{self.name} needs {self.least_planes} planes to work along z, and has {planes}"
            )
            events.emit(events.Advice(f"{advice}; use ndim=2"))
        if self.ndim == 2:
            return self
        from facetflow.raster.voxels import ZAxis, is_guessed

        z = ZAxis.of(image)
        if self.anisotropy:
            return self
        if is_guessed(z.axis, image):
            advice = f"ndim=3 takes {z.axis.dim} for depth, though the files only number its planes"
            events.emit(events.Advice(f"{advice}; if it is, name it z with the axes option"))
        if z.anisotropy is None:
            if z.axis.step or z.grid.has_coordinates:
                advice = (
                    "the coordinates do not give the shape of a voxel, so it is taken for a cube"
                )
                events.emit(events.Advice(f"{advice}; if it is none, give anisotropy"))
            return self
        # Rounded, so that the last bits of the coordinates do not decide a depth or a halo.
        found = min(max(float(f"{z.anisotropy:.4g}"), ANISOTROPY.low), ANISOTROPY.high)
        chosen = self._copy_with({"anisotropy": found})
        chosen.check()
        return chosen
