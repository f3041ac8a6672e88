"""One core, 2048 x 2048 float32, through the public function."""

from collections.abc import Iterator
from functools import partial

import cv2
import numpy as np
from scipy import ndimage

import facetflow as ff
from benchmarks.harness import Row, cores, noisy_terrain, race, rates


def measure() -> Iterator[Row]:
    image = noisy_terrain(2048)
    field = np.random.default_rng(0).normal(size=image.shape)
    scattered, blobs = (
        np.where(each > np.quantile(each, 0.9), np.nan, image)
        for each in (field, ndimage.gaussian_filter(field, 8))
    )
    cv2.setNumThreads(1)
    with cores(1):
        ours, peer, wide, *holed = race(
            partial(ff.smooth, image),
            partial(cv2.filter2D, image, -1, ff.filters(1)["image"].astype("f4")),
            partial(ff.smooth, image, sigma=8),
            partial(ff.smooth, blobs),
            partial(ff.smooth, scattered),
            rounds=9,
        )
    yield Row(
        "sigma 1 over OpenCV's 41x41 filter2D", peer / ours, 1, detail=rates(image.size, ours, peer)
    )
    yield Row("time at sigma 8 over sigma 1", wide / ours, at_most=4)
    for label, seconds in zip(("blobs", "single pixels"), holed, strict=True):
        yield Row(f"time with 10% of holes, as {label}, over none", seconds / ours, at_most=3)
