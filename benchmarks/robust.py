"""One core, float32, through the public functions."""

import tracemalloc
from collections.abc import Iterator
from functools import partial

import cv2
import numpy as np

import facetflow as ff
from benchmarks.harness import Row, against, cores, noisy_terrain, race, rates, terraces


def measure() -> Iterator[Row]:
    image = noisy_terrain(1024)
    small = image[:256]
    with cores(1):
        cv2.setNumThreads(1)
        ours, median = partial(ff.robust, image), partial(cv2.medianBlur, image, 5)
        yield from against({"robust 5x5": ours}, {"OpenCV's median": median}, image.size)
        clean = terraces(1024)
        spiked = clean + np.float32(50) * (np.random.default_rng(0).random(clean.shape) < 0.05)
        for label, given in {"5% of spikes": spiked, "noise": image}.items():
            own = np.mean(abs(ff.robust(given)["image"].values - clean))
            peer = np.mean(abs(cv2.medianBlur(given, 5) - clean))
            detail = f"{own:.2g} against {peer:.2g}"
            yield Row(f"  mean error over the median's, with {label}", own / peer, detail=detail)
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
