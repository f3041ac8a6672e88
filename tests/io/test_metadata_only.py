"""A result's metadata is what xarray writes, and making it takes no memory for pixels."""

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from zarr.storage import MemoryStore

from facetflow.io.formats.zarr.metadata_only import encoded_files
from facetflow.raster.placeholder import Placeholder

SHAPE = (2, 2**24, 2**24)


def dataset(values, fill):
    encoding = {"chunks": (1, 64, 64), "_FillValue": fill}
    image = xr.Variable(("time", "y", "x"), values, {"units": "m"}, encoding)
    coords = {"time": np.array(["2020", "2021"], "M8[s]"), "place": ((), 0, {"name": "here"})}
    return xr.Dataset({"image": image}, coords, {"title": "huge"})


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize(("dtype", "fill"), [("f4", np.nan), ("i2", -9), ("u1", None), ("?", None)])
def test_the_files_are_those_of_to_zarr(zarr_format, dtype, fill):
    expected = {}
    dataset(da.empty(SHAPE, dtype=dtype, chunks=-1), fill).to_zarr(
        MemoryStore(expected), compute=False, safe_chunks=False, zarr_format=zarr_format
    )
    files = encoded_files(dataset(Placeholder(SHAPE, np.dtype(dtype)), fill), zarr_format)
    assert files == {name: content.to_bytes() for name, content in expected.items()}


def test_a_placeholder_is_cut_and_copied_but_never_read():
    image = dataset(Placeholder(SHAPE, np.dtype("f4")), np.nan)["image"]
    part = image.copy(deep=True)[:, 5:, 7].transpose("y", "time")
    assert part.data == Placeholder((2**24 - 5, 2), np.dtype("f4"))
    with pytest.raises(TypeError, match="only metadata"):
        part.to_numpy()
