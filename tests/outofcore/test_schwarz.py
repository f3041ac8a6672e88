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
