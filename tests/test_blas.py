"""A result does not depend on BLAS's number of threads, which is left as it was."""

import dataclasses
import threading

import dask.array as da
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import facetflow as ff
from facetflow.api.functions import as_function
from facetflow.blas import one_blas_thread
from facetflow.kernels.plate import hermite
from facetflow.operations.declaration import Operation, Output
from facetflow.raster import phantoms
from facetflow.tiling.executors import Threads
from tests.support import finish, same, start_python


def threads():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


@pytest.mark.parametrize(
    ("name", "options", "dtype"), [("denoise", {}, "f4"), ("smooth", {"sigma": 8}, "f8")]
)
def test_the_bits_are_the_same_for_any_number_of_threads(name, options, dtype):
    random = np.random.default_rng(0)
    # Not every image is rounded differently; with OpenBLAS and AVX2, this one is.
    heights = phantoms.contaminate(phantoms.mountains(512, random), 0.3, random, 8, 0.003)
    image = heights.astype(dtype)
    results = []
    for count in (1, 4):
        hermite.design.cache_clear()
        with threadpool_limits(count, "blas"):
            results.append(getattr(ff, name)(da.from_array(image), **options)["image"].values)
            assert threads() == {count}
    same(*results)


@pytest.mark.parametrize("wrap", [np.asarray, da.from_array])
def test_an_operation_prepares_and_computes_with_one_thread(wrap):
    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Count(Operation):
        name, halo = "count", 0
        variables = {"image": Output("the most threads that it saw", default=True)}

        def prepare(self, image, context):
            return max(threads())

        def block(self, plane, origin, state):
            return {"image": np.full_like(plane, max(state, *threads()))}

    with threadpool_limits(3, "blas"):
        same(as_function(Count)(wrap(np.zeros((2, 2))))["image"], np.ones((2, 2)))
        assert list(Threads(2).map(lambda _: threads(), range(2))) == [{1}, {1}]


def test_the_last_thread_to_leave_restores_the_setting():
    entered, may_leave = threading.Event(), threading.Event()

    @one_blas_thread()
    def work():
        entered.set()
        may_leave.wait()

    with threadpool_limits(3, "blas"):
        with one_blas_thread():
            (other := threading.Thread(target=work)).start()
            entered.wait()
        during = threads()
        may_leave.set()
        other.join()
        assert (during, threads()) == ({1}, {3})


def test_a_library_that_is_loaded_meanwhile_is_limited_too():
    code = """
from facetflow.blas import one_blas_thread
from threadpoolctl import threadpool_info
import numpy
with one_blas_thread():
    import scipy.linalg
    with one_blas_thread():
        assert {each["num_threads"] for each in threadpool_info()} == {1}
"""
    finish(start_python(code, OPENBLAS_NUM_THREADS="2"))
