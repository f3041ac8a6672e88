"""One core, 4096 x 4096 float32, slope through the public function."""

from collections.abc import Iterator
from functools import partial

import cv2
import numpy as np
import xarray as xr
import xrspatial

import facetflow as ff
from benchmarks.harness import Row, against, cores, noisy_terrain, race

SIDE = 4096


def opencv_slope(heights: np.ndarray) -> np.ndarray:
    """Return Horn's slope. It is missing beside every hole."""
    dx, dy = (cv2.Sobel(heights, -1, k, 1 - k, scale=1 / 8) for k in (1, 0))
    return cv2.phase(np.ones_like(dx), cv2.magnitude(dx, dy, dx), dy, angleInDegrees=True)


def measure() -> Iterator[Row]:
    metres = np.arange(float(SIDE))
    image = xr.DataArray(noisy_terrain(SIDE), {"y": -metres, "x": metres})
    holed = image.where(np.random.default_rng(0).random(image.shape) > 0.1)
    cv2.setNumThreads(1)
    for label, heights in {"horn": image, "horn with 10% of holes": holed}.items():
        ours = {label: partial(ff.terrain, heights, method="horn")}
        with cores(1):
            spatial = {"xarray-spatial": partial(xrspatial.slope, heights)}
            yield from against(ours, spatial, image.size, 1)
            sobel = {"OpenCV's Sobel": partial(opencv_slope, heights.values)}
            yield from against(ours, sobel, image.size)
    for method in ("plate", "facet"):
        with cores(1):
            (seconds,) = race(partial(ff.terrain, image, method=method), rounds=2)
        yield Row(f"{method}, Mpx/s", image.size / seconds / 1e6)
