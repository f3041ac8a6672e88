"""Reduce, solve, apply: the same bits however the image is cut, and wherever it runs."""

import warnings
from dataclasses import dataclass

import dask.array as da
import numpy as np
import pytest

import facetflow as ff
from facetflow.operations.declaration import Output
from facetflow.operations.options import Real, option
from facetflow.operations.reducing import ReduceSolveApply
from tests.recording import RecordingExecutor
from tests.support import same, scene, write_zarr

pytestmark = pytest.mark.usefixtures("small_cells")
STACK = scene((3, 150, 200))
STACK[1], STACK[2, :64, 64:128] = np.nan, np.nan


@dataclass(frozen=True, kw_only=True)
class Centre(ReduceSolveApply):
    name = "centre"
    variables = {
        "image": Output("the image less its mean", default=True),
        "above": Output("whether it is above the mean", "1", True, "uint8", 255),
    }

    def reduce(self, plane, origin):
        return {"sum": np.nansum(plane, dtype=float), "count": np.isfinite(plane).sum()}

    def solve(self, summary, image):
        return summary["sum"] / summary["count"]

    def apply(self, plane, origin, mean):
        return {"image": plane - mean, "above": plane > mean}


def centred(stack):
    with warnings.catch_warnings(action="ignore"):
        return stack - np.nanmean(stack, axis=(-2, -1), keepdims=True, dtype=float)


def test_functions_and_jobs_agree_with_numpy_and_with_each_other(tmp_path, own_registry):
    ff.register(Centre)
    expected, source = ff.centre(STACK), write_zarr(tmp_path / "in.zarr", STACK)
    np.testing.assert_allclose(expected["image"], centred(STACK), atol=1e-5)
    same(expected["above"], np.where(np.isnan(STACK), 255, centred(STACK) > 0).astype("u1"))
    jobs = (ff.run(Centre, source, tmp_path / f"{n}.zarr", tile=n, workers=2) for n in (48, 130))
    for result in (ff.centre(da.from_array(STACK, (2, 70, 33))), *jobs):
        same(result["image"], expected["image"])
    part = ff.run(Centre(), source, tmp_path / "part.zarr", region="10:50,20:90")
    same(part["image"], expected["image"][:, 10:50, 20:90])


def test_on_a_cluster(tmp_path, scheduler):
    result = ff.run(Centre, STACK, tmp_path / "out.zarr", scheduler=scheduler, tile=96)
    np.testing.assert_allclose(result["image"], centred(STACK), atol=1e-5)


def test_cells_are_combined_in_order_and_have_their_halos(tmp_path):
    seen = []

    class Lister(Centre):
        reduce_halo = 2

        def reduce(self, plane, origin):
            rows, columns = origin.kept(plane.shape)
            corner = origin.row + rows.start, origin.column + columns.start
            return {"cells": np.array([[*corner, *plane.shape]])}

        def combine(self, first, second):
            return {"cells": np.concatenate([first["cells"], second["cells"]])}

        def solve(self, summary, image):
            seen.extend(summary["cells"].tolist())
            return 0

    ff.run(Lister, STACK[0], tmp_path / "out.zarr", workers=2)
    rows, columns = {0: 66, 64: 68, 128: 24}, {0: 66, 64: 68, 128: 68, 192: 10}
    assert seen == [[y, x, rows[y], columns[x]] for y in rows for x in columns]


def test_a_resumed_job_keeps_its_summaries(tmp_path):
    def stop(progress):
        if progress.stage == "computing tiles":
            raise InterruptedError

    job = Centre, write_zarr(tmp_path / "in.zarr", STACK), tmp_path / "out.zarr"
    first, second = RecordingExecutor(), RecordingExecutor()
    with pytest.raises(InterruptedError):
        ff.run(*job, first, progress=stop)
    np.testing.assert_allclose(ff.run(*job, second)["image"], centred(STACK), atol=1e-5)
    assert first.cells["summarising for centre"]
    assert not second.cells["summarising for centre"]


@pytest.mark.parametrize(
    ("method", "function", "message"),
    [
        ("apply", lambda _, plane, *others: {"image": plane}, "centre must .* 'above'"),
        ("apply", lambda _, p, *others: {"image": p[:1], "above": p}, r"gave {'image': \(1,"),
        ("apply", lambda _, p, *others: {"image": p, "above": p * 0 + 300}, "gave 300.0 for above"),
        ("reduce", lambda _, plane, origin: (1, 2), "reduce of centre must return a dict"),
        ("reduce", lambda _, plane, origin: {"rows": plane.sum(0)}, "needs its own combine"),
        ("solve", lambda _, summary, image: int("x"), "in the step centre"),
        ("apply", lambda _, plane, *others: plane.fill(0), "(?s)read-only.*centre, in the tile"),
        (
            "reduce",
            lambda _, plane, origin: plane.fill(0),
            "(?s)read-only.*from row 0.*step centre",
        ),
    ],
)
def test_slips_are_named(method, function, message, tmp_path):
    with pytest.raises((ff.JobError, ValueError), match=message):
        ff.run(type("Slip", (Centre,), {method: function}), STACK, tmp_path / "a.zarr", workers=1)


@pytest.mark.parametrize("fills", [False, True])
def test_holes_stay_unless_it_says_that_it_fills(fills, tmp_path):
    def apply(self, plane, origin, mean):
        return {"image": np.nan_to_num(plane), "above": np.full(plane.shape, np.nan)}

    kind = type("Zeros", (Centre,), {"apply": apply, "fills": fills})
    result = ff.run(kind, STACK[2], tmp_path / "a.zarr", tile=32)
    same(result["image"], np.nan_to_num(STACK[2]) if fills else STACK[2])
    assert result["above"].isnull().all()


def test_a_declaration_that_lacks_something_is_named():
    class Undecorated(Centre):
        by: float = option(1.0, Real(), "A factor.")

    nameless = type("Nameless", (ReduceSolveApply,), {})
    for kind, message in [(Undecorated, "put @dataclass"), (nameless, "must declare `name`")]:
        with pytest.raises(ff.InputError, match=message):
            ff.plan(kind, STACK)
