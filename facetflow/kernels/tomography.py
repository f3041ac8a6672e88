"""Row-action sweeps: through a parallel beam's rays without a matrix, or through a sparse one.

A ray samples each row or column that it crosses by linear interpolation (Joseph 1982). The layout
is that of scikit-image's `radon`: the axis is at pixel `side // 2`, and a point lies at
`x cos a - y sin a` on the detector.
"""

import math
from collections.abc import Callable
from typing import Any

from numba import uintp as unsigned

from facetflow.kernels.compiler import Kernel, Plane, inline

PROJECT, BACK_PROJECT, ART_UPDATE = range(3)
FRAME = 2  # Zeros around the image, so that a ray's ends need no checks.


@Kernel
def rays() -> Callable[..., None]:
    def ray_tracing(
        readings: Plane,
        projected: Plane,
        pixels: Plane,
        angles: Plane,
        centre: float,
        mode: int,
        relaxation: float,
    ) -> None:
        # `readings` and `projected` are by view and detector. Rays stop at the inscribed circle.
        side = readings.shape[1]
        axis, stride = side // 2, side + 2 * FRAME
        radius = max(axis, side - 1 - axis) + 0.5
        for view in range(len(angles)):
            cosine, sine = math.cos(angles[view]), math.sin(angles[view])
            # The ray steps along one axis, and drifts along the other.
            if abs(cosine) >= abs(sine):
                lead, lean, along, across = cosine, sine, stride, 1
            else:
                lead, lean, along, across = -sine, -cosine, 1, stride
            drift, length = lean / lead, 1 / abs(lead)
            for detector in range(readings.shape[1]):
                offset, reading = detector - centre, readings[view, detector]
                reach = math.sqrt(max(radius * radius - offset * offset, 0.0)) * abs(lead)
                first = max(math.ceil(axis - offset * lean - reach), 0)
                last = min(math.floor(axis - offset * lean + reach), side - 1) if reach else -1
                ray = FRAME + axis + offset / lead - axis * drift, drift, first, last, along, across
                if mode == BACK_PROJECT:
                    back_project(pixels, ray, reading * length)
                elif mode == PROJECT:
                    projected[view, detector] = integrate(pixels, ray) * length
                elif reading == reading:
                    # A ray's squared norm, near enough. Short rays at the rim would magnify noise.
                    norm = (
                        max(last - first + 1, side / 4)
                        * length
                        * (1 if drift * drift < 1e-4 else 0.8)
                    )
                    back_project(
                        pixels, ray, relaxation * (reading - integrate(pixels, ray) * length) / norm
                    )

    return ray_tracing


@inline
def integrate(pixels: Plane, ray: Any) -> float:
    start, drift, first, last, along, across = ray
    total = 0.0
    for k in range(first, last + 1):
        place = start + k * drift
        at, share = unsigned((FRAME + k) * along + int(place) * across), place - int(place)
        total += pixels[at] + share * (pixels[at + unsigned(across)] - pixels[at])
    return total


@inline
def back_project(pixels: Plane, ray: Any, amount: float) -> None:
    start, drift, first, last, along, across = ray
    for k in range(first, last + 1):
        place = start + k * drift
        at, share = (
            unsigned((FRAME + k) * along + int(place) * across),
            amount * (place - int(place)),
        )
        pixels[at] += amount - share
        pixels[at + unsigned(across)] += share


@Kernel
def sparse_rows() -> Callable[..., None]:
    def kaczmarz_sweep(
        data: Plane, columns: Any, starts: Any, readings: Plane, gains: Plane, x: Plane
    ) -> None:
        for row in range(len(readings)):
            gap = readings[row]
            for k in range(starts[row], starts[row + 1]):
                gap -= data[k] * x[columns[k]]
            for k in range(starts[row], starts[row + 1]):
                x[columns[k]] += gains[row] * gap * data[k]

    return kaczmarz_sweep
