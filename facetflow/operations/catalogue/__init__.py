"""One module for each operation, which gets its function, command and common tests automatically.

The modules import NumPy, Dask, xarray and numba inside methods, so that `--help` answers at once.
"""
