"""How `smooth` filters a volume, and turns the results into physical derivatives."""

import math
from dataclasses import dataclass

import numpy as np

from facetflow.kernels.plate import volume_filters
from facetflow.kernels.plate.extension import Extension
from facetflow.kernels.plate.volume_extension import VolumeExtension
from facetflow.operations.derivative_outputs import IN_PLANE_PART
from facetflow.operations.thin_plate import PlateOperation
from facetflow.raster import boxes
from facetflow.raster.arrays import Arrays, FloatArray
from facetflow.raster.boxes import Shape
from facetflow.raster.grid.spacing import Spacing
from facetflow.tiling.blocks import TileOrigin

ALONG_Z = {"image": "value", "dz": "z", "dzz": "zz"}  # The outputs that are one filter's result.
SLAB = 2  # Planes that are filtered together, and so read their neighbours from memory only once.
SWAPPED = str.maketrans("rc", "cr")


@dataclass(frozen=True)
class VolumeSmoother:
    operation: PlateOperation
    anisotropy: float

    @property
    def plate(self) -> volume_filters.VolumePlate:
        operation = self.operation
        return volume_filters.plate(
            operation.pixel_stiffness(), self.anisotropy, operation.tolerance
        )

    @property
    def extension(self) -> VolumeExtension:
        along_z = Extension.for_filter(self.plate.z_radius, self.plate.z_sigma)
        return VolumeExtension.of(along_z, self.operation.extension, self.plate.z_sigma)

    def values(self, shape: Shape) -> float:
        """Return the most floats that `block` holds for a block of this shape."""
        extension, wanted = self.extension, len(self.operation.wanted)
        depth, *plane = (size + 2 * more for size, more in zip(shape, extension.depth, strict=True))
        # A cell has a function of four numbers, a place in a queue, and a layer.
        frames = depth * (1 + 6.5 / math.prod(extension.cell))
        frames += SLAB * (2 * wanted + volume_filters.BATCH + 12)
        return frames * plane[0] * (plane[1] + 32) + wanted * math.prod(shape)

    def block(
        self, volume: FloatArray, origin: TileOrigin, spacing: Spacing, z_steps: FloatArray | None
    ) -> Arrays:
        """Return the outputs, which are computed only where they are kept."""
        wanted, kept = self.operation.wanted, origin.kept(volume.shape)
        first, corner = origin.plane[-1], (origin.row, origin.column)
        frame, (z, *start) = self.extension.frame(volume, (first, *corner), kept)
        mixed = {part: name for name, part in IN_PLANE_PART.items() if name in wanted}
        in_plane, of_mixed = (spacing.pixel_derivatives_for(each) for each in (wanted, mixed))
        names = [*in_plane, *(f"z{each}" for each in of_mixed)]
        names += [ALONG_Z[name] for name in wanted if name in ALONG_Z]
        # Where the steps change, even a straight ramp bends from plane to plane.
        stretch = _stretch(z_steps) if "dzz" in wanted else None
        names += [] if stretch is None else ["z"]
        filters = {name: self._filter(name, spacing.transposed) for name in names}
        shape, at = boxes.shape_of(kept[1:]), np.add(corner, boxes.corner_of(kept[1:]))
        results = {name: np.empty(volume.shape, volume.dtype) for name in wanted}
        for offset, plane in enumerate(range(kept[0].start, kept[0].stop)):
            if not offset % SLAB:
                box = (z + offset, *start), (min(SLAB, kept[0].stop - plane), *shape)
                slabs = {k: volume_filters.apply(frame, *box, each) for k, each in filters.items()}
            found = {name: slab[offset % SLAB] for name, slab in slabs.items()}
            for name, each in filters.items():
                if each.z_order and z_steps is not None:
                    found[name] /= float(z_steps[first + plane]) ** each.z_order
            if stretch is not None:
                found["zz"] -= found["z"] * float(stretch[first + plane])
            outputs = spacing.physical_derivatives(found, wanted, *at)
            outputs |= {name: found[key] for name, key in ALONG_Z.items() if name in wanted}
            by_z = {each: found[f"z{each}"] for each in of_mixed}
            for part, values in spacing.physical_derivatives(by_z, mixed, *at).items():
                outputs[mixed[part]] = values
            valid = np.isfinite(volume[plane][kept[1:]])
            for name, values in results.items():
                values[plane][kept[1:]] = np.where(valid, outputs[name], np.nan)
        return results

    def _filter(self, name: str, transposed: bool) -> volume_filters.VolumeFilter:
        if not transposed:
            return self.plate.filter(name)
        return self.plate.filter(name if name == "rc" else name.translate(SWAPPED)).transposed


def _stretch(steps: FloatArray | None) -> FloatArray | None:
    """Return how fast the step grows along z, as a share of itself; None if it is even."""
    if steps is None or not np.ptp(steps):
        return None
    return np.gradient(steps) / steps**2
