"""One core, 2048 x 2048 float32, through the public function."""

from collections.abc import Iterator
from functools import partial

import diplib

import facetflow as ff
from benchmarks.harness import Row, cores, noisy_terrain, race, rates

CASES = [("flat", 3, 20), ("sloped", 3, 20), ("quadratic", 3, 10), ("sloped", 5, 10)]


def measure() -> Iterator[Row]:
    image = noisy_terrain(2048)
    diplib.SetNumberOfThreads(1)
    with cores(1):
        for model, window, target in CASES:
            ours, peer, copy = race(
                partial(ff.relax, image, model=model, window=window),
                partial(diplib.Kuwahara, image, diplib.Kernel(window, "rectangular")),
                image.copy,
            )
            detail = f"{rates(image.size, ours, peer)}; {copy / ours:.0%} of a memory copy"
            label = f"{model} {window}x{window} over DIPlib's Kuwahara"
            yield Row(label, peer / ours, at_least=target, detail=detail)
