"""What each effort of `denoise` runs on a volume, and with which constants.

Like those of a plane, they were fitted on development scenes; see the page on methods.
"""

from typing import NamedTuple

from facetflow.kernels.denoise import parameters as flat
from facetflow.kernels.denoise.parameters import Facets, Round, Transforms

DEEPEST_RUN = 16  # Of a volume or a movie, and the most bands that are cleaned together.
# Where planes are far apart, a run spans no more than so many pixel widths, but has so many planes.
LONGEST_SPAN, SHALLOWEST_RUN = 16, 3


class Runs(NamedTuple):
    """Sliding runs of planes of one depth, and the estimators of their coefficients along z."""

    depth: int
    stride: int
    mean: Round  # For the mean along z; with a depth of 1, that is the plane itself.
    details: tuple[Transforms, ...] = ()  # For the other coefficients.
    weight: float = 1.0  # Of these estimates among those of the round.
    taper: float = 1.0  # The power of the sine window with which runs are averaged.

    @property
    def halo(self) -> int:
        """In the plane."""
        return self.mean._replace(transforms=self.mean.transforms + self.details).halo

    def no_deeper_than(self, depth: int) -> "Runs":
        if depth >= self.depth:
            return self
        return self._replace(depth=depth, stride=min(self.stride, (depth + 1) // 2))


class VolumeRound(NamedTuple):
    """Estimates that are averaged. Single planes are among them, for where runs meet a hole."""

    planes: Round
    runs: Runs

    @property
    def kinds(self) -> tuple[Runs, Runs]:
        return Runs(1, 1, self.planes), self.runs

    @property
    def halo(self) -> int:
        """Along z."""
        return self.runs.depth - 1

    @property
    def plane_halo(self) -> int:
        return max(kind.halo for kind in self.kinds)


# fmt: off
# The fields of `Transforms`: size, stride, weight, threshold, frequency exponent, sides, corners,
# taper, misfit cost and least variance.
PLANE_THRESHOLDS =   Transforms( 8, 4, 0.53, 15.0,  0.06, 0.34,  0.23,  1.5,  0.075,  0.0011)
MEAN_THRESHOLDS =    Transforms( 8, 4, 9.5,  14.0,  0.72, 0.94,  0.21,  0.92, 2.9,    0.00028)
DETAIL_THRESHOLDS =  Transforms( 8, 4, 1.3,  15.0,  0.17, 0.88,  0.16,  0.76, 0.33,   0.0021)
PLANE_WIENER =       Transforms( 8, 2, 0.35,  2.1,  0.0,  0.073, 0.067, 0.92, 0.15,   0.0017)
LARGE_PLANE_WIENER = Transforms(16, 8, 0.32,  2.7, -1.4,  0.39,  1.1,   1.5,  0.0073, 0.02)
MEAN_WIENER =        Transforms( 8, 2, 2.8,   0.96, 0.0,  0.12,  0.14,  1.1,  0.003,  0.0042)
LARGE_MEAN_WIENER =  Transforms(16, 8, 1.3,   3.1, -0.91, 0.3,   0.73,  1.5,  0.0093, 0.0045)
DETAIL_WIENER =      Transforms( 8, 2, 2.2,   1.3, -0.25, 0.051, 0.14,  1.4,  0.014,  0.0011)
FAST_WIENER =        Transforms(16, 8, 1.0,   3.0, -0.25, 0.24,  0.29,  1.6,  0.011,  0.001)
# fmt: on
PLANE_FACETS = flat.SMALL_FACETS._replace(weight=0.5)
LARGE_PLANE_FACETS = flat.LARGE_FACETS._replace(weight=0.04, slope_ridge=3.0)  # For sharp edges.
MEAN_FACETS = Facets(
    window=3,
    weight=0.57,
    off_tangent=0.67,
    off_guide=0.54,
    off_fit=1.3,
    slope_ridge=14.0,
    guide_detail=0.0021,
    data_detail=0.067,
    noise_misfit=1.6,
    kept_cost=0.57,
    detail_cost=0.13,
)
THRESHOLDS = Runs(4, 2, Round((), (MEAN_THRESHOLDS,)), (DETAIL_THRESHOLDS,), weight=1.7, taper=0.69)
ROUNDS = {
    "best": (
        VolumeRound(
            Round((PLANE_FACETS,), (PLANE_THRESHOLDS,)),
            THRESHOLDS._replace(mean=Round((MEAN_FACETS,), (MEAN_THRESHOLDS,))),
        ),
        VolumeRound(
            Round((LARGE_PLANE_FACETS,), (PLANE_WIENER, LARGE_PLANE_WIENER)),
            Runs(8, 2, Round((), (MEAN_WIENER, LARGE_MEAN_WIENER)), (DETAIL_WIENER,), 1.5, 1.7),
        ),
    ),
    "fast": (
        VolumeRound(Round((), (PLANE_THRESHOLDS,)), THRESHOLDS),
        VolumeRound(
            Round((), (FAST_WIENER._replace(weight=0.3),)),
            Runs(8, 4, Round((), (FAST_WIENER,)), (FAST_WIENER,), taper=0.5),
        ),
    ),
}


def rounds_for(effort: str, anisotropy: float) -> tuple[VolumeRound, ...]:
    """Return the rounds for planes that are so many pixel widths apart."""
    depth = max(round(LONGEST_SPAN / anisotropy), SHALLOWEST_RUN)
    return tuple(each._replace(runs=each.runs.no_deeper_than(depth)) for each in ROUNDS[effort])


def halo(rounds: tuple[VolumeRound, ...]) -> tuple[int, int]:
    """Return the distances along z and in the plane beyond which one voxel affects no other."""
    in_plane = sum(each.plane_halo for each in rounds)
    across = flat.OUTLIER_HALO + in_plane + flat.FINISHING_HALO
    return sum(each.halo for each in rounds), across
