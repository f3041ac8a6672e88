"""Kernels compile once, in any environment, and stay inside their arrays."""

import shutil
from pathlib import Path

import pytest

import facetflow
from tests.support import finish, start_python

DIGESTS = """
import hashlib, sys, facetflow as ff
from tests.support import scene
results = {each: ff.relax(scene(dtype=each))["image"].values for each in sys.argv[1:]}
print([hashlib.sha1(results[each].tobytes()).hexdigest() for each in sorted(results)])
"""


@pytest.mark.slow
def test_processes_share_an_empty_cache_and_later_ones_do_not_compile(tmp_path):
    orders = [("f4", "f8"), ("f8", "f4")] * 2
    racing = [start_python(DIGESTS, *each, NUMBA_CACHE_DIR=tmp_path) for each in orders]
    outputs, errors = zip(*map(finish, racing), strict=True)
    assert "Compiling the 'facet relaxation' kernel for float32" in "".join(errors)
    output, error = finish(start_python(DIGESTS, "f4", "f8", NUMBA_CACHE_DIR=tmp_path))
    assert set(outputs) == {output}
    assert error == ""


def test_numba_loads_the_cache_itself_if_its_internals_have_changed():
    changed = f"""
import numba
numba.njit(lambda: 0)()  # Its own modules take what they need first.
del numba.core.compiler_lock.global_compiler_lock
{DIGESTS}"""
    expected, _ = finish(start_python(DIGESTS, "f4"))
    assert finish(start_python(changed, "f4")) == (expected, "")


@pytest.mark.slow
def test_no_place_for_the_cache(tmp_path):
    # Permissions do not stop root, so files stand where the cache's folders would go.
    ignore = shutil.ignore_patterns("__pycache__")
    package = shutil.copytree(
        Path(facetflow.__file__).parent, tmp_path / "facetflow", ignore=ignore
    )
    blocked = package / "kernels" / "facet" / "__pycache__"
    blocked.touch()
    code = f"import sys; sys.path.insert(0, {str(tmp_path)!r})\n{DIGESTS}"
    places = dict.fromkeys(["NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "HOME"], blocked / "cache")
    _, errors = finish(start_python(code, "f4", **places))
    assert "Compiling" in errors
    assert not list(tmp_path.rglob("*.nbi"))


def test_no_thread_pool_starts_under_dask_threads():
    code = """
import dask.array as da, numba, pytest, facetflow as ff
ff.relax(da.ones((512, 512), chunks=64, dtype="f4")).compute(scheduler="threads", num_workers=4)
with pytest.raises(ValueError, match="not initialized"):
    numba.threading_layer()
"""
    finish(start_python(code, NUMBA_THREADING_LAYER="workqueue"))


@pytest.mark.parametrize("case", ["operations", "stray"])
@pytest.mark.slow
def test_bounds(case):
    code = {
        "operations": """
import facetflow as ff
from tests.cases import cases
from tests.support import scene
for name, settings in (each.values for each in cases(defaults_only=True)):
    for shape in [(1, 1), (2, 70), (70, 2), (19, 18), (37, 49)]:
        getattr(ff, name)(scene(shape), **settings)
from tests.kernels.test_noise_model import HILLS, mosaic, photons
for image in (mosaic()[:, :-9], photons(HILLS)[:90, :133]):
    for effort in ("best", "fast"):
        ff.denoise(image.astype("f4"), effort=effort, keep_mean=True, outputs=["image", "noise"])
""",
        "stray": """
import numba, numpy as np, pytest
from facetflow.kernels.simd.lanes import load, store
with pytest.raises(IndexError):
    numba.njit(lambda row: store(row, (0,), load(row, (63,))))(np.zeros(64))
""",
    }[case]
    finish(start_python(code, NUMBA_BOUNDSCHECK=1, NUMBA_OPT=0))  # Compiles sooner.


EDITS = """
import sys; sys.path.insert(0, sys.argv[1])
import facetflow as ff
from tests.support import scene
print(ff.relax(scene())["image"].sum().item())
print(ff.terrain(scene(), method="horn", outputs=["slope"])["slope"].sum().item())
"""


@pytest.mark.slow
def test_only_damaged_or_edited_kernels_are_compiled_again(tmp_path):
    ignore = shutil.ignore_patterns("__pycache__")
    package = shutil.copytree(
        Path(facetflow.__file__).parent, tmp_path / "facetflow", ignore=ignore
    )

    def run():
        output, errors = finish(start_python(EDITS, tmp_path, NUMBA_CACHE_DIR=tmp_path / "cache"))
        return output, errors.count("Compiling")

    expected, count = run()
    assert count == 3
    for damage in (lambda content: content[:100], lambda content: content[:-4096] + bytes(4096)):
        (file,) = tmp_path.glob("cache/terrain*/horn*.nbc")
        file.write_bytes(damage(file.read_bytes()))
        assert run() == (expected, 1)
    for edited, count in [("terrain/horn.py", 1), ("simd/lanes.py", 3), ("contours.py", 0)]:
        with (package / "kernels" / edited).open("r+") as source:
            source.write("# An edit.\n" + (package / "kernels" / edited).read_text())
        assert run() == (expected, count)
