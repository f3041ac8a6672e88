"""One core, 2048 x 2048 float32, through the public function."""

from collections.abc import Iterator
from functools import partial

import cv2
import numpy as np
from scipy import ndimage

import facetflow as ff
from benchmarks.harness import Row, against, cores, noisy_terrain, race


def measure() -> Iterator[Row]:
    image = noisy_terrain(2048)
    field = np.random.default_rng(0).normal(size=image.shape)
    scattered, blobs = (
        np.where(each > np.quantile(each, 0.9), np.nan, image)
        for each in (field, ndimage.gaussian_filter(field, 8))
    )
    cv2.setNumThreads(1)
    with cores(1):
        own, taps = {"sigma 1": partial(ff.smooth, image)}, ff.filters(1)["image"].astype("f4")
        gaussian = partial(cv2.GaussianBlur, image, (0, 0), 1)
        yield from against(own, {"OpenCV's Gaussian": gaussian}, image.size)
        same_filter = partial(cv2.filter2D, image, -1, taps)
        yield from against(own, {"OpenCV's filter2D with our filter": same_filter}, image.size, 1)
        ours, wide, *holed = race(
            partial(ff.smooth, image),
            partial(ff.smooth, image, sigma=8),
            partial(ff.smooth, blobs),
            partial(ff.smooth, scattered),
            rounds=9,
        )
    yield Row("time at sigma 8 over sigma 1", wide / ours, at_most=4)
    for label, seconds in zip(("blobs", "single pixels"), holed, strict=True):
        yield Row(f"time with 10% of holes, as {label}, over none", seconds / ours, at_most=3)
