"""A positive function of the image's value, in NumPy and in kernels."""

from typing import NamedTuple

import numpy as np

from facetflow.kernels.compiler import Plane, inline
from facetflow.kernels.simd.lanes import Lanes, fma, maximum, minimum, sqrt


class Curve(NamedTuple):
    """A noise level, or a step of rounding, against the image's value.

    With `x = (value - origin) / span` held between `lowest` and `highest`, it is `scale` times the
    polynomial `constant + linear x + quadratic x^2`, or times its square root. The polynomial is
    never taken below `floor`.
    """

    scale: float
    origin: float = 0.0
    span: float = 1.0
    constant: float = 1.0
    linear: float = 0.0
    quadratic: float = 0.0
    floor: float = 1.0
    lowest: float = 0.0
    highest: float = 0.0
    square_root: bool = False

    @property
    def is_flat(self) -> bool:
        return self.linear == self.quadratic == 0

    def at(self, values: Plane | float) -> Plane:
        x = np.clip((np.asarray(values) - self.origin) / self.span, self.lowest, self.highest)
        polynomial = np.maximum(self.constant + x * (self.linear + x * self.quadratic), self.floor)
        return self.scale * (np.sqrt(polynomial) if self.square_root else polynomial)

    def unscaled(self, origin: float, unit: float) -> "Curve":
        """Return this curve of `(value - origin) / unit` as one of the value, and in its units."""
        return self._replace(
            scale=self.scale * unit, origin=origin + self.origin * unit, span=self.span * unit
        )

    def times(self, factor: float) -> "Curve":
        return self._replace(scale=float(self.scale * factor))


@inline
def curve_at(curve: Curve, value: Lanes) -> Lanes:
    """Evaluate a curve, as `Curve.at` does."""
    x = minimum(maximum((value - curve.origin) * (1 / curve.span), curve.lowest), curve.highest)
    polynomial = maximum(fma(fma(x, curve.quadratic, curve.linear), x, curve.constant), curve.floor)
    return (sqrt(polynomial) if curve.square_root else polynomial) * curve.scale
