"""Noisy images with their truth, from a folder of scenes; `docs/benchmarks.md` has its layout."""

import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from facetflow.raster import phantoms

Image = NDArray[np.float64]
# The scenes that any constant of `denoise` or `fill` was fitted on. All others are reported apart.
FITTED_ON = {
    *("fmd_confocal_actin", "fmd_widefield_mito", "hagen_actin_60x", "w2s_020_1"),
    *("cc_5dmark3_iso3200_1", "cc_d800_iso6400_1", "kinect_kitchen", "stereo_cones"),
    *("carrizo_fault", "city_dsm_nrw", "grand_canyon", "prairie_potholes"),
    *("em_ribosomes", "landsat_olinda", "mitochondria", "plant_section", "set12_05"),
    *("cc_d600_iso3200_1", "cc_d800_iso1600_1", "golgi"),
}
GROUND_SIDE = 256


@dataclass(frozen=True)
class Case:
    group: str
    scene: str
    noisy: Image
    truth: Image
    largest_error: float = np.inf  # The most that one pixel counts.
    along: str | None = None

    def error(self, result: Image) -> float:
        """Return the RMS error over the pixels that both the input and the truth have."""
        known = np.isfinite(self.noisy + self.truth)
        errors = np.abs(result - self.truth)[known].clip(max=self.largest_error)
        return float(np.sqrt(np.mean(errors**2)))


def _read(path: Path, name: str) -> Image:
    with np.load(path) as scene:
        return scene[name].astype(float)


def measured(folder: Path) -> Iterator[Case]:
    """Yield whole frames with their instruments' own noise."""
    for group in ("microscope", "camera", "range"):
        for path in sorted((folder / group).glob("*.npz")):
            noisy, truth = _read(path, "noisy"), _read(path, "reference")
            # A depth image's few mismatched edges would swamp the rest; this is about 5 sigma.
            limit = 7.5 * float(np.nanmedian(abs(noisy - truth))) if group == "range" else np.inf
            yield Case(group, path.stem, noisy, truth, limit)


def _blurred(random: np.random.Generator, truth: Image, length: float) -> Image:
    noise = ndimage.gaussian_filter(random.standard_normal(truth.shape), length, mode="wrap")
    return noise / noise.std()


def _clumps(random: np.random.Generator, truth: Image) -> Image:
    heights = np.zeros_like(truth)
    for _ in range(truth.size // 1000):
        (top, left), (rows, columns) = random.integers(len(truth), size=2), random.integers(2, 5, 2)
        heights[top : top + rows, left : left + columns] = random.uniform(40, 120) * random.choice(
            [-1, 1]
        )
    return heights


NOISES: dict[str, Callable[[np.random.Generator, Image], Image]] = {
    "white": lambda random, truth: random.normal(truth, 5),
    "spikes": lambda random, truth: phantoms.contaminate(truth, 3, random, spikes=40, rate=0.05),
    "correlated": lambda random, truth: truth + 6 * _blurred(random, truth, 0.7),
    "oversampled": lambda random, truth: truth + 6 * _blurred(random, truth, 1.2),
    "photons": lambda random, truth: random.normal(4 * random.poisson(truth / 4), 1),
    "two surveys": lambda random, truth: random.normal(truth, np.repeat([2, 10], GROUND_SIDE // 2)),
    "clumps": lambda random, truth: random.normal(truth, 3) + _clumps(random, truth),
}


def made_up(folder: Path) -> Iterator[Case]:
    """Yield a corner of each piece of ground, scaled to 0 to 255, under each kind of noise."""
    for path in sorted((folder / "ground").glob("*.npz")):
        truth = _read(path, "reference")[:GROUND_SIDE, :GROUND_SIDE]
        if truth.shape != (GROUND_SIDE, GROUND_SIDE) or np.isnan(truth).any():
            raise SystemExit(f"{path} needs {GROUND_SIDE} x {GROUND_SIDE} pixels without holes")
        truth = 255 * (truth - truth.min()) / np.ptp(truth)
        random = np.random.default_rng(zlib.adler32(path.stem.encode()))
        for kind, add in NOISES.items():
            yield Case(kind, path.stem, add(random, truth).astype(float), truth)


def detail(folder: Path) -> Iterator[Case]:
    """Yield sharp, detailed images, from 0 to 255, under a little noise."""
    for path in sorted((folder / "detail").glob("*.npz")):
        truth = _read(path, "reference")
        random = np.random.default_rng(zlib.adler32(path.stem.encode()))
        yield Case("white", path.stem, random.normal(truth, 6), truth)
        yield Case("photons", path.stem, random.normal(random.poisson(2 * truth) / 2, 1), truth)


def colours(folder: Path) -> Iterator[Case]:
    """Yield colour frames with their cameras' own noise; the colours come first."""
    for path in sorted((folder / "colour").glob("*.npz")):
        noisy, truth = (np.moveaxis(_read(path, name), 2, 0) for name in ("noisy", "reference"))
        yield Case("camera", path.stem, noisy, truth, along="c")


def clean(folder: Path) -> Iterator[Case]:
    """Yield ground as it is, so that any change counts as an error."""
    for path in sorted((folder / "ground").glob("*.npz")):
        ground = _read(path, "reference")
        yield Case("clean ground", path.stem, ground, ground)
