"""One core, float32, through the public functions."""

import tempfile
import time
import tracemalloc
from collections.abc import Iterator
from functools import partial

from scipy import ndimage
from skimage.restoration import denoise_nl_means

import facetflow as ff
from benchmarks.harness import Row, cores, noisy_terrain, race, rates
from benchmarks.startup import python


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
        ours, peer = race(
            partial(ff.denoise, image), partial(denoise_nl_means, image, 5, 6, 1.0), rounds=3
        )
        yield Row(
            "denoise over scikit-image's NL-means",
            peer / ours,
            2,
            detail=rates(image.size, ours, peer),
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
            "denoise": ff.denoise,
        }.items():
            run(small)
            tracemalloc.start()
            run(image)
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            yield Row(f"working memory of {label}, in tiles", peak / image.nbytes, at_most=8)

        with tempfile.TemporaryDirectory() as empty:
            started = time.perf_counter()
            code = "import facetflow, numpy; facetflow.denoise(numpy.eye(9, dtype='f4'))"
            python("-c", code, NUMBA_CACHE_DIR=empty)
            yield Row("seconds of a first denoise", time.perf_counter() - started, at_most=30)
