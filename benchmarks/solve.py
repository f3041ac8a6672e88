"""One core: the multigrid solver, decompose and fill."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pyamg
import skimage.data
from rasterio.fill import fillnodata
from scipy import sparse
from scipy.sparse.linalg import cg, splu
from skimage.restoration import inpaint_biharmonic

import facetflow as ff
from benchmarks.harness import Row, against, cores, noisy_terrain
from facetflow.solvers.stressed_image import StressModel, second_differences, stressed_image
from tests.references.energy import matrix

RESIDUAL = 1e-6


def measure() -> Iterator[Row]:
    photograph = skimage.data.camera()
    image, everywhere = photograph.astype(float), np.ones(photograph.shape, bool)
    model = StressModel(100.0, 30.0, 10, False, 1e-4)
    before_last = stressed_image(image, model._replace(rounds=9))
    weights = {(0, 0): np.ones_like(image)}  # The peers solve only the system of the last round.
    for axis, term in enumerate([(2, 0), (0, 2)]):
        curvature = second_differences(before_last, axis) ** 2
        weights[term] = model.beta / (curvature + model.beta / model.stiffness)
    built = matrix(weights, everywhere)
    system = sparse.csr_array((built.data, built.indices.astype("i4"), built.indptr.astype("i4")))

    def check(solved: np.ndarray) -> None:
        left = np.linalg.norm(image.ravel() - system @ solved.ravel()) / np.linalg.norm(image)
        if left > 1.01 * RESIDUAL:
            raise RuntimeError(f"the residual is {left}")

    def with_pyamg(build: Callable[..., pyamg.MultilevelSolver]) -> None:
        check(build(system).solve(image.ravel(), tol=RESIDUAL, accel="cg", maxiter=500))

    def with_cg() -> None:
        jacobi = sparse.diags_array(1 / system.diagonal())
        check(cg(system, image.ravel(), image.ravel(), rtol=RESIDUAL, M=jacobi)[0])

    def directly() -> None:
        symmetric = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
        check(splu(system.tocsc(), "MMD_AT_PLUS_A", **symmetric).solve(image.ravel()))

    peers = {
        "pyamg's aggregation": partial(with_pyamg, pyamg.smoothed_aggregation_solver),
        "SciPy's CG with Jacobi": with_cg,
        "SuperLU": directly,
    }
    ground = noisy_terrain(640)
    void = np.hypot(*np.indices(ground.shape) - 320) < 250
    holed = np.where(void, np.nan, ground)
    filling = {"fill of a 500-pixel void": partial(ff.fill, holed)}
    inpaint = {"inpaint_biharmonic": partial(inpaint_biharmonic, ground, void)}
    gdal = {"GDAL's fillnodata": lambda: fillnodata(holed.copy(), ~void, max_search_distance=251)}
    with cores(1):
        own = {
            "all ten stress systems": partial(stressed_image, photograph.astype("f4"), model),
            "a whole decompose": partial(ff.decompose, photograph),
        }
        yield from against(own, peers, image.size, 1, rounds=1)
        yield from against(filling, inpaint, ground.size, 10, rounds=1)
        yield from against(filling, gdal, ground.size)
