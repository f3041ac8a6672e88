"""A user's function as a step: on arrays, in jobs, plans and previews, and on a cluster."""

import functools
import sys
import textwrap
from dataclasses import dataclass

import dask.array as da
import numpy as np
import pytest
from scipy import ndimage

import facetflow as ff
from facetflow.operations.code_digest import code_digest
from facetflow.operations.declaration import Operation, Output
from tests.jobs.test_resume import stop_after
from tests.recording import RecordingExecutor
from tests.support import finish, same, scene, start_python, volume, with_spacing, write_zarr

IMAGE = scene((200, 180), holes=0)
IMAGE[40:44, 60:70] = np.nan


def highest(size):
    def function(plane):
        return ndimage.maximum_filter(np.nan_to_num(plane), size)

    return function


@pytest.fixture
def paths(tmp_path):
    return write_zarr(tmp_path / "in.zarr", IMAGE), tmp_path / "out.zarr"


@pytest.mark.parametrize("chunks", [None, 37])
def test_the_result_is_that_of_one_call_on_each_plane(chunks):
    stack = np.stack([IMAGE, -IMAGE])
    result = ff.step(highest(7), halo=3)(da.from_array(stack, chunks) if chunks else stack)
    same(result["image"], [highest(7)(plane) for plane in stack])


def test_a_job_equals_the_functions_and_verifies(paths):
    step = ff.step(highest(5), halo=2, name="highest", units="ft")
    result = ff.run(["relax", step], *paths, tile=48)
    same(result["image"], highest(5)(ff.relax(IMAGE)["image"].values))
    assert result["image"].units == "ft"
    assert '"op": "highest"' in result.facetflow_steps
    assert ff.verify(paths[1])


def test_a_closure_runs_on_a_cluster(paths, scheduler):
    size = 5
    step = ff.step(lambda plane: ndimage.maximum_filter(np.nan_to_num(plane), size), halo=2)
    same(ff.run(step, *paths, tile=64, scheduler=scheduler)["image"], highest(5)(IMAGE))


def test_plan_and_preview_take_a_step(paths):
    step = ff.step(highest(5), halo=2, name="highest")
    assert "highest" in str(ff.plan([step], paths[0]))
    (crop,) = ff.preview([step], paths[0], crops=1, size=64).crops
    same(crop.result["image"], ff.run(step, *paths, region=crop.region)["image"])


def test_three_halos_give_volumes(tmp_path):
    stack = with_spacing(volume((20, 40, 36)))
    step = ff.step(highest((3, 5, 5)), halo=(1, 2, 2))
    result = ff.run(step, stack, tmp_path / "out.zarr", tile=(6, 16, 16))
    same(result["image"], highest((3, 5, 5))(stack.values))


def test_a_function_may_change_its_argument_and_fill_beside_absent_chunks(tmp_path):
    def grow(plane):
        plane[np.isnan(plane)] = -np.inf
        grown = ndimage.maximum_filter(plane, 5)
        return np.where(np.isinf(grown), np.nan, grown)

    image = np.full((160, 160), np.nan, "f4")
    image[32:64, 32:64] = IMAGE[:32, :32]
    source, before = write_zarr(tmp_path / "in.zarr", image), image.copy()
    result = ff.run(ff.step(grow, halo=2), source, tmp_path / "out.zarr", tile=32)
    same(result["image"], ff.step(grow, halo=2)(image)["image"])
    same(image, before)
    assert result["image"].count() == 36 * 36


def test_a_small_halo_is_refused_with_the_one_needed(paths):
    with pytest.raises(ff.InputError, match=r"halo 2 of the step wide .* a halo of 4 or more"):
        ff.run(ff.step(highest(9), halo=2, name="wide"), *paths)
    assert not paths[1].exists()


@pytest.mark.parametrize("statistic", [np.mean, np.nanmean, np.nanmax, np.nanmin])
@pytest.mark.parametrize("halo", [0, 35])
def test_no_halo_will_do_for_a_statistic_of_the_plane(statistic, halo):
    image = np.random.default_rng(0).random((400, 400), "f4")
    image[200, 198:201] = 2, np.nan, -1  # Every tile of a sample from the middle has these.
    with pytest.raises(ff.InputError, match="no halo will do"):
        ff.step(lambda plane: plane - statistic(plane), halo)(da.from_array(image, 100))


@pytest.mark.parametrize("hole", [(200, 200), (3, 390)])
def test_a_running_sum_is_refused_once_it_meets_a_hole(hole, tmp_path):
    image = scene((400, 400), holes=0)
    image[hole] = np.nan
    step = ff.step(functools.partial(ndimage.uniform_filter, size=5), halo=2)
    with pytest.raises(ff.InputError, match="spreads a missing pixel"):
        ff.run(step, image, tmp_path / "out.zarr", tile=100)


def test_rounding_is_not_taken_for_a_small_halo():
    mean = functools.partial(ndimage.uniform_filter, size=9)
    image = scene((200, 180), holes=0) + np.float32(5000)
    np.testing.assert_allclose(ff.step(mean, halo=4)(image)["image"], mean(image), rtol=1e-6)


@pytest.mark.parametrize(
    ("function", "cause"),
    [(lambda p: 1 // int(p.size < 0), "ZeroDivisionError"), (lambda p: p[1:], "must return")],
)
def test_an_error_names_the_step_and_the_tile(function, cause, paths):
    with pytest.raises(ff.JobError, match=rf"step broken failed in the tile \[\d+:\d+.*{cause}"):
        ff.run(ff.step(function, name="broken"), *paths)


def test_only_the_same_function_resumes(paths):
    stop_after(5, (ff.step(highest(5), halo=3, name="a"), *paths), tile=32)
    for size, halo, units in [(7, 3, None), (5, 4, None), (5, 3, "ft")]:
        with pytest.raises(FileExistsError, match="overwrite"):
            ff.run(ff.step(highest(size), halo, "a", units=units), *paths)
    executor = RecordingExecutor()
    result = ff.run(ff.step(highest(5), halo=3, name="a"), *paths, executor)
    same(result["image"], highest(5)(IMAGE))
    assert 0 < len(executor.tiles) <= 7 * 6 - 5


MODULE = """
import functools, numpy as np
SIZE, TABLE = 3, np.arange(5000.0)
class Gain:
    factor = 2
    def __call__(self, plane): return plane * self.factor
@functools.cache
def helper(): return SIZE
class Wrapper:
    def __init__(self, inner, by): functools.update_wrapper(self, inner); self.by = by
gain, wrapped = Gain(), Wrapper(abs, 1)
def function(plane, offset=1, *, names=frozenset("abc")):
    return gain(plane) + [helper() + each for each in TABLE][0] + wrapped(offset)  # A comment.
"""


def digest_of(text):
    namespace = {"__name__": "__main__"}
    exec(text, namespace)
    return code_digest(namespace["function"])


@pytest.mark.parametrize(
    "edit",
    [
        ("= 3,", "= 4,"),
        ("np.arange(5000.0)", "np.arange(5000.0) * (np.arange(5000) != 2500)"),
        ("factor = 2", "factor = 2.0"),
        ("plane * self", "plane / self"),
        ("return SIZE", "return -SIZE"),
        ("\ndef function", "\ngain.factor = 5\ndef function"),
        ("offset=1", "offset=2"),
        ("abc", "abd"),
        ("() + each", "() - each"),
        ("Wrapper(abs, 1)", "Wrapper(abs, 2)"),
    ],
)
def test_each_edit_changes_the_digest(edit):
    assert edit[0] in MODULE
    assert digest_of(MODULE.replace(*edit)) != digest_of(MODULE)


def test_comments_lines_and_processes_do_not():
    assert digest_of("\n\n" + MODULE.replace("A comment", "Another")) == digest_of(MODULE)
    code = textwrap.dedent("""
        from facetflow.operations.code_digest import code_digest
        print(code_digest(function))
    """)
    runs = [start_python(MODULE + code, PYTHONHASHSEED=seed) for seed in (1, 2)]
    assert len({finish(each)[0] for each in runs}) == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [((5,), "function"), ((abs, -1), "halo"), ((abs, (1,)), "halo"), ((abs, 0, "a/b"), "name")],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ff.InputError, match=message):
        ff.step(*arguments)


@pytest.mark.parametrize(
    "body", ["from own import sizes; return sizes.SIZE", "import own.sizes; return own.sizes.SIZE"]
)
def test_what_a_function_imports_when_it_is_called_counts(body, tmp_path, monkeypatch):
    (tmp_path / "own").mkdir()
    (tmp_path / "own/sizes.py").write_text("SIZE = 3")
    monkeypatch.syspath_prepend(tmp_path)
    before = digest_of(text := f"def function(plane): {body}")
    sys.modules["own.sizes"].SIZE = 4
    after = digest_of(text)
    del sys.modules["own"], sys.modules["own.sizes"]
    assert after != before


def test_an_instance_keeps_its_plain_fields(paths):
    @dataclass(frozen=True, kw_only=True)
    class Gain(Operation):
        name, halo, variables = "gain", 0, {"image": Output("the product", default=True)}
        gain: float

        def block(self, plane, origin, state):
            return {"image": plane * self.gain}

    stop_after(2, (Gain(gain=5), *paths))
    with pytest.raises(FileExistsError, match="other settings"):
        ff.run(Gain(gain=2), *paths)
    same(ff.run(Gain(gain=5), *paths)["image"], IMAGE * 5)
