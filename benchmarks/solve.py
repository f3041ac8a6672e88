"""One core: the multigrid solver, decompose and fill."""

from collections.abc import Iterator

import numpy as np
import pyamg
import skimage.data
from scipy import sparse
from skimage.restoration import inpaint_biharmonic

import facetflow as ff
from benchmarks.harness import Row, cores, noisy_terrain, race
from facetflow.solvers.multigrid.conjugate_gradients import StoppingRule, solve
from facetflow.solvers.multigrid.stressed_image import StressModel, stressed_image
from facetflow.solvers.multigrid.systems import Energy
from tests.references.energy import matrix

RESIDUAL = 1e-6


def measure() -> Iterator[Row]:
    photograph = skimage.data.camera()
    image, everywhere = photograph.astype(float), np.ones(photograph.shape, bool)
    settings = StressModel(100.0, 30.0, 9, False, 1e-4)
    weights = settings.weights(stressed_image(image, settings))  # The system of the last round.
    built = matrix(weights, everywhere)
    system = sparse.csr_array((built.data, built.indices.astype("i4"), built.indptr.astype("i4")))

    def check(solved: np.ndarray) -> None:
        left = np.linalg.norm(image.ravel() - system @ solved.ravel()) / np.linalg.norm(image)
        if left > 1.01 * RESIDUAL:
            raise RuntimeError(f"the residual is {left}")

    def ours() -> None:
        cycle = settings.preconditioner(Energy(weights, everywhere, True))
        check(
            solve(cycle, np.zeros_like(image), image, StoppingRule(relative_residual=RESIDUAL))[0]
        )

    def peer() -> None:
        solver = pyamg.smoothed_aggregation_solver(system)
        check(solver.solve(image.ravel(), tol=RESIDUAL, accel="cg", maxiter=500))

    ground = noisy_terrain(640)
    void = np.hypot(*np.indices(ground.shape) - 320) < 250
    holed = np.where(void, np.nan, ground)
    with cores(1):
        one, theirs, whole = race(ours, peer, lambda: ff.decompose(photograph))
        (filling,) = race(lambda: ff.fill(holed), rounds=2)
        (inpainting,) = race(lambda: inpaint_biharmonic(ground, void), rounds=0)
    for label, seconds, other, target in [
        ("the stress system over pyamg, 512 x 512", one, theirs, 10),
        ("a whole decompose over that one pyamg solve", whole, theirs, 4),
        ("fill over inpaint_biharmonic, 500-pixel void", filling, inpainting, 10),
    ]:
        yield Row(label, other / seconds, target, detail=f"{seconds:.2f} s against {other:.2f} s")
