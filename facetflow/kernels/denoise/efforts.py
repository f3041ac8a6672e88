"""What each effort of `denoise` runs, and with which constants.

The constants were fitted to the error on development scenes; see the page on methods. This module
imports no compiler, so that a halo is known at once.
"""

from typing import NamedTuple

MARGIN = 6  # Of every frame.
# Outliers are replaced, and holes bridged, from this far: the noise level looks 11 pixels out, a
# clump's seed 5, two rounds of screening reach 2 each, and a bridge 3.
OUTLIER_HALO = 23
LEVEL_RADIUS = 2  # Of the mean value at which the level curve is read.
SPOT_RADIUS = 2  # Of the blur that finds lost spots.
KEEP_MEAN_RADIUS = 8  # How far `keep_mean` spreads what was removed.


class Facets(NamedTuple):
    """Facets of one window size. Distances are in noise levels."""

    window: int
    weight: float  # Of these estimates among those of the round.
    off_tangent: float  # How fast a pixel's weight falls with its distance from the tangent plane,
    off_guide: float  # from the guide's facet,
    off_fit: float  # and, for an estimate, from the final facet.
    slope_ridge: float
    bend_ridge: float
    guide_detail: float  # How much the guide's misfit, and the data's beyond `noise_misfit`,
    data_detail: float  # count as real detail.
    noise_misfit: float
    kept_cost: float  # What a kept residual, and missed detail, add to an estimate's variance.
    detail_cost: float


class Transforms(NamedTuple):
    """Sliding block transforms of one size. Energies are in units of the noise's variance."""

    size: int
    stride: int
    weight: float  # Of these estimates among those of the round.
    threshold: float  # The energy at which a coefficient is halved,
    slope: float  # and the power of the frequency by which that grows.
    sides: float  # How much the energies of the coefficients beside one count towards its own,
    corners: float  # and those diagonal to it.
    taper: float  # The power of the sine window with which blocks are averaged.
    misfit_cost: float  # What removing more than the noise adds to an estimate's variance.
    least_variance: float


class Round(NamedTuple):
    """Estimates that are averaged. The data guides the first round, and that the next."""

    facets: tuple[Facets, ...]
    transforms: tuple[Transforms, ...]

    @property
    def halo(self) -> int:
        sides = [each.window for each in self.facets] + [each.size for each in self.transforms]
        return LEVEL_RADIUS + max(sides) - 1


EFFORTS = {
    "best": (
        Round(
            (Facets(3, 0.56, 0.97, 0.12, 0.11, 24.0, 390.0, 0.0044, 0.078, 1.8, 0.61, 0.13),),
            (Transforms(16, 4, 1.4, 15.0, 0.54, 0.11, 0.46, 3.4, 0.5, 0.00024),),
        ),
        Round(
            (
                Facets(3, 0.17, 0.046, 0.26, 0.0032, 0.0066, 9.0, 2.5, 0.54, 13.0, 0.086, 0.017),
                Facets(9, 0.019, 1.8, 1.2, 0.72, 5.5, 20.0, 0.035, 94.0, 71.0, 0.52, 16.0),
            ),
            (
                Transforms(8, 2, 0.3, 1.7, 2.9, 0.005, 0.027, 4.1, 0.58, 0.0053),
                Transforms(32, 8, 0.77, 1.6, -0.6, 0.1, 0.35, 1.7, 0.017, 7.4e-05),
            ),
        ),
    ),
    "fast": (
        Round(
            (),
            (Transforms(16, 8, 1.7, 26.0, 0.031, 0.43, 0.78, 4.0, 0.1, 0.00075),),
        ),
        Round(
            (),
            (
                Transforms(8, 4, 0.18, 18.0, 0.47, 0.014, 0.15, 1.3, 0.38, 0.0032),
                Transforms(16, 8, 0.34, 3.1, -0.087, 0.6, 0.58, 1.6, 0.073, 0.00017),
            ),
        ),
    ),
}


def halo(effort: str, keep_mean: bool) -> int:
    """Return the distance beyond which one pixel cannot affect another."""
    return (
        OUTLIER_HALO
        + SPOT_RADIUS
        + sum(each.halo for each in EFFORTS[effort])
        + KEEP_MEAN_RADIUS * keep_mean
    )
