"""A whole-image solve that is interrupted, or that fails."""

import numpy as np
import pytest

import facetflow as ff
from facetflow.errors import JobError
from facetflow.outofcore import schwarz
from facetflow.raster import phantoms
from tests.support import assert_close, hills, write_zarr


def test_a_broken_solve_resumes_without_repeating_its_passes(
    small_cells, tmp_path, monkeypatch, capsys
):
    image = phantoms.disc_among_rings(160)
    job, relax = (
        (["decompose"], write_zarr(tmp_path / "in.zarr", image), tmp_path / "out.zarr"),
        schwarz._solve_subdomain,
    )
    allowed = iter(range(12))
    with monkeypatch.context() as patch:
        patch.setattr(
            schwarz,
            "_solve_subdomain",
            lambda *a: relax(*a) if next(allowed, None) is not None else 1 / 0,
        )
        with pytest.raises(ZeroDivisionError):
            ff.run(*job)
    with pytest.raises(ff.InputError, match="unfinished"):
        ff.open(job[2])
    expected = ff.decompose(image)
    monkeypatch.setattr("facetflow.outofcore.decompose.stressed_image", None)
    result = ff.run(*job)
    assert_close(result["primary"], expected["primary"], 255)
    assert "pass 2" in capsys.readouterr().err
    assert result.solver_passes > 1


def test_a_solve_that_does_not_converge_says_so(small_cells, monkeypatch):
    monkeypatch.setattr(schwarz, "MAX_SWEEPS", 2)
    with pytest.raises(JobError, match="did not converge"):
        ff.fill(np.pad(np.full((150, 180), np.nan), 10) + hills())
