"""Run a function of a whole plane on tiles with halos. This knows Dask, and no mathematics."""
