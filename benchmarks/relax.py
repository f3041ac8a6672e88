"""One core, 2048 x 2048 float32, through the public function."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import cv2
import diplib

import facetflow as ff
from benchmarks.harness import Row, against, cores, noisy_terrain, rms, terraces

# By window: the models, with their targets over Kuwahara's filter.
MODELS = {3: {"flat": 20, "sloped": 20, "quadratic": 10}, 5: {"sloped": 10}}


def measure() -> Iterator[Row]:
    image, clean = noisy_terrain(2048), terraces(2048)
    diplib.SetNumberOfThreads(1)
    cv2.setNumThreads(1)
    for window, models in MODELS.items():
        ours = {
            f"{model} {window}x{window}": partial(ff.relax, image, model=model, window=window)
            for model in models
        }
        kuwahara = partial(diplib.Kuwahara, image, diplib.Kernel(window, "rectangular"))
        with cores(1):
            rows = against(ours, {"DIPlib's Kuwahara": kuwahara}, image.size)
            for row, target in zip(rows, models.values(), strict=True):
                yield replace(row, at_least=target)
            median = partial(cv2.medianBlur, image, window)
            yield from against(ours, {"OpenCV's median": median}, image.size)
        for label, given in {"without noise": clean, "with noise": image}.items():
            own = rms(ff.relax(given, window=window)["image"].values - clean)
            peer = rms(cv2.medianBlur(given, window) - clean)
            detail = f"{own:.2g} against {peer:.2g}"
            yield Row(f"  error of sloped over the median's, {label}", own / peer, detail=detail)
