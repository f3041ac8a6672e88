import dask.array as da
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator
from skimage.data import shepp_logan_phantom
from skimage.transform import radon, resize

import facetflow as ff
from facetflow.kernels.facet.roughness import facet_residuals, total_variation
from facetflow.raster import phantoms
from facetflow.solvers.tomography.parallel_beam import ParallelBeam
from facetflow.solvers.tomography.sinograms import inconsistency
from studies.tomography import sart
from tests.references.relax import basis
from tests.support import same, write_zarr

ANGLES = np.linspace(0, 180, 20, endpoint=False)
TRUTH = phantoms.wedges(48, np.random.default_rng(1))
SINOGRAM = radon(TRUTH, ANGLES)


def error(image, truth=TRUTH):
    return float(np.sqrt(np.mean((np.asarray(image) - truth) ** 2)))


@pytest.mark.parametrize(("side", "centre"), [(31, None), (32, None), (32, 11.3), (3, 0)])
def test_projector_and_back_projector_are_adjoint(side, centre):
    random = np.random.default_rng(0)
    angles = np.r_[0, 45, 90, 135, random.uniform(-360, 360, 9)]
    image, sinogram = random.normal(size=(side, side)), random.normal(size=(side, len(angles)))
    scan = ParallelBeam(angles, side // 2 if centre is None else centre, side)
    assert np.sum(scan.project(image, side) * sinogram) == pytest.approx(
        np.sum(image * scan.back_project(sinogram))
    )


@pytest.mark.parametrize("side", [48, 49])
def test_the_layout_is_that_of_radon(side):
    truth, angles = phantoms.wedges(side, np.random.default_rng(0)), np.arange(0, 360, 17.0)
    theirs = radon(truth, angles)
    assert (
        error(ParallelBeam(angles, side // 2, side).project(truth, side), theirs)
        < 0.005 * theirs.max()
    )


@pytest.fixture
def system():
    matrix = sparse.random_array((40, 64), density=0.2, rng=np.random.default_rng(0)).toarray()
    return matrix, matrix @ np.abs(np.indices((8, 8))[0] - 3.0).ravel()


def test_without_perturbation_the_loop_is_plain_art(system):
    matrix, readings = system
    x = np.zeros(64)
    for _ in range(7):
        for row, reading in zip(matrix, readings, strict=True):
            x += (reading - row @ x) / (row @ row) * row
        x = np.maximum(x, 0)
    linear = ff.LinearSystem(*system, lower=0)
    result = ff.superiorize(
        np.zeros((8, 8)), linear.art, linear.proximity, perturbation=None, sweeps=7
    )
    assert_allclose(result["image"], x.reshape(8, 8), atol=1e-12)
    assert (result.stopped, result.sizes["iterate"]) == ("sweeps", 8)


@pytest.mark.parametrize("perturbation", ["facets", "planes", "relax", "tv"])
@pytest.mark.parametrize("operator", ["art", "blocks"])
def test_every_perturbation_reaches_epsilon_with_a_lower_objective(perturbation, operator, system):
    linear = ff.LinearSystem(*system, lower=0)
    problem = np.zeros((8, 8)), getattr(linear, operator), linear.proximity
    options = {"perturbation": perturbation, "epsilon": 0.05, "sweeps": 5000}
    result, plain = (ff.superiorize(*problem, **options, step=step) for step in (None, 0))
    assert result.stopped == "epsilon"
    assert (np.diff(result["proximity"]) < 0).all()
    assert result["objective"][-1] < plain["objective"][-1]


def test_the_loop_is_bounded_where_nothing_helps():
    calls = []
    result = ff.superiorize(np.eye(5), lambda x: calls.append(1) or x, lambda x: 1.0)
    assert (result.stopped, len(calls)) == ("stalled", 20)


def test_the_slides_conjecture_is_false():
    def objective(x):
        return np.linalg.norm(ff.relax(x)["image"] - x)

    image = np.array(
        [[5, 2, 3, 2, 2], [6, 7, 5, 8, 4], [5, 3, 6, 6, 6], [4, 0, 1, 3, 7], [9, 9, 2, 2, 1]], float
    )
    direction = (ff.relax(image)["image"].values - image) / max(objective(image), 1)
    assert objective(image + direction) > 1.01 * objective(image)


def test_block_residuals_equal_least_squares_and_gradients_equal_differences():
    image, nudge = np.random.default_rng(0).normal(size=(2, 7, 9))
    blocks = np.lib.stride_tricks.sliding_window_view(image, (3, 3)).reshape(-1, 9).T
    norms = [np.sqrt(np.linalg.lstsq(basis(3)[:, :terms], blocks)[1]).sum() for terms in (1, 3)]
    assert facet_residuals(image, 0.3)[0] == pytest.approx(0.3 * norms[0] + 0.7 * norms[1])
    for measure in (total_variation, lambda x: facet_residuals(x, 0.3, edge=0.5)):
        slope = (measure(image + 1e-6 * nudge)[0] - measure(image - 1e-6 * nudge)[0]) / 2e-6
        assert np.sum(measure(image)[1] * nudge) == pytest.approx(slope)


@pytest.mark.parametrize("truth", [TRUTH, resize(shepp_logan_phantom(), (96, 96), order=0)])
def test_from_20_views_the_default_beats_sart(truth):
    sinogram = radon(truth, ANGLES)
    assert error(ff.reconstruct(sinogram, ANGLES)["image"], truth) <= 0.7 * error(
        sart(sinogram, ANGLES), truth
    )


def test_noise_is_found_and_needs_no_tuning():
    noisy = SINOGRAM + np.random.default_rng(0).normal(0, 0.4, SINOGRAM.shape)
    assert inconsistency(noisy, ANGLES) == pytest.approx(0.4, rel=0.2)
    assert error(ff.reconstruct(noisy)["image"]) < 0.8 * error(sart(noisy, ANGLES))


def test_centre_scale_and_missing_readings():
    usual = error(ff.reconstruct(SINOGRAM)["image"])
    moved = np.roll(np.pad(SINOGRAM, ((6, 6), (0, 0))), 4, axis=0)
    assert error(ff.reconstruct(moved, center=34)["image"][6:-6, 6:-6]) < 1.3 * usual
    assert error(ff.reconstruct(SINOGRAM * 1e-9)["image"] * 1e9) == pytest.approx(usual, rel=0.1)
    holed = SINOGRAM.copy()
    holed[:, 3], holed[20, 5:9], holed[30, 11] = np.nan, np.inf, -np.inf
    assert error(ff.reconstruct(holed)["image"]) < 1.5 * usual


def test_readings_that_fit_no_image_are_pointed_out():
    with pytest.warns(ff.AdviceWarning, match="unexplained"):
        ff.reconstruct(-SINOGRAM)


@pytest.mark.parametrize(
    ("angles", "message"),
    [
        (ANGLES[1:], "19 angles"),
        (np.arange(48), "transpose"),
        (np.radians(ANGLES), "radians"),
        ([np.nan] * 20, "finite"),
    ],
)
def test_wrong_angles_are_refused(angles, message):
    with pytest.raises(ff.InputError, match=message):
        ff.reconstruct(SINOGRAM, angles)


def test_a_stack_runs_slice_by_slice_lazily_and_as_a_job(command, refusal, scheduler, tmp_path):
    stack = np.stack([SINOGRAM, 2 * SINOGRAM, np.nan * SINOGRAM]).astype("f4")
    expected = np.stack([ff.reconstruct(each, sweeps=9)["image"] for each in stack])
    same(ff.reconstruct(da.from_array(stack, 7), ANGLES, sweeps=9)["image"], expected)
    source = write_zarr(tmp_path / "in.zarr", stack)
    np.savetxt(tmp_path / "angles.txt", ANGLES)
    options = "--sweeps", 9, "--angles", tmp_path / "angles.txt"
    command("reconstruct", source, tmp_path / "a.zarr", *options, "--scheduler", scheduler)
    same(ff.open(tmp_path / "a.zarr"), expected)
    steps = [{"op": "reconstruct", "sweeps": 9}, "denoise"]
    result = ff.run(steps, source, tmp_path / "b.zarr", region="band=1")
    xr.testing.assert_equal(result["image"][0], ff.denoise(expected[1])["image"])
    assert ff.plan(steps, source).output_bytes == expected.nbytes
    assert "whole" in refusal("reconstruct", source, tmp_path / "c.zarr", "--region", "3:9")


def test_a_sinogram_by_angle_is_transposed():
    by_angle = xr.DataArray(SINOGRAM.T, dims=("angle", "detector"))
    same(ff.reconstruct(by_angle, sweeps=3)["image"], ff.reconstruct(SINOGRAM, sweeps=3)["image"])


def test_a_matrix_without_rows_is_refused():
    with pytest.raises(ff.InputError, match="needs its rows"):
        ff.LinearSystem(aslinearoperator(np.eye(4)), np.ones(4))


def test_superiorize_keeps_the_labels_of_its_start():
    start = xr.DataArray(np.zeros((2, 2)), {"lat": [5, 4], "lon": [7, 8]})
    linear = ff.LinearSystem(np.eye(4), np.ones(4))
    result = ff.superiorize(start, linear.art, linear.proximity)
    xr.testing.assert_allclose(result["image"], start + 1)
