"""The `denoise` operation."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from facetflow.operations.declaration import Operation, Output
from facetflow.operations.options import Flag, Real, option

if TYPE_CHECKING:
    import xarray as xr

    from facetflow.kernels.compiler import Plane
    from facetflow.tiling.blocks import Arrays, Place
    from facetflow.tiling.surveys import Survey


@dataclass(frozen=True, kw_only=True)
class Denoise(Operation):
    """Remove noise and spikes, and keep edges and thin features. It needs no tuning.

    The noise, and the rate and size of spikes, are estimated for each plane from a fixed sample,
    which is read when the function is called. Spikes are screened out, and each pixel becomes an
    average of the robust facets that cover it, plus whatever detail stands above the noise.

    Examples
    --------
    >>> truth = np.repeat([np.arange(64) // 32 * 20.0], 64, axis=0)
    >>> noisy = truth + np.random.default_rng(0).normal(size=truth.shape)
    >>> bool((ff.denoise(noisy)["image"] - truth).std() < 0.25)
    True
    """

    name = "denoise"
    copies = 8
    variables = {
        "image": Output("the cleaned image", default=True),
        "change": Output("the cleaned image less the input"),
        "weight": Output("probability that the pixel was not a spike", "1"),
        "noise": Output("standard deviation of the plane's noise"),
    }

    noise: float | None = option(
        None,
        Real(),
        "The noise's standard deviation, in the image's units; estimated if not given.",
    )
    max_change: float | None = option(None, Real(), "The most that any pixel may move.")
    keep_mean: bool = option(
        False,
        Flag(),
        "Spread what is removed over the pixels nearby, so that intensities stay unbiased.",
    )

    @property
    def halo(self) -> int:
        # Two rounds of screening reach 2 each, and the blends of 7x7 and 9x9 windows 6 and 8.
        # Keeping the mean spreads what they remove by 8 more.
        return 18 + 8 * self.keep_mean

    def survey(self, image: xr.DataArray, whole: Survey) -> Any:
        from facetflow.kernels.noise import estimate

        return whole.sample(functools.partial(estimate, sigma=self.noise))

    def block(self, plane: Plane, place: Place, survey: Any) -> Arrays:
        import numpy as np

        from facetflow.kernels.denoise import denoise
        from facetflow.kernels.noise import Noise

        noise = Noise(*survey[place.plane].tolist())
        image, weight = denoise(plane, noise, self.max_change, self.keep_mean)
        results = {"image": image, "weight": weight}
        if "change" in self.wanted:
            results["change"] = image - plane
        if "noise" in self.wanted:
            results["noise"] = np.where(np.isnan(image), image, noise.sigma)
        return results
