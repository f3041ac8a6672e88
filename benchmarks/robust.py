"""One core, float32, through the public functions."""

import tracemalloc
from collections.abc import Iterator
from functools import partial

from scipy import ndimage

import facetflow as ff
from benchmarks.harness import Row, cores, noisy_terrain, race, rates


def measure() -> Iterator[Row]:
    image = noisy_terrain(1024)
    small = image[:256]
    with cores(1):
        ours, peer = race(
            partial(ff.robust, image), partial(ndimage.median_filter, image, 5), rounds=3
        )
        yield Row(
            "robust 5x5 over SciPy's median", peer / ours, 1, detail=rates(image.size, ours, peer)
        )
        lms, m = race(
            partial(ff.robust, small, estimator="lms"), partial(ff.robust, small), rounds=1
        )
        yield Row(
            "time of LMS over M-estimation, 5x5",
            lms / m,
            at_most=70,
            detail=rates(small.size, lms, m),
        )

        for label, run in {
            "robust 3x3": partial(ff.robust, window=3),
            "robust 9x9": partial(ff.robust, window=9),
        }.items():
            run(small)
            tracemalloc.start()
            run(image)
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            yield Row(f"working memory of {label}, in tiles", peak / image.nbytes, at_most=8)
