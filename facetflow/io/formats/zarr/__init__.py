"""Plain Zarr, version 2 and 3, with CF metadata."""
