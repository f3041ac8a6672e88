"""What each effort of `denoise` runs, and with which constants.

The constants were fitted to the error on development scenes; see the page on methods. This module
imports no compiler, so that a halo is known at once.
"""

from typing import NamedTuple

MARGIN = 6  # Of every frame; the searches for clumps and constant areas expect it.
# Outliers are replaced, and holes interpolated, from this far: the noise level looks 11 pixels
# out, a clump's seed 5, two rounds of screening reach 2 each, and the interpolation 3.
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
    threshold: float  # The energy at which a coefficient is halved.
    frequency_exponent: float  # That threshold is proportional to this power of the frequency.
    sides: float  # How much the energies of the coefficients beside one count towards its own,
    corners: float  # and those diagonal to it.
    taper: float  # The power of the sine window with which blocks are averaged.
    misfit_cost: float  # What removing more than the noise adds to an estimate's variance.
    least_variance: float


class Round(NamedTuple):
    """Estimates that are averaged. The data guides the first round, and its result the next."""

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


FIRST_FACETS = Facets(
    window=3,
    weight=0.6,
    off_tangent=0.49,
    off_guide=0.27,
    off_fit=0.16,
    slope_ridge=33.0,
    bend_ridge=400.0,
    guide_detail=0.0035,
    data_detail=0.091,
    noise_misfit=1.6,
    kept_cost=0.57,
    detail_cost=0.13,
)
THRESHOLDS = Transforms(
    size=16,
    stride=4,
    weight=1.3,
    threshold=19.0,
    frequency_exponent=0.91,
    sides=0.006,
    corners=0.79,
    taper=1.2,
    misfit_cost=0.48,
    least_variance=0.00018,
)
SMALL_FACETS = Facets(
    window=3,
    weight=0.11,
    off_tangent=0.022,
    off_guide=0.15,
    off_fit=0.048,
    slope_ridge=0.0032,
    bend_ridge=7.4,
    guide_detail=2.2,
    data_detail=0.54,
    noise_misfit=15.0,
    kept_cost=0.12,
    detail_cost=0.015,
)
LARGE_FACETS = Facets(
    window=9,
    weight=0.042,
    off_tangent=1.0,
    off_guide=0.89,
    off_fit=0.76,
    slope_ridge=6.0,
    bend_ridge=17.0,
    guide_detail=0.036,
    data_detail=94.0,
    noise_misfit=71.0,
    kept_cost=0.53,
    detail_cost=35.0,
)
SMALL_WIENER = Transforms(
    size=8,
    stride=2,
    weight=0.38,
    threshold=0.95,
    frequency_exponent=0.43,
    sides=0.001,
    corners=0.001,
    taper=2.5,
    misfit_cost=0.91,
    least_variance=0.011,
)
LARGE_WIENER = Transforms(
    size=32,
    stride=8,
    weight=1.1,
    threshold=1.8,
    frequency_exponent=-0.73,
    sides=0.039,
    corners=0.33,
    taper=1.8,
    misfit_cost=0.0073,
    least_variance=4.9e-05,
)
FAST_THRESHOLDS = Transforms(
    size=8,
    stride=4,
    weight=1.0,
    threshold=17.0,
    frequency_exponent=0.37,
    sides=0.49,
    corners=0.68,
    taper=1.3,
    misfit_cost=0.23,
    least_variance=0.00047,
)
FAST_WIENER = Transforms(
    size=16,
    stride=8,
    weight=1.0,
    threshold=4.5,
    frequency_exponent=-0.25,
    sides=0.24,
    corners=0.29,
    taper=1.6,
    misfit_cost=0.011,
    least_variance=0.00021,
)

EFFORTS = {
    "best": Effort(
        patches=64,
        screenings=2,
        rounds=(
            Round((FIRST_FACETS,), (THRESHOLDS,)),
            Round((SMALL_FACETS, LARGE_FACETS), (SMALL_WIENER, LARGE_WIENER)),
        ),
    ),
    "fast": Effort(
        patches=24, screenings=1, rounds=(Round((), (FAST_THRESHOLDS,)), Round((), (FAST_WIENER,)))
    ),
}


def halo(effort: str) -> int:
    """Return the distance beyond which one pixel cannot affect another."""
    rounds = sum(each.halo for each in EFFORTS[effort].rounds)
    return OUTLIER_HALO + rounds + SPOT_RADIUS + KEEP_MEAN_RADIUS
