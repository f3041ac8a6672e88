"""`ground` on one core and a made-up town of 2048 x 2048 pixels, and as a job of ten times that."""

from collections.abc import Iterator
from functools import partial

import cv2
import numpy as np
from numpy.typing import NDArray

import facetflow as ff
from benchmarks.harness import Row, against, cores
from benchmarks.quality.ground import smrf
from benchmarks.stripes import at_ten_times_the_area
from studies.ground_filter.surfaces import add_building, canopy
from studies.ground_filter.terrain import Site

SIDE = 2048


def town() -> NDArray[np.float32]:
    site = Site(np.random.default_rng(0), SIDE // 2, 1.0)
    ground, roofs = 5 * site.field(800, 6), np.full(site.x.shape, -np.inf)
    for _ in range(1500):
        add_building(site, ground, roofs, site.between(10, 40))
    surface = np.maximum(roofs, ground + canopy(site, 15, 0.3))
    surface += site.random.normal(0, 0.03, surface.shape)
    return np.pad(surface, (0, SIDE // 2), "symmetric").astype("f4")


def measure() -> Iterator[Row]:
    cv2.setNumThreads(1)
    surface = town()
    with cores(1):
        for part in surface[:300, :300].copy(), surface:
            ours = {f"ground, {len(part)} pixels wide,": partial(ff.ground, part, pixel_size=1)}
            yield from against(ours, {"SMRF": partial(smrf, part, 1.0)}, part.size, 1, rounds=1)
    yield from at_ten_times_the_area("ground", surface)
