"""`segment` on one core beside Felzenszwalb's method, and as a job of ten times the area."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from skimage.segmentation import felzenszwalb

import facetflow as ff
from benchmarks.ground import town
from benchmarks.harness import Row, against, cores
from benchmarks.stripes import at_ten_times_the_area


def measure() -> Iterator[Row]:
    surface = town()
    y, x = np.indices((1024, 1024))
    hills = np.sin(x / 30) * np.cos(y / 20) + np.random.default_rng(0).normal(0, 0.02, x.shape)
    scenes = {"a small town": surface[:300, :300].copy(), "a town": surface, "hills": hills}
    with cores(1):
        for name, image in scenes.items():
            peer = partial(felzenszwalb, image, 100, sigma=0, min_size=12, channel_axis=None)
            ours = {f"segment, {name},": partial(ff.segment, image)}
            yield from against(ours, {"Felzenszwalb": peer}, image.size, 1, rounds=3)
    yield from at_ten_times_the_area("segment", surface)
