"""The arrays that the estimators of one round share."""

from typing import NamedTuple

from facetflow.kernels.compiler import Plane


class Frames(NamedTuple):
    """Frames of one shape, with NaN around the image and in its wider holes.

    An estimator adds to `weights` the square of its precision, and to `shifts` that weight times
    the change that it would make. Both are in units of the typical level.
    """

    values: Plane  # The image with its outliers replaced and its small holes bridged.
    trust: Plane  # How far a facet may rely on each value, from 0 to 1.
    guide: Plane  # The result of the round before, or the values.
    level: Plane  # The noise's standard deviation.
    shifts: Plane
    weights: Plane
    width: int  # Of the image.
    typical_level: float
