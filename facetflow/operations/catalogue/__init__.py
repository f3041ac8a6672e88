"""The declarations. One that is put here gets its function, accessor, command and common tests.

They load neither NumPy, Dask, xarray nor numba until they run, so that help comes at once.
"""
