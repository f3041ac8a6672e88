"""Compare perturbations for few-view tomography, on sinograms from scikit-image's projector."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from skimage.data import shepp_logan_phantom
from skimage.transform import iradon, iradon_sart, radon, resize

import facetflow as ff
from facetflow.raster import phantoms
from facetflow.solvers.tomography.parallel_beam import ParallelBeam

SIDE, NOISE = 96, 0.01  # The noise is a share of the largest reading.
PERTURBATIONS = ("none", "relax", "planes", "facets", "tv")


def scans() -> Iterator[tuple[str, Any, Any, Any]]:
    random = np.random.default_rng(0)
    shepp_logan = resize(shepp_logan_phantom(), (SIDE, SIDE), order=0)
    truths = {"Shepp-Logan": shepp_logan, "planar": phantoms.wedges(SIDE, np.random.default_rng(0))}
    for (name, truth), views, noisy in itertools.product(truths.items(), (20, 60), (False, True)):
        angles = np.linspace(0, 180, views, endpoint=False)
        sinogram = radon(truth, angles)
        sinogram += random.normal(0, noisy * NOISE * sinogram.max(), sinogram.shape)
        yield f"{name}, {views} views{', noisy' * noisy}", truth, sinogram, angles


def sart(sinogram: Any, angles: Any, sweeps: int = 20) -> Any:
    image = None
    for _ in range(sweeps):
        image = iradon_sart(sinogram, angles, image, clip=(0, np.inf))
    return image


def main() -> None:
    print("RMS error. The first five stop at one proximity, the least that all of them reach.")
    print(f"{'':30}" + "".join(f"{each:>8}" for each in (*PERTURBATIONS, "default", "FBP", "SART")))
    for name, truth, sinogram, angles in scans():
        beam = ParallelBeam(angles, SIDE // 2, SIDE)
        own = {
            each: ff.reconstruct(sinogram, angles, perturbation=each)["image"].values
            for each in PERTURBATIONS
        }
        misfits = (beam.project(each, SIDE) - sinogram for each in own.values())
        common = max(np.sqrt(np.mean(each**2)) for each in misfits) * (1 + 1e-9)
        images = [
            ff.reconstruct(sinogram, angles, perturbation=each, epsilon=common)["image"].values
            for each in own
        ]
        images += [own["facets"], iradon(sinogram, angles), sart(sinogram, angles)]
        errors = (np.sqrt(np.mean((image - truth) ** 2)) for image in images)
        print(f"{name:30}" + "".join(f"{each:8.4f}" for each in errors), flush=True)


if __name__ == "__main__":
    main()
