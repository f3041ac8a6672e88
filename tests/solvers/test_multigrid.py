import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from facetflow.errors import JobError
from facetflow.kernels.multigrid.assembly import PENALTY
from facetflow.kernels.multigrid.stencils import ABSENT, TAPS
from facetflow.solvers.multigrid.conjugate_gradients import StoppingRule, solve
from facetflow.solvers.multigrid.membrane import Membrane
from facetflow.solvers.multigrid.stencils import (
    BYTES_PER_PIXEL,
    Stencils,
    prolongation,
    solving_bytes,
)
from tests.references import energy as reference

MEMBRANE = {(0, 1): 1.0, (1, 0): 1.0}


def problem(kind, shape):
    """Return weights, present and free pixels, start and right_side."""
    random, (y, x) = np.random.default_rng(0), np.indices(shape)
    values = 100 * np.sin(9 * x / shape[1]) * np.cos(7 * y / shape[0]) + random.normal(size=shape)
    radius, everywhere = np.hypot(y / shape[0] - 0.5, x / shape[1] - 0.5), np.ones(shape, bool)
    if kind == "plate":
        return reference.plate(), everywhere, radius < 0.45, values * (radius >= 0.45), 0.0
    if kind == "tension":
        return reference.plate(0.3), x + y > 6, (radius < 0.6) & (x + y > 6) & (x > 2), values, 0.0
    if kind in ("membrane", "lean"):
        return MEMBRANE, everywhere, abs(radius - 0.25) > 0.7 / max(shape), values, 0.0
    across, down = 10 ** random.uniform(-2, 2, (2, *shape))
    data_weight = random.uniform(0.5, 2, shape)
    return (
        {(0, 0): data_weight, (0, 2): across, (2, 0): down},
        everywhere,
        everywhere,
        values,
        data_weight * values,
    )


def system_of(kind, weights, present, free):
    roles = np.where(present, free, ABSENT).astype("i1")
    return Membrane.of(roles, 0.0, float) if kind == "lean" else Stencils.of_energy(weights, roles)


def dense(system):
    """Return the matrix of stencils whose first tap is the row's sum."""
    (rows, columns), (i, j) = system.shape, np.indices(system.shape)
    matrix, planes = np.zeros((rows, columns, rows + 4, columns + 4)), map(system.plane, range(25))
    for (r, c), plane in zip(TAPS, planes, strict=True):
        matrix[i, j, i + 2 + r, j + 2 + c] += plane
        matrix[i, j, i + 2, j + 2] -= plane * bool(r or c)
    return matrix[..., 2:-2, 2:-2].reshape(rows * columns, -1)


@pytest.mark.parametrize("kind", ["plate", "tension", "membrane", "lean", "jumping"])
@pytest.mark.parametrize("shape", [(61, 50), (5, 90), (32, 33), (130, 171)])
def test_equals_a_direct_solve(kind, shape):
    weights, present, free, start, right_side = problem(kind, shape)
    system = system_of(kind, weights, present, free)
    solved, _ = solve(system, start, right_side, StoppingRule(1e-9))
    expected = reference.minimise(weights, present, free, start, right_side)
    assert_allclose(solved[present], expected[present], atol=1e-6)


@pytest.mark.parametrize("kind", ["plate", "membrane", "lean", "jumping"])
@pytest.mark.slow
def test_iterations_stay_about_flat(kind):
    counts = []
    for side in (256, 2048):
        weights, present, free, start, right_side = problem(kind, (side, side))
        system = system_of(kind, weights, present, free)
        counts.append(solve(system, start, right_side, StoppingRule(1e-3))[1])
    assert counts[1] <= 1.3 * counts[0] + 1 <= 40


@pytest.mark.parametrize("shape", [(3, 60_000), (50_000, 14)])
def test_a_long_plate_that_is_held_at_one_end(shape):
    plane, held = np.tensordot([0.03, 0.05], np.indices(shape), 1), np.zeros(shape, bool)
    held[:3, :3] = True
    system = Stencils.of_energy(reference.plate(), (~held).view("i1"))
    solved, iterations = solve(system, plane * held, 0.0, StoppingRule(1e-3))
    assert_allclose(solved, plane, atol=1e-3)
    assert iterations < 30


@pytest.mark.parametrize("kind", ["plate", "tension", "jumping"])
def test_coarse_levels_are_galerkin_products(kind):
    """The plates have strips that share a stencil, and fixed pixels, which get a penalty."""
    weights, present, free, *_ = problem(kind, shape := (30, 100))
    system, matrix = system_of(kind, weights, present, free), reference.matrix(weights, present)
    matrix = matrix + sparse.diags_array(PENALTY * abs(matrix).sum(1) * ~free.ravel())
    for _ in range(2):
        spread = sparse.kron(*map(prolongation, shape))
        system, matrix = system.coarser(), spread.T @ matrix @ spread
        assert_allclose(dense(system), matrix.toarray(), atol=1e-11)
        shape = system.shape


def test_the_stored_stencils_follow_the_rim():
    sizes = []
    for side in (400, 800):
        void = np.hypot(*np.indices((side, side)) - side / 2) < 0.45 * side
        sizes.append(solving_bytes(void.view("i1")) - BYTES_PER_PIXEL * void.size)
    assert sizes[1] < 2.1 * sizes[0]


def test_a_solve_that_does_not_converge_says_so(monkeypatch):
    monkeypatch.setattr("facetflow.solvers.multigrid.conjugate_gradients.MAX_ITERATIONS", 2)
    weights, present, free, start, right_side = problem("plate", (60, 60))
    with pytest.raises(JobError, match="did not converge"):
        solve(system_of("plate", weights, present, free), start, right_side, StoppingRule(1e-9))
