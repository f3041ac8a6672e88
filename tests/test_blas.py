"""A result does not depend on BLAS's number of threads, which is left as it was."""

import threading

import dask.array as da
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import facetflow as ff
from facetflow.blas import one_blas_thread
from facetflow.kernels.plate import hermite
from facetflow.raster import phantoms
from tests.support import finish, same, start_python


def threads():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


@pytest.mark.parametrize(
    ("name", "options", "dtype"), [("denoise", {}, "f4"), ("smooth", {"sigma": 8}, "f8")]
)
def test_the_bits_are_the_same_for_any_number_of_threads(name, options, dtype):
    random = np.random.default_rng(0)
    image = phantoms.contaminate(phantoms.mountains(640, random), 0.3, random).astype(dtype)
    image[phantoms.voids(image.shape, 3, 0.02, random)] = np.nan
    results = []
    for count in (1, 4):
        hermite.design.cache_clear()
        with threadpool_limits(count, "blas"):
            results.append(getattr(ff, name)(da.from_array(image), **options)["image"].values)
            assert threads() == {count}
    same(*results)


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
