"""Print the RMS errors of `destripe` and `background` over those of peers tuned on the truth.

The stripes are made up, and laid down the columns of real scenes, which is where the peers look for
them. The objects and their backgrounds are made up too.
"""

import argparse
import itertools
import warnings
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from statistics import geometric_mean

import numpy as np
import pywt
from scipy import fft, ndimage
from skimage.restoration import rolling_ball

import facetflow as ff
from benchmarks.harness import rms
from benchmarks.quality.cases import Image

SIDE = 384
# The scenes on which any constant of the fit was chosen.
FITTED_ON = {
    *("carrizo_fault", "folded_ridges_srtm", "grand_canyon", "slovenia_valley"),
    *("bacteria_16bit", "fmd_confocal_mito", "fmd_widefield_mito", "w2s_010_0", "w2s_031_2"),
    *("cc_5dmark3_iso3200_1", "cc_d800_iso6400_1"),
}


def _field(random: np.random.Generator, *lengths: float) -> Image:
    values = ndimage.gaussian_filter(random.normal(size=(SIDE, SIDE)), lengths, mode="wrap")
    return values / values.std()


def _swaths(random: np.random.Generator) -> Image:
    number, place = np.divmod(np.arange(SIDE) / random.uniform(25, 50), 1)
    heights = 1 + 0.2 * _field(random, 60, 0)[:, number.astype(int)]
    return heights * (place - 0.5) ** 2


STRIPES: dict[str, Callable[[np.random.Generator], Image]] = {
    "lines": lambda random: random.laplace(size=SIDE) + 0.3 * _field(random, 60, 0),
    "swaths": _swaths,
    "ripples": lambda random: np.sin(
        np.arange(SIDE) * random.uniform(0.3, 1) + 0.3 * _field(random, 60, 60)
    ),
    "shadows": lambda random: -(_field(random, 50, 1).clip(0) ** 2),
}


def wavelet_fft(image: Image, levels: int, width: float) -> Image:
    """The filter of Münch and others (Optics Express 17, 2009), for stripes down the columns."""
    approximation, *details = pywt.wavedec2(image, "db6", level=levels)
    for number, (across, down, diagonal) in enumerate(details):
        spectrum = fft.rfft(down, axis=0)
        spectrum *= -np.expm1(-0.5 * (np.arange(len(spectrum)) / width) ** 2)[:, None]
        details[number] = across, fft.irfft(spectrum, len(down), axis=0), diagonal
    return pywt.waverec2([approximation, *details], "db6")[: len(image), : image.shape[1]]


def _destripers(image: Image) -> Iterator[Image]:
    for levels, width in itertools.product(range(1, 6), (0.5, 1, 2, 4, 8)):
        yield wavelet_fft(image, levels, width)
    steps = np.median(np.diff(image, prepend=image[:, :1]), 0).cumsum()
    for profile, length in itertools.product((image.mean(0), steps), (2, 4, 8, 16, 32)):
        yield image - profile + ndimage.gaussian_filter1d(profile, length, mode="nearest")
    spectrum, waves = fft.dctn(image), np.arange(SIDE)
    for along, across in itertools.product((1, 2, 4, 8), (6, 12, 24, 48, 96)):
        notch = np.outer(np.exp(-0.5 * (waves / along) ** 2), -np.expm1(-((waves / across) ** 4)))
        yield fft.idctn(spectrum * (1 - notch))


def _backgrounds(image: Image) -> Iterator[Image]:
    for blur, side in itertools.product((1.5, 3, 5), (25, 41, 61)):
        blurred = ndimage.gaussian_filter(image, blur)
        coarse = blurred[1::3, 1::3]
        floors = [ndimage.percentile_filter(coarse, each, side // 2) for each in (10, 30, 50)]
        for floor in *floors, rolling_ball(coarse, radius=side / 3):
            yield ndimage.gaussian_filter(floor.repeat(3, 0).repeat(3, 1), side / 4)
        yield ndimage.gaussian_filter(ndimage.grey_opening(blurred, side), side / 4)


def stripe_scores(path: Path) -> Iterator[tuple[str, float]]:
    """Yield the ratio for each kind of stripes, and the change of the scene without any."""
    with np.load(path) as scene:
        truth = scene["reference"][:SIDE, :SIDE].astype(float)
    if truth.shape != (SIDE, SIDE) or not np.isfinite(truth).all():
        return
    random = np.random.default_rng(zlib.adler32(path.stem.encode()))
    detail = rms(truth - ndimage.gaussian_filter(truth, 4))
    truth += random.normal(0, 0.1 * detail, truth.shape)
    for kind, make in STRIPES.items():
        stripes = make(random)
        image = truth + 0.7 * detail * (stripes - stripes.mean()) / stripes.std()
        best = min(rms(each - truth) for each in _destripers(image))
        yield kind, rms(ff.destripe(image)["image"].values - truth) / best
    yield "none", rms(ff.destripe(truth)["image"].values - truth) / detail


def background_scores() -> Iterator[tuple[str, float]]:
    random = np.random.default_rng(0)
    for (kind, length), share in itertools.product({"spots": 2, "cells": 6}.items(), (0.1, 0.45)):
        truth, blobs = 200 + 25 * _field(random, 70, 70), _field(random, length, length)
        objects = ndimage.gaussian_filter(120.0 * (blobs > np.quantile(blobs, 1 - share)), 1)
        image = random.poisson(truth + objects).astype(float)
        ours = ff.background(image, outputs="background")["background"].values
        best = min(rms(each - truth) for each in _backgrounds(image))
        yield f"{kind} on {share:.0%}", rms(ours - truth) / best


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.quality.stripes", description=__doc__)
    parser.add_argument("folder", type=Path, help="the scenes; see docs/benchmarks.md")
    folder, scores = parser.parse_args(arguments).folder, defaultdict(list)
    paths = [p for kind in ("ground", "microscope", "camera") for p in folder.glob(f"{kind}/*.npz")]
    if not paths:
        parser.error("the folder holds no scenes such as ground/NAME.npz")
    warnings.simplefilter("ignore", ff.AdviceWarning)
    for path in paths:
        for kind, ratio in stripe_scores(path):
            scores[kind, "fitted" if path.stem in FITTED_ON else "held out"].append(ratio)
    for (kind, half), ratios in sorted(scores.items()):
        if kind == "none":
            print(f"no stripes, {half:9} {np.count_nonzero(ratios)} of {len(ratios)} are changed")
        else:
            mean, worst = geometric_mean(ratios), max(ratios)
            print(f"{kind:11} {half:9} {mean:.2f}; the worst of {len(ratios)} has {worst:.2f}")
    for label, ratio in background_scores():
        print(f"background, {label:13} {ratio:.2f}")


if __name__ == "__main__":
    main()
