"""The engine runs an operation that has a halo along three axes, with no code of its own for it."""

import tracemalloc
from dataclasses import dataclass

import dask.array as da
import numpy as np
import pytest
import zarr
from scipy import ndimage

import facetflow as ff
from facetflow.api.functions import as_function
from facetflow.operations import OPERATIONS
from facetflow.operations.declaration import Operation, Output
from facetflow.operations.options import Whole, option, where_option
from tests.support import same, scene, write_zarr

VOLUMES = scene((2, 23, 30, 28), holes=0)


@dataclass(frozen=True, kw_only=True)
class Dilate(Operation):
    name, copies = "dilate", 1
    variables = {
        "image": Output("the maximum of a box of 5 x 3 x 7", default=True),
        "z": Output("the number of the plane"),
    }

    depth: int = option(2, Whole(0, 9), "The halo along z.")
    where: object = where_option()

    @property
    def halo(self):
        return self.depth, 1, 3

    def block(self, volume, origin, state):
        z = origin.plane[-1] + np.arange(len(volume), dtype=volume.dtype)[:, None, None]
        return {"image": dilated(volume), "z": np.broadcast_to(z, volume.shape)}


def dilated(values):
    return ndimage.maximum_filter(values, (5, 3, 7), axes=(-3, -2, -1))


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setitem(OPERATIONS, "dilate", Dilate)


@pytest.mark.parametrize("chunks", [None, (1, 1, 30, 28), (2, 7, 11, 2)])
def test_functions(chunks):
    image = da.from_array(VOLUMES, chunks) if chunks else VOLUMES
    result = as_function(Dilate)(image, outputs=["image", "z"])
    same(result["image"], dilated(VOLUMES))
    same(result["z"][1, :, 5, 5], np.arange(23, dtype="f4"))


def test_too_small_a_halo_along_z_leaves_seams():
    result = as_function(Dilate)(da.from_array(VOLUMES, (1, 4, 30, 28)), depth=1)
    assert (result["image"] != dilated(VOLUMES)).any()


@pytest.mark.parametrize("tile", [None, 16, (5, 16, 9), (2, 1, 30, 28)])
def test_a_job_may_mix_planes_volumes_masks_and_a_region(tile, tmp_path):
    zarr.create_array(tmp_path / "in.zarr", data=VOLUMES, chunks=(1, 3, 16, 16))
    mask = np.random.default_rng(0).random(VOLUMES.shape[1:]) < 0.5
    steps = ["relax", {"op": "dilate", "where": mask}, "dilate", "edges"]
    job = steps, tmp_path / "in.zarr"
    result = ff.run(*job, tmp_path / "out.zarr", tile=tile, region="4:20,3:,:")
    relaxed = ff.relax(VOLUMES)["image"].values
    expected = dilated(np.where(mask, dilated(relaxed), relaxed))
    same(result["image"], expected[:, 4:20, 3:])
    same(result["edges"] == 1, ff.edges(expected)["edges"][:, 4:20, 3:] == 1)
    assert ff.plan(steps[:3], job[1], tile=tile).halos == (4, 4, 8)


def test_a_planned_tile_is_deep_and_keeps_to_its_memory(tmp_path):
    source = tmp_path / "in.zarr"
    zarr.create_array(source, data=np.tile(scene((8, 256, 256)), (8, 2, 2)), chunks=(1, 128, 128))
    options = {"workers": 1, "memory": "500MiB"}
    plan = ff.plan(["dilate"], source, **options)
    assert 16 <= plan.tile[0] < 64
    tracemalloc.start()
    try:
        ff.run(["dilate"], source, tmp_path / "out.zarr", **options)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak <= plan.memory_per_worker


def test_the_command_takes_a_tile_by_axis(command, refusal, tmp_path):
    source = write_zarr(tmp_path / "in.zarr", VOLUMES[0])
    command("relax", source, tmp_path / "out.zarr", "--tile", "4,16,10")
    assert zarr.open_array(tmp_path / "out.zarr" / "image").chunks == (4, 16, 10)
    assert "3 axes" in refusal("relax", source, tmp_path / "b.zarr", "--tile", "1,4,16,10")


def test_a_plane_is_refused():
    with pytest.raises(ff.InputError, match="3 dimensions"):
        as_function(Dilate)(scene())
