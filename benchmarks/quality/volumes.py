"""Print the RMS error of `denoise` and its peers on real stacks and movies with made-up noise."""

import argparse
import importlib.util
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from scipy import ndimage
from skimage.restoration import denoise_nl_means

import facetflow as ff
from benchmarks.quality.cases import Image

SIDE, WHITE, GAIN, READ_NOISE = 96, 20.0, 8.0, 2.0
AXES = {"volume": "z", "movie": "time"}  # By the folder of a scene.


def results(noisy: Image, level: float, is_white: bool, axis: str) -> Iterator[tuple[str, Image]]:
    """Yield ours, and each peer over a sweep of its settings."""
    yield f"along {axis}", ff.denoise(noisy, along=axis)["image"].values
    yield "fast", ff.denoise(noisy, along=axis, effort="fast")["image"].values
    yield "plane by plane", ff.denoise(noisy)["image"].values
    for sigma in np.geomspace(0.5, 3, 8):
        yield "Gaussian", ndimage.gaussian_filter(noisy, sigma)
    for strength in level * np.geomspace(0.3, 2, 6):
        yield "NL-means", denoise_nl_means(noisy, 3, 3, strength)
    if importlib.util.find_spec("bm4d"):  # Its licence is not free for every use.
        vars(np).setdefault("trapz", np.trapezoid)  # It uses a name that NumPy has dropped.
        from bm4d import bm4d

        if is_white:
            yield "BM4D", bm4d(noisy, WHITE)
        else:  # Anscombe's transform, with the true gain, and its unbiased inverse.
            offset = 3 / 8 + (READ_NOISE / GAIN) ** 2
            even = bm4d(2 * np.sqrt(np.maximum(noisy / GAIN + offset, 0)), 1.0)
            yield "BM4D", GAIN * (even**2 / 4 + 1 / 4 - offset)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog=f"python -m {__spec__.name}", description=__doc__)
    parser.add_argument("folder", type=Path, help="the scenes; see docs/benchmarks.md")
    folder = parser.parse_args(arguments).folder
    if not (paths := [path for kind in AXES for path in sorted(folder.glob(f"{kind}/*.npz"))]):
        parser.error("the folder holds no scenes such as volume/NAME.npz")
    random = np.random.default_rng(0)
    for path in paths:
        with np.load(path) as scene:
            truth = scene["reference"][:SIDE, -SIDE:, -SIDE:].astype(float)
        truth = (truth - truth.min()) * 255 / np.ptp(truth)
        photons = random.normal(GAIN * random.poisson(truth / GAIN), READ_NOISE)
        for kind, noisy in {"white": random.normal(truth, WHITE), "photons": photons}.items():
            errors: dict[str, float] = {}
            level, axis = np.std(noisy - truth), AXES[path.parent.name]
            for name, values in results(noisy.astype("f4"), level, kind == "white", axis):
                error = float(np.sqrt(np.mean((values - truth) ** 2)))
                errors[name] = min(error, errors.get(name, np.inf))
            print(f"{path.stem}, {kind}:", ", ".join(f"{k} {v:.2f}" for k, v in errors.items()))


if __name__ == "__main__":
    main()
