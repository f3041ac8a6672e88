"""One core, 4096 x 4096 float32, slope through the public function."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import xarray as xr
import xrspatial

import facetflow as ff
from benchmarks.harness import Row, cores, noisy_terrain, race, rates

SIDE = 4096


def measure() -> Iterator[Row]:
    metres = np.arange(float(SIDE))
    image = xr.DataArray(noisy_terrain(SIDE), {"y": -metres, "x": metres})
    holed = image.where(np.random.default_rng(0).random(image.shape) > 0.1)
    for label, heights in {"horn": image, "horn with 10% of holes": holed}.items():
        with cores(1):
            ours, peer = race(
                partial(ff.terrain, heights, method="horn"), partial(xrspatial.slope, heights)
            )
        detail = rates(image.size, ours, peer)
        yield Row(f"{label} over xarray-spatial's slope", peer / ours, 1, detail=detail)
    for method in ("plate", "facet"):
        with cores(1):
            (seconds,) = race(partial(ff.terrain, image, method=method), rounds=2)
        yield Row(f"{method}, Mpx/s", image.size / seconds / 1e6)
