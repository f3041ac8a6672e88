"""Other denoisers, each over a sweep of its settings. The caller picks the best by the truth."""

import importlib.util
from collections.abc import Iterator

import cv2
import numpy as np
from scipy import ndimage
from skimage import restoration

import facetflow as ff
from benchmarks.quality.cases import Case, Image

# Its licence is not free for every use, so it is a peer only where the user has installed it.
HAS_BM3D = importlib.util.find_spec("bm3d") is not None


def _without_holes(image: Image) -> Image:
    nearest = ndimage.distance_transform_edt(
        np.isnan(image), return_distances=False, return_indices=True
    )
    return image[tuple(nearest)]


def denoisers(case: Case) -> Iterator[tuple[str, Image]]:
    noisy = _without_holes(case.noisy)
    level = case.error(noisy)
    for side in (3, 5, 7):
        yield "median", ndimage.median_filter(noisy, side)
    for sigma in np.geomspace(0.5, 4.5, 8):
        yield "Gaussian", ndimage.gaussian_filter(noisy, sigma)
    inputs = [noisy]
    if case.group == "spikes":
        median = ndimage.median_filter(noisy, 3)
        inputs += [np.where(abs(noisy - median) > limit, median, noisy) for limit in (12, 30)]
    for image in inputs:
        for strength in level * np.geomspace(0.25, 3.5, 6):
            yield "TV", restoration.denoise_tv_chambolle(image, weight=strength)
            yield "NL-means", restoration.denoise_nl_means(image, 5, 6, strength)
            yield "bilateral", cv2.bilateralFilter(image.astype("f4"), 11, 3 * strength, 3)
    if HAS_BM3D:
        yield from _bm3d(inputs[len(inputs) // 2], _without_holes(case.truth))


def _bm3d(noisy: Image, truth: Image) -> Iterator[tuple[str, Image]]:
    """Run BM3D as for white noise, and again with the noise's true level curve and spectrum."""
    vars(np).setdefault("trapz", np.trapezoid)  # The package uses a name that NumPy has dropped.
    import bm3d

    yield "BM3D", bm3d.bm3d(noisy, 1.2 * np.std(noisy - truth))
    bins = np.array_split(np.argsort(truth.ravel()), 10)
    values = np.linspace(min(noisy.min(), truth.min()), max(noisy.max(), truth.max()), 2048)
    centres = [truth.ravel()[each].mean() for each in bins]
    levels = [(noisy - truth).ravel()[each].std() + 1e-6 for each in bins]
    stabilised = np.cumsum(np.gradient(values) / np.interp(values, centres, levels))
    even, even_truth = (np.interp(each, values, stabilised) for each in (noisy, truth))
    power = ndimage.gaussian_filter(abs(np.fft.fft2(even - even_truth)) ** 2, 3, mode="wrap")
    yield "BM3D", np.interp(bm3d.bm3d(even, power), stabilised, values)


def untouched(case: Case) -> Iterator[tuple[str, Image]]:
    """The yardstick for harm."""
    yield "the input", case.noisy


def plane_by_plane(case: Case) -> Iterator[tuple[str, Image]]:
    yield "each plane alone", ff.denoise(case.noisy.astype("f4"))["image"].values


def slight_blur(case: Case) -> Iterator[tuple[str, Image]]:
    """The yardstick for clean ground."""
    yield "Gaussian", ndimage.gaussian_filter(case.noisy, 0.6, mode="nearest")
