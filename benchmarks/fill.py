"""One core, 2048 x 2048 float32, against GDAL's fillnodata."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
from numpy.typing import NDArray
from rasterio.fill import fillnodata
from scipy import ndimage

import facetflow as ff
from benchmarks.harness import Row, cores, noisy_terrain, race, rates
from facetflow.raster import phantoms

SIDE = 2048
# The blur of the noise whose peaks are the voids, their share of the pixels, and the target.
VOIDS = ((0, 0.05, 0.5), (2, 0.05, 0.5), (16, 0.15, 0.25), (24, 0.15, 0.25))


def gdal(holed: NDArray[np.float32], distance: int) -> None:
    fillnodata(holed.copy(), np.isfinite(holed), max_search_distance=distance)


def measure() -> Iterator[Row]:
    ground = noisy_terrain(SIDE)
    for blur, share, target in VOIDS:
        void = phantoms.voids(ground.shape, blur, share, np.random.default_rng(blur))
        holed = np.where(void, np.nan, ground)
        # The shortest search that fills every pixel, which is GDAL's fastest.
        distance = math.ceil(ndimage.distance_transform_edt(void).max())
        label = f"{share:.0%} in voids of {void.sum() / ndimage.label(void)[1]:,.0f} pixels"
        with cores(1):
            peer, plate, steered, guided = race(
                partial(gdal, holed, distance),
                partial(ff.fill, holed),
                partial(ff.fill, holed, method="steered"),
                partial(ff.fill, holed, guide=ground),
                rounds=2,
            )
        yield Row(label, peer / plate, target, detail=rates(ground.size, plate, peer))
        yield Row("  steered", peer / steered, detail=rates(ground.size, steered))
        yield Row("  guided", peer / guided, detail=rates(ground.size, guided))
    with cores(1):
        ours, copy = race(partial(ff.fill, ground), ground.copy)
    yield Row("no voids, over a copy in memory", copy / ours, detail=rates(ground.size, ours, copy))
