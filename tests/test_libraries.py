"""What facetflow takes from other libraries beyond their public interface, and leaves as it was."""

import inspect
import pkgutil
from typing import get_args

import numpy as np
import pytest
import zarr
from zarr.storage import MemoryStore, WrapperStore

import facetflow as ff
from tests.support import finish, same, scene, start_python, write_tiff

# Each with the parameters that facetflow passes to it, or gets when it overrides it.
PRIVATE = {
    "distributed:Worker.get_current_task": "",
    "xarray:Dataset.dump_to_store": "store",
    "xarray.backends:ZarrStore.open_group": "store mode consolidate_on_close zarr_format",
    "xarray.backends:ZarrStore.encode_variable": "variable name",
    "xarray.backends.common:ArrayWriter.add": "source target region",
    "xarray.backends.zarr:FillValueCoder.decode": "value dtype",
    "xarray.core.indexing:LazilyIndexedArray": "array",
    "xarray.core.indexing:explicit_indexing_adapter": "key shape indexing_support",
    "xarray.core.variable:array_type": "",
    "xarray.namedarray.utils:is_dask_collection": "",
    "zarr.abc.store:Store._ensure_open": "",
    "zarr.core.buffer:Buffer.from_bytes": "",
    "zarr.core.buffer:default_buffer_prototype": "",
    "zarr.core.metadata:ArrayV2Metadata.encode_chunk_key": "",
    "zarr.core.sync:sync": "coro",
}


@pytest.mark.parametrize("name", PRIVATE)
def test_a_private_part_is_where_it_was(name):
    assert set(PRIVATE[name].split()) <= set(
        inspect.signature(pkgutil.resolve_name(name)).parameters
    )


def test_dask_keeps_the_state_of_tasks_where_it_did():
    from distributed import scheduler, worker_state_machine

    assert {"suspicious", "who_wants"} <= set(scheduler.TaskState.__slots__)
    states = set(get_args(worker_state_machine.TaskStateState))
    assert {"executing", "long-running", "cancelled"} <= states


def test_a_wrapper_keeps_its_store_where_it_did():
    assert WrapperStore(store := MemoryStore())._store is store


@pytest.mark.parametrize("shards", [None, (64, 64)])
@pytest.mark.parametrize("path", ["", "deep/down"])
@pytest.mark.parametrize("wrap", [lambda store: store, WrapperStore])
def test_every_way_in_which_zarr_reads_reaches_a_store_object(shards, path, wrap, tmp_path):
    image, store = scene((150, 130)), MemoryStore()
    layout = {"chunks": (16, 16), "shards": shards, "fill_value": np.nan}
    zarr.create_array(store, name=f"{path}/height".strip("/"), data=image, **layout)
    source = zarr.open_group(wrap(store), path=path, mode="r")
    same(ff.open(source)[20:90, 5:40], image[20:90, 5:40])
    same(ff.run("rescale", source, tmp_path / "out.zarr", tile=48)["image"], image)


@pytest.mark.filterwarnings("ignore:Dataset has no geotransform")
def test_the_users_process_stays_as_it_was(tmp_path):
    code = """
import logging, os, signal, sys, warnings
import dask.array, rasterio, scipy.ndimage, scipy.sparse, xarray, zarr, numba, pyproj, tifffile
def state():
    loggers = [logging.getLogger(name) for name in (None, "rasterio._env", "rasterio._err")]
    return {
        "finders": list(sys.meta_path), "warnings": list(warnings.filters),
        "loggers": [(each.level, each.filters[:], each.handlers[:]) for each in loggers],
        "signals": [signal.getsignal(each) for each in (signal.SIGINT, signal.SIGTERM)],
        "environment": dict(os.environ), "zarr": repr(zarr.config.config),
    }
before = state()
import facetflow as ff
ff.run("rescale", sys.argv[1], sys.argv[2], progress=False).compute()
changed = [name for name, now in state().items() if now != before[name]]
assert not changed, changed
"""
    source = write_tiff(tmp_path / "a.tif", scene(), crs=None, transform=None)
    finish(start_python(code, source, tmp_path / "b.tif"))
