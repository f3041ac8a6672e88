"""What each effort of `denoise` runs on a movie, and with which constants.

Much of a movie stands still, so its runs are longer than a volume's. See the page on methods.
"""

from facetflow.kernels.denoise import volume_parameters
from facetflow.kernels.denoise.parameters import Facets, Round, Transforms
from facetflow.kernels.denoise.volume_parameters import Runs, VolumeRound

# fmt: off
# The fields of `Transforms`: size, stride, weight, threshold, frequency exponent, sides, corners,
# taper, misfit cost and least variance.
PLANE_THRESHOLDS =   Transforms( 8, 4, 0.064,  7.0,  0.06,  0.34,  0.23,  1.5,   0.075,  0.0011)
MEAN_THRESHOLDS =    Transforms(16, 4, 19.0,   12.0, 0.51,  0.67,  0.18,  0.92,  3.7,    0.00028)
DETAIL_THRESHOLDS =  Transforms(16, 4, 3.8,    35.0, 0.61,  2.9,   0.12,  0.048, 0.077,  0.01)
LONG_PLANE_WIENER =  Transforms(16, 8, 0.0039, 3.7,  -0.25, 0.24,  0.29,  1.6,   0.011,  0.00021)
LONG_MEAN_WIENER =   Transforms(16, 8, 19.0,   0.85, -0.41, 0.33,  0.095, 1.6,   0.011,  0.00021)
LONG_DETAIL_WIENER = Transforms(16, 8, 5.3,    4.1,  -0.14, 1.3,   0.13,  2.8,   0.0079, 0.00034)
PLANE_WIENER =       Transforms( 8, 2, 0.063,  0.83, 0.0,   0.073, 0.067, 0.92,  0.15,   0.0017)
LARGE_PLANE_WIENER = Transforms(16, 8, 1.1,    0.93, -1.4,  0.39,  1.1,   1.5,   0.0073, 0.0015)
MEAN_WIENER =        Transforms( 8, 2, 5.9,    1.0,  1.9,   0.032, 0.036, 6.2,   0.003,  0.0026)
LARGE_MEAN_WIENER =  Transforms(16, 8, 0.96,   1.9,  0.74,  0.091, 0.12,  2.6,   0.0086, 0.0015)
DETAIL_WIENER =      Transforms( 8, 2, 0.29,   1.6,  -0.36, 0.17,  0.097, 1.8,   0.0024, 0.0005)
# fmt: on
PLANE_FACETS = Facets(
    window=7,
    weight=0.014,
    off_tangent=2.0,
    off_guide=11.0,
    off_fit=1.3,
    slope_ridge=6.2,
    guide_detail=0.014,
    data_detail=0.0,
    noise_misfit=0.0,
    kept_cost=0.53,
    detail_cost=17.0,
)
MEAN_FACETS = Facets(
    window=7,
    weight=0.78,
    off_tangent=1.0,
    off_guide=1.9,
    off_fit=8.1,
    slope_ridge=5.4,
    guide_detail=0.0039,
    data_detail=0.0,
    noise_misfit=0.0,
    kept_cost=0.53,
    detail_cost=4.4,
)
ROUNDS = {
    "best": (
        VolumeRound(
            Round((), (PLANE_THRESHOLDS,)),
            Runs(8, 2, Round((), (MEAN_THRESHOLDS,)), (DETAIL_THRESHOLDS,), 1.7, 0.38),
        ),
        VolumeRound(
            Round((), (LONG_PLANE_WIENER,)),
            Runs(16, 4, Round((), (LONG_MEAN_WIENER,)), (LONG_DETAIL_WIENER,), 1.0, 1.1),
        ),
        VolumeRound(
            Round((PLANE_FACETS,), (PLANE_WIENER, LARGE_PLANE_WIENER)),
            Runs(
                8,
                2,
                Round((MEAN_FACETS,), (MEAN_WIENER, LARGE_MEAN_WIENER)),
                (DETAIL_WIENER,),
                1.5,
                0.65,
            ),
        ),
    ),
    "fast": volume_parameters.ROUNDS["fast"],
}
