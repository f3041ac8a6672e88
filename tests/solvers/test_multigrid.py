import numpy as np
import pytest
from numpy.testing import assert_allclose

from facetflow.errors import JobError
from facetflow.solvers.multigrid.conjugate_gradients import StoppingRule, solve
from facetflow.solvers.multigrid.cycle import Cycle
from facetflow.solvers.multigrid.systems import Energy, Stencil
from facetflow.solvers.multigrid.transfer import prolongation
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
    if kind == "membrane":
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


KINDS = ["plate", "tension", "membrane", "jumping"]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("shape", [(61, 50), (5, 90), (32, 33)])
def test_equals_a_direct_solve(kind, shape):
    weights, present, free, start, right_side = problem(kind, shape)
    solved, _ = solve(Cycle(Energy(weights, present, free)), start, right_side, StoppingRule(1e-9))
    expected = reference.minimise(weights, present, free, start, right_side)
    assert_allclose(solved[present], expected[present], atol=1e-6)


@pytest.mark.parametrize("kind", ["plate", "membrane", "jumping"])
@pytest.mark.slow
def test_iterations_stay_about_flat(kind):
    counts = []
    for side in (256, 2048):
        weights, present, free, start, right_side = problem(kind, (side, side))
        counts.append(
            solve(Cycle(Energy(weights, present, free)), start, right_side, StoppingRule(1e-3))[1]
        )
    assert counts[1] <= 1.3 * counts[0] + 1 <= 40


def test_coarse_levels_are_galerkin_products():
    shape = rows, columns = 9, 12
    weights = {
        term: np.random.default_rng(1).random(shape) for term in [(0, 0), *reference.plate()]
    }
    system = Energy(weights, np.ones(shape, bool), True)
    matrix = reference.matrix(weights, np.ones(shape, bool)).toarray()
    for _ in range(2):
        spread = np.kron(prolongation(rows).toarray(), prolongation(columns).toarray())
        system, matrix = Stencil(system.coarse_stencil()), spread.T @ matrix @ spread
        assert_allclose(system.matrix(), matrix, atol=1e-12)
        rows, columns = system.shape


def test_a_solve_that_does_not_converge_says_so(monkeypatch):
    monkeypatch.setattr("facetflow.solvers.multigrid.conjugate_gradients.MAX_ITERATIONS", 2)
    weights, present, free, start, right_side = problem("plate", (60, 60))
    with pytest.raises(JobError, match="did not converge"):
        solve(Cycle(Energy(weights, present, free)), start, right_side, StoppingRule(1e-9))
