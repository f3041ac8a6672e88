"""One core, 512 x 512 with 180 views."""

from collections.abc import Iterator

import numpy as np
from skimage.transform import iradon, iradon_sart, radon

import facetflow as ff
from benchmarks.harness import Row, cores, race
from facetflow.raster import phantoms
from facetflow.solvers.tomography.parallel_beam import ParallelBeamScan


def measure() -> Iterator[Row]:
    truth, angles = phantoms.wedges(512, np.random.default_rng(0)), np.arange(180.0)
    sinogram = radon(truth, angles)
    scan = ParallelBeamScan(sinogram, angles)
    with cores(1):
        ours, peer, steered, direct = race(
            lambda: scan.sweep(truth / 2),
            lambda: iradon_sart(sinogram, angles),
            lambda: ff.reconstruct(sinogram, angles, sweeps=4),
            lambda: iradon(sinogram, angles),
            rounds=1,
        )
    yield Row(
        "a sweep over one of iradon_sart",
        peer / ours,
        5,
        detail=f"{ours:.2f} s against {peer:.2f} s",
    )
    yield Row("the same with perturbation and proximity", peer / (steered / 4))
    yield Row("four such sweeps over filtered back-projection", direct / steered)
