"""`destripe` and `background` on one core and 4096 x 4096 pixels, and as jobs of ten times that."""

import os
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import cv2
import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from skimage.restoration import rolling_ball

import facetflow as ff
from benchmarks.denoise import microscope_frame
from benchmarks.harness import Row, against, cores, noisy_terrain
from benchmarks.jobs import metered
from benchmarks.quality.stripes import wavelet_fft
from benchmarks.store import create

SIDE, SIZE = 4096, 48
ONE_CORE = ("--memory", "2GB", "--workers", "1")


def striped(angle: float) -> NDArray[np.float32]:
    y, x = np.ogrid[:SIDE, :SIDE]
    places = x * np.cos(np.radians(angle)) + y * np.sin(np.radians(angle))
    profile = ndimage.gaussian_filter1d(np.random.default_rng(0).normal(0, 6, 2 * SIDE), 1)
    return (noisy_terrain(SIDE) + np.interp(places, range(2 * SIDE), profile)).astype("f4")


def at_ten_times_the_area(name: str, image: NDArray[np.float32]) -> Iterator[Row]:
    runs, side = [], len(image)
    with tempfile.TemporaryDirectory() as folder:
        for down, across in (1, 1), (2, 5):
            source = Path(folder, f"{down}.zarr")
            array = create(source, (down * side, across * side), 512)
            for top, left in side * np.array(list(np.ndindex(down, across))):
                array[top : top + side, left : left + side] = image
            os.sync()
            runs.append(metered(name, source, Path(folder, f"{down}-result.zarr"), limits=ONE_CORE))
        plan = ff.plan(name, source, memory="2GB", workers=1)
    small, large = runs
    detail = f"{large['seconds']:.0f} s against {small['seconds']:.1f} s"
    slowdown, growth = large["seconds"] / small["seconds"] / 10, large["peak"] / small["peak"]
    yield Row(f"{name}, ten times the area: time per pixel", slowdown, at_most=1.2, detail=detail)
    yield Row(f"{name}, ten times the area: peak memory", growth, at_most=1.2)
    share, detail = large["peak"] / plan.peak_memory, f"{large['peak'] / 1e6:.0f} MB"
    yield Row(f"{name}: peak memory over the plan's", share, at_most=1, detail=detail)
    yield Row(f"{name}: time over the plan's", large["seconds"] / plan.seconds, 0.5, 2)


def measure() -> Iterator[Row]:
    cv2.setNumThreads(1)
    upright, oblique, cells = striped(0), striped(30), microscope_frame(SIDE).astype("f4")
    with cores(1):
        for label, image in ("upright", upright), ("at 30 degrees", oblique):
            ours = {f"destripe, {label},": partial(ff.destripe, image)}
            yield from against(ours, {"denoise": partial(ff.denoise, image)}, image.size, 1, 2)
        ours = {"destripe, upright,": partial(ff.destripe, upright)}
        peer = {"a wavelet-FFT filter": partial(wavelet_fft, upright, 4, 2)}
        yield from against(ours, peer, upright.size, rounds=2)
        ours = {"background": partial(ff.background, cells, size=SIZE)}
        ff.background(cells[:600, :600])  # Compiles, if need be.
        ball = {"scikit-image's rolling_ball": partial(rolling_ball, cells, radius=SIZE / 2)}
        yield from against(ours, ball, cells.size, 10, rounds=0)
        disc = cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (SIZE + 1, SIZE + 1))
        top_hat = {"OpenCV's top-hat": partial(cv2.morphologyEx, cells, cv2.MORPH_TOPHAT, disc)}
        yield from against(ours, top_hat, cells.size, rounds=2)
    yield from at_ten_times_the_area("destripe", oblique)
    yield from at_ten_times_the_area("background", cells)
