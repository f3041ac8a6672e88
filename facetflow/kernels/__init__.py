"""Numerical routines on arrays in memory: numba loops, and the NumPy code that sets them up.

Nothing here knows Dask, xarray or files. `docs/architecture.md` explains frames, lanes and stacks.
"""
