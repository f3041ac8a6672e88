"""Compare errors of slope and curvature on a noisy surface whose derivatives are known."""

import argparse
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

import facetflow as ff

SIDE, RIM = 400, 60
SCALES = (0.35, 0.5, 0.7, 1, 1.4, 2, 2.8, 4, 5.6)


def hills(random: np.random.Generator, shortest: float) -> tuple[Any, Any, Any]:
    """Return z, dx and dxx of waves whose height grows with their length, as on real terrain."""
    y, x = np.indices((SIDE, SIDE))
    z = dx = dxx = np.zeros((SIDE, SIDE))
    for length in np.geomspace(shortest, 300, 60):
        wave = 2 * np.pi / length * np.exp(2j * np.pi * random.random())
        phase, height = wave.real * x + wave.imag * y + 7 * random.random(), length**1.5 / 1000
        z = z + height * np.sin(phase)
        dx = dx + height * wave.real * np.cos(phase)
        dxx = dxx - height * wave.real**2 * np.sin(phase)
    return z, dx, dxx


def minimal_curvature(z: Any, sigma: float) -> Any:
    return ff.smooth(z, sigma=sigma, outputs=["dx", "dxx"]).to_array().values


def horn(z: Any, _: float) -> Any:
    """Horn gives no curvature; this is his weighting of second differences."""
    return [
        ndimage.correlate(z, np.outer([1, 2, 1], row) / 4) for row in ([-0.5, 0, 0.5], [1, -2, 1])
    ]


def gaussian(z: Any, sigma: float) -> Any:
    return [ndimage.gaussian_filter(z, sigma, (0, order), truncate=8) for order in (1, 2)]


def quadratic(z: Any, window: float) -> Any:
    r, c = np.indices((int(window),) * 2).reshape(2, -1) - window // 2
    taps = np.linalg.pinv(np.stack([r**0, r, c, r * r, r * c, c * c / 2], axis=1))
    return [ndimage.correlate(z, taps[k].reshape(int(window), -1)) for k in (2, 5)]


METHODS: dict[str, tuple[Callable[[Any, float], Any], Any]] = {
    "minimal curvature": (minimal_curvature, SCALES),
    "Horn's 3x3": (horn, [3]),
    "Gaussian derivatives": (gaussian, [*SCALES[2:], 8, 11]),
    "least-squares quadratic": (quadratic, [3, 5, 7, 9, 11, 15, 19, 25, 31, 41]),
}


def compare_methods() -> None:
    random = np.random.default_rng(0)
    print("RMS error over the RMS of the truth, and the best scale (sigma or window).")
    for shortest, noise in ((8, 0.02), (8, 0.2), (30, 0.02), (30, 0.2)):
        z, *truths = hills(random, shortest)
        noisy, inner = z + random.normal(0, noise, z.shape), np.array(truths)[:, RIM:-RIM, RIM:-RIM]
        print(f"\nShortest wave {shortest} pixels, noise {noise}\n{'':26}{'slope':16}curvature")
        for name, (method, scales) in METHODS.items():
            found = np.array([method(noisy, scale) for scale in scales])[..., RIM:-RIM, RIM:-RIM]
            errors = np.sqrt(((found - inner) ** 2).mean((2, 3)) / (inner**2).mean((1, 2)))
            cells = (f"{each.min():.3f} ({scales[each.argmin()]})" for each in errors.T)
            print(f"{name:26}" + "".join(f"{each:16}" for each in cells))


def compare_with_gdaldem(path: Path, method: str) -> None:
    outputs = ["slope", "aspect", "hillshade"]
    ours = ff.terrain(ff.open(path), method=method, outputs=outputs).compute()
    print(f"\nDifference of {method} from gdaldem on {path.name}, in degrees and grey levels.")
    print("Aspect counts where the slope exceeds 2.")
    is_south_up = ours.y[1] > ours.y[0]  # gdaldem's aspect takes the first row for north.
    with tempfile.TemporaryDirectory() as folder:
        for name, values in ours.items():
            target = f"{folder}/{name}.tif"
            subprocess.run(["gdaldem", str(name), "-q", path, target], check=True)
            theirs = ff.open(target).values
            if name == "aspect":
                theirs = 180 - theirs if is_south_up else theirs
                gaps = abs((values.values - theirs + 180) % 360 - 180)[ours["slope"].values > 2]
            else:
                gaps = abs((1 + 254 * values if name == "hillshade" else values).values - theirs)
            median, most, largest = np.nanquantile(gaps, [0.5, 0.95, 1])
            print(f"{name:10} median {median:.2g}, 95% {most:.2g}, largest {largest:.2g}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("dem", nargs="?", type=Path, help="a projected DEM to compare with gdaldem")
    dem = parser.parse_args().dem
    if dem and not shutil.which("gdaldem"):
        parser.error("gdaldem is not installed")
    compare_methods()
    if dem:
        for method in ("plate", "horn"):
            compare_with_gdaldem(dem, method)


if __name__ == "__main__":
    main()
