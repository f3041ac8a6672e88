"""Read an HDF5 file with the libraries that are installed. The other modules here import h5py."""

import contextlib
from importlib.util import find_spec

from facetflow import events
from facetflow.errors import import_optional
from facetflow.io.formats import netcdf
from facetflow.io.locations import Location
from facetflow.io.source import ReadOptions, Source

SIGNATURE = b"\x89HDF\r\n\x1a\n"


def is_hdf5(location: Location, head: bytes) -> bool:
    """HDF5 may follow a block of the user's, of 512 bytes or twice that, and so on."""
    if head.startswith((b"II", b"MM", b"CDF")):
        return False
    size = len(head) if location.scheme else location.size()  # It is read only from a disk.
    starts = (0, *(2**power for power in range(9, (size - 1).bit_length())))
    return any((head[at : at + 8] or location.read_range(at, 8)) == SIGNATURE for at in starts)


def read(location: Location, options: ReadOptions) -> Source:
    if not find_spec("h5py") and (find_spec("netCDF4") or location.name.endswith((".nc", ".nc4"))):
        source = netcdf.read(location, options)
        if any(str(dim).startswith("phony_dim") for dim in source.dims):
            advice = f"without h5py, the labels of {location} are unread and absent parts unseen"
            events.emit(events.Advice(f"{advice}; install facetflow with its [micro] extra"))
        return source
    import_optional("h5py", "micro", f"reading {location}")
    from facetflow.io.formats.hdf5 import layouts

    # This process may have locked the file, by writing to it through NetCDF's own library.
    with contextlib.suppress(BlockingIOError):
        if found := layouts.read(location, options):
            return found
    return netcdf.read(location, options, layouts.odd_floats)
