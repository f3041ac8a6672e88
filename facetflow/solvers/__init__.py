"""Numerical solvers for problems that fit in memory. They know no files, Dask or xarray."""
