"""What each effort of `denoise` runs, and with which constants.

The constants were fitted to the error on development scenes; see the page on methods. This module
imports no compiler, so that a halo is known at once.
"""

from typing import NamedTuple

MARGIN = 6  # Of every frame; the searches for clumps and constant areas expect it.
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


class Effort(NamedTuple):
    patches: int  # In the sample from which the noise is estimated.
    screenings: int  # Rounds of the search for spikes.
    rounds: tuple[Round, ...]


EFFORTS = {
    "best": Effort(
        64,
        2,
        (
            Round(
                (Facets(3, 0.6, 0.49, 0.27, 0.16, 33.0, 400.0, 0.0035, 0.091, 1.6, 0.57, 0.13),),
                (Transforms(16, 4, 1.3, 19.0, 0.91, 0.006, 0.79, 1.2, 0.48, 0.00018),),
            ),
            Round(
                (
                    Facets(3, 0.11, 0.022, 0.15, 0.048, 0.0032, 7.4, 2.2, 0.54, 15.0, 0.12, 0.015),
                    Facets(9, 0.042, 1.0, 0.89, 0.76, 6.0, 17.0, 0.036, 94.0, 71.0, 0.53, 35.0),
                ),
                (
                    Transforms(8, 2, 0.38, 0.95, 0.43, 0.001, 0.001, 2.5, 0.91, 0.011),
                    Transforms(32, 8, 1.1, 1.8, -0.73, 0.039, 0.33, 1.8, 0.0073, 4.9e-05),
                ),
            ),
        ),
    ),
    "fast": Effort(
        24,
        1,
        (
            Round((), (Transforms(8, 4, 1.0, 17.0, 0.37, 0.49, 0.68, 1.3, 0.23, 0.00047),)),
            Round((), (Transforms(16, 8, 1.0, 4.5, -0.25, 0.24, 0.29, 1.6, 0.011, 0.00021),)),
        ),
    ),
}


def halo(effort: str) -> int:
    """Return the distance beyond which one pixel cannot affect another."""
    rounds = sum(each.halo for each in EFFORTS[effort].rounds)
    return OUTLIER_HALO + rounds + SPOT_RADIUS + KEEP_MEAN_RADIUS
