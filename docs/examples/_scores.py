"""Errors against the truth, and the search for a peer's best setting."""

from collections.abc import Callable, Iterable
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage
from skimage import restoration


class Tuned(NamedTuple):
    """A method's result at its best setting."""

    error: float
    name: str
    setting: str
    image: np.ndarray

    @property
    def title(self) -> str:
        return f"{self.name}\n{self.setting}"


def rms(error: ArrayLike, where: ArrayLike = True) -> float:
    """Return the root mean square over the pixels `where` that are not missing."""
    squares = np.square(np.asarray(error, float))
    return float(np.sqrt(np.nanmean(squares, where=np.asarray(where, bool))))


def tune(
    name: str, method: Callable[..., ArrayLike], truth: ArrayLike, **settings: Iterable[float | str]
) -> Tuned:
    """Call `method` with every combination of the settings, and keep the nearest to the truth."""
    trials = []
    for values in product(*settings.values()):
        setting = dict(zip(settings, values, strict=True))
        image = np.asarray(method(**setting))
        words = ", ".join(
            f"{key}={value:{'' if isinstance(value, str) else '.3g'}}"
            for key, value in setting.items()
        )
        trials.append(Tuned(rms(image - np.asarray(truth)), name, words, image))
    return min(trials, key=lambda trial: trial.error)


def best_denoiser(
    noisy: ArrayLike, truth: ArrayLike, restore: Callable[[np.ndarray], np.ndarray] = np.asarray
) -> Tuned:
    """Tune four filters on the truth, print their errors, and return the best.

    If `noisy` was transformed, `restore` takes a filtered image back to the truth's units.
    """
    noisy = np.asarray(noisy)
    gain = noisy.std() / restore(noisy).std()
    noise = gain * rms(restore(noisy) - np.asarray(truth))  # NL-means is told it.
    levels = noise * np.geomspace(0.2, 1.2, 8)
    patches = {"patch_size": 5, "patch_distance": 5}
    if noisy.ndim == 3:
        patches = {"patch_size": 3, "patch_distance": 2}
    peers = [
        tune(
            "SciPy's Gaussian",
            lambda sigma: restore(ndimage.gaussian_filter(noisy, sigma)),
            truth,
            sigma=np.arange(0.5, 2, 0.1),
        ),
        tune(
            "SciPy's median",
            lambda size: restore(ndimage.median_filter(noisy, size)),
            truth,
            size=[3, 5],
        ),
        tune(
            "scikit-image's TV",
            lambda weight: restore(restoration.denoise_tv_chambolle(noisy, weight)),
            truth,
            weight=levels,
        ),
        tune(
            "scikit-image's NL-means",
            lambda h: restore(restoration.denoise_nl_means(noisy, h=h, sigma=noise, **patches)),
            truth,
            h=levels[1:6],
        ),
    ]
    for peer in peers:
        print(f"{peer.name:24} {peer.setting:13} RMS error {peer.error:#.3g}")
    return min(peers, key=lambda peer: peer.error)
