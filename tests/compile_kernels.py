"""Fill the cache of kernels, which several processes of tests would else compile at once."""

import warnings
from concurrent.futures import ProcessPoolExecutor

import facetflow as ff
from tests.cases import cases
from tests.support import scene


def compile_for(dtype):
    with warnings.catch_warnings(action="ignore"):
        for name, settings in (each.values for each in cases()):
            getattr(ff, name)(scene((70, 70), dtype), **settings)


if __name__ == "__main__":
    with ProcessPoolExecutor(2) as pool:
        list(pool.map(compile_for, ["f4", "f8"]))
