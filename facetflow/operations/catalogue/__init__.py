"""One module for each operation. A new one gets its function, command and common tests unasked.

They import NumPy, Dask, xarray and numba inside their methods, so that `--help` answers at once.
"""
