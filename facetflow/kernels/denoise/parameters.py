"""What each effort of `denoise` runs, and with which constants.

The constants were fitted to the error on development scenes; see the page on methods. This module
imports no compiler, so that a halo is known at once.
"""

from typing import NamedTuple

MARGIN = 6  # Of every frame; the searches for clumps and constant areas expect it.
# Outliers are replaced, and holes interpolated, from this far: the noise level looks 11 pixels
# out, a clump's seed 5, the two rounds of screening reach 6 and 2, and the interpolation 3.
OUTLIER_HALO = 28
LEVEL_RADIUS = 1  # Of the mean value at which the level curve is read.
SPOT_RADIUS = (
    3  # How far around its peak a spot is restored; the peak is judged from 4 pixels away.
)
KEEP_MEAN_RADIUS = 8  # How far `keep_mean` spreads what was removed.
FINISHING_HALO = SPOT_RADIUS + 4 + KEEP_MEAN_RADIUS


class Facets(NamedTuple):
    """Sloped facets of one window size. Distances are in noise levels."""

    window: int
    weight: float  # Of these estimates among those of the round.
    off_tangent: float  # How fast a pixel's weight falls with its distance from the tangent plane,
    off_guide: float  # from the guide's facet,
    off_fit: float  # and, for an estimate, from the final facet.
    slope_ridge: float
    guide_detail: float  # How much the guide's misfit, and the data's beyond `noise_misfit`,
    data_detail: float  # count as real detail.
    noise_misfit: float
    kept_cost: float  # What a kept residual, and missed detail, add to an estimate's variance.
    detail_cost: float
    # Under correlated noise, the weight and the level grow with these powers of its `redness`.
    red_weight: float = -6.0
    red_noise: float = 1.3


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
    # Under correlated noise, the weight and the variances grow with these powers of its `redness`,
    red_weight: float = 0.0
    red_variance: float = 0.45
    red_tilt: float = 0.0  # and this multiple of its logarithm adds to `frequency_exponent`.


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


SMALL_FACETS = Facets(
    window=3,
    weight=4.5,
    off_tangent=0.09,
    off_guide=0.26,
    off_fit=0.12,
    slope_ridge=10.0,
    guide_detail=0.0089,
    data_detail=0.11,
    noise_misfit=1.0,
    kept_cost=1.4,
    detail_cost=0.12,
    red_weight=-5.9,
    red_noise=0.89,
)
SMALL_THRESHOLDS = Transforms(
    size=8,
    stride=4,
    weight=12.0,
    threshold=13.0,
    frequency_exponent=0.53,
    sides=0.46,
    corners=0.43,
    taper=2.0,
    misfit_cost=0.39,
    least_variance=0.00015,
    red_weight=-2.8,
    red_variance=1.0,
    red_tilt=0.65,
)
LARGE_THRESHOLDS = Transforms(
    size=32,
    stride=8,
    weight=1.3,
    threshold=34.0,
    frequency_exponent=0.29,
    sides=0.68,
    corners=1.1,
    taper=0.93,
    misfit_cost=0.25,
    least_variance=7.2e-05,
    red_weight=0.0,
    red_variance=0.18,
    red_tilt=0.18,
)
LARGE_FACETS = Facets(
    window=9,
    weight=0.02,
    off_tangent=2.1,
    off_guide=2.2,
    off_fit=1.1,
    slope_ridge=5.0,
    guide_detail=0.14,
    data_detail=0.0,
    noise_misfit=0.0,
    kept_cost=0.37,
    detail_cost=3.2,
    red_weight=-5.7,
    red_noise=1.8,
)
SMALL_WIENER = Transforms(
    size=8,
    stride=2,
    weight=36.0,
    threshold=0.6,
    frequency_exponent=1.1,
    sides=0.0019,
    corners=0.13,
    taper=3.7,
    misfit_cost=0.47,
    least_variance=2.0,
    red_weight=0.91,
    red_variance=2.8,
    red_tilt=3.3,
)
LARGE_WIENER = Transforms(
    size=32,
    stride=8,
    weight=1.1,
    threshold=3.0,
    frequency_exponent=-0.62,
    sides=0.18,
    corners=0.72,
    taper=2.5,
    misfit_cost=0.063,
    least_variance=2.3e-05,
    red_weight=0.0,
    red_variance=0.38,
    red_tilt=-0.41,
)
FAST_THRESHOLDS = Transforms(
    size=8,
    stride=4,
    weight=1.0,
    threshold=21.0,
    frequency_exponent=0.34,
    sides=0.65,
    corners=1.0,
    taper=0.98,
    misfit_cost=0.066,
    least_variance=0.00041,
    red_weight=0.0,
    red_variance=0.31,
    red_tilt=0.62,
)
FAST_WIENER = Transforms(
    size=16,
    stride=8,
    weight=1.0,
    threshold=4.7,
    frequency_exponent=-0.31,
    sides=0.4,
    corners=0.42,
    taper=1.7,
    misfit_cost=0.0065,
    least_variance=0.0002,
    red_weight=0.0,
    red_variance=1.0,
    red_tilt=0.036,
)

EFFORTS = {
    "best": Effort(
        patches=64,
        screenings=2,
        rounds=(
            Round((SMALL_FACETS,), (SMALL_THRESHOLDS, LARGE_THRESHOLDS)),
            Round((LARGE_FACETS,), (SMALL_WIENER, LARGE_WIENER)),
        ),
    ),
    "fast": Effort(
        patches=16, screenings=1, rounds=(Round((), (FAST_THRESHOLDS,)), Round((), (FAST_WIENER,)))
    ),
}


def halo(effort: str) -> int:
    """Return the distance beyond which one pixel cannot affect another."""
    rounds = sum(each.halo for each in EFFORTS[effort].rounds)
    return OUTLIER_HALO + rounds + FINISHING_HALO
