"""OME-Zarr: its metadata and its pyramid. `formats.zarr.reader` finds such images in a store."""
