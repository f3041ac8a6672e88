"""One core, a 2048 x 2048 microscope frame in 8 bits, through the public function."""

import tempfile
import time
import tracemalloc
from collections.abc import Iterator
from functools import partial

import cv2
import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

import facetflow as ff
from benchmarks.harness import Row, against, cores, noisy_terrain, race, rates
from benchmarks.startup import python


def microscope_frame(side: int) -> NDArray[np.uint8]:
    """Return made-up cells with filaments and spots, under photon and read noise."""
    random = np.random.default_rng(0)

    def field(length: float) -> NDArray[np.float64]:
        values = ndimage.gaussian_filter(random.normal(size=(side, side)), length)
        return values / values.std()

    cells, filaments = field(40).clip(0, 1), np.exp(-((8 * field(10)) ** 2))
    spots = ndimage.gaussian_filter(600.0 * (random.random((side, side)) < 2e-4), 1.2)
    counts = 3 * random.poisson((4 + cells * (30 + 90 * filaments) + spots) / 3)
    return (10 + counts + random.normal(0, 2, counts.shape)).round().clip(0, 255).astype(np.uint8)


def measure() -> Iterator[Row]:
    frame = microscope_frame(2048)
    cv2.setNumThreads(1)
    with cores(1):
        peer, best, fast = race(
            partial(cv2.fastNlMeansDenoising, frame, None, 10, 5, 13),
            partial(ff.denoise, frame),
            partial(ff.denoise, frame, effort="fast"),
        )
        for effort, ours, target in (("best", best, 1.1), ("fast", fast, 7)):
            label = f"denoise, {effort}, over OpenCV's NL-means"
            yield Row(label, peer / ours, target, detail=rates(frame.size, ours, peer))
        fast_only = {"denoise, fast,": partial(ff.denoise, frame, effort="fast")}
        bilateral = {"OpenCV's bilateral filter": partial(cv2.bilateralFilter, frame, 11, 30, 3)}
        yield from against(fast_only, bilateral, frame.size)

        image = noisy_terrain(1024)
        tracemalloc.start()
        ff.denoise(image)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        yield Row("working memory of denoise, in tiles", peak / image.nbytes, at_most=8)

        with tempfile.TemporaryDirectory() as empty:
            started = time.perf_counter()
            code = "import facetflow, numpy; facetflow.denoise(numpy.eye(9, dtype='f4'))"
            python("-c", code, NUMBA_CACHE_DIR=empty)
            yield Row("seconds of a first denoise", time.perf_counter() - started, at_most=30)
