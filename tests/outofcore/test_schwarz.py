"""A whole-image solve that is interrupted, or that fails."""

import numpy as np
import pytest

import facetflow as ff
from facetflow.errors import JobError
from facetflow.outofcore import schwarz
from facetflow.raster import phantoms
from tests.record_version import Stop, stop_in
from tests.recording import RecordingExecutor
from tests.support import assert_close, hills, write_zarr


def test_a_broken_solve_resumes_without_repeating_its_passes(small_cells, tmp_path, capsys):
    image = phantoms.disc_among_rings(160)
    job = ["decompose"], write_zarr(tmp_path / "in.zarr", image), tmp_path / "out.zarr"
    with pytest.raises(Stop):
        ff.run(*job, progress=stop_in("pass 2"))
    with pytest.raises(ff.InputError, match="unfinished"):
        ff.open(job[2])
    expected = ff.decompose(image)
    result = ff.run(*job, executor := RecordingExecutor(2))
    assert not {"finding data", "stressing", "tracing"} & set(executor.cells)
    assert_close(result["primary"], expected["primary"], 255)
    assert "pass 2" in capsys.readouterr().err
    assert result.solver_passes > 1


def test_a_solve_that_does_not_converge_says_so(small_cells, monkeypatch):
    monkeypatch.setattr(schwarz, "MAX_SWEEPS", 2)
    with pytest.raises(JobError, match="did not converge"):
        ff.fill(np.pad(np.full((150, 180), np.nan), 10) + hills())


@pytest.mark.parametrize("passes_left", [0, 1])
def test_the_error_of_a_resumed_solve_is_not_understated(
    passes_left, small_cells, only_subdomains, tmp_path
):
    y, x = np.indices((12, 700)) / 100
    cubic = x**3 - 2 * x * x * y + y * y  # A thin plate passes through any cubic.
    image = np.pad(np.full((6, 680), np.nan), ((3, 3), (10, 10))) + cubic
    job = "fill", write_zarr(tmp_path / "in.zarr", image)
    passes = ff.run(*job, tmp_path / "unbroken.zarr").solver_passes
    stage = f"pass {passes - passes_left}"
    with pytest.raises(Stop):
        ff.run(*job, tmp_path / "out.zarr", progress=stop_in(stage))
    result = ff.run(*job, tmp_path / "out.zarr")
    assert abs(result["image"] - cubic).max() <= result.solver_residual * np.ptp(cubic)


@pytest.mark.parametrize("length", [900, pytest.param(3000, marks=pytest.mark.slow)])
def test_the_error_of_a_long_plate_with_several_coarse_levels(length, small_cells):
    y, x = np.indices((10, length))
    plane = 100 + 0.05 * x + 0.03 * y  # It has no bending energy.
    image = np.where(x < length // 3, plane, np.nan)
    result = ff.fill(image, voids="all")
    error = abs(result["image"] - plane).max() / (np.nanmax(image) - np.nanmin(image))
    assert result.solver_passes > 2
    assert error <= result.solver_residual <= 1e-4


def test_early_sweeps_leave_the_inside_of_a_void_to_the_coarse_level(small_cells, tmp_path):
    totals, image = {}, np.pad(np.full((250, 250), np.nan), 5) + hills((260, 260))

    def note(progress):
        totals[progress.stage] = progress.total

    options = {"op": "fill", "tolerance": 0.01}
    passes = ff.run([options], image, tmp_path / "out.zarr", progress=note).solver_passes
    assert totals["pass 2"] < totals["pass 1"] == totals[f"pass {passes}"]
