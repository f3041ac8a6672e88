"""Volumes have no seams along any axis, and their jobs keep to the plan."""

import tracemalloc

import numpy as np
import pytest
import zarr

import facetflow as ff
from facetflow.operations import OPERATIONS
from tests.support import blobs, same, volume, with_spacing

# Each volume is longer than the halo along every axis.
CASES = [
    ("relax", {"iterations": 2}, (17, 30, 37)),
    ("denoise", {}, (37, 90, 100)),
    ("denoise", {"effort": "fast", "noise": 1.0, "keep_mean": True}, (29, 90, 100)),
    ("smooth", {"sigma": 0.7, "outputs": ["image", "dz", "dxz"]}, (45, 70, 77)),
]


def untidy(shape):
    values = volume(shape, holes=0.002)
    values[blobs(shape, 4, 0.05)] = values[shape[0] // 3] = np.nan
    return with_spacing(values, 2)


def pieces(shape, seed):
    random = np.random.default_rng(seed)
    cuts = (np.sort(random.choice(np.arange(1, size), 2, replace=False)) for size in shape)
    return [tuple(np.diff([0, *at, size])) for at, size in zip(cuts, shape, strict=True)]


@pytest.mark.parametrize(("name", "options", "shape"), CASES)
def test_any_tiling_gives_the_same_bits(name, options, shape, tmp_path):
    image, function = untidy(shape), getattr(ff, name)
    options = {"ndim": 3, "outputs": list(OPERATIONS[name].variables), **options}
    whole = function(image, **options)
    same(np.isnan(whole["image"]), np.isnan(image))
    lazy = function(image.chunk(dict(zip("zyx", pieces(shape, 0), strict=True))), **options)
    image.to_dataset(name="image").chunk(z=3).to_zarr(tmp_path / "in.zarr", consolidated=False)
    # A tile that leaves a remainder of a few voxels has its whole halo on one side.
    tile = tuple(size - rest for size, rest in zip(shape, (4, 5, 9), strict=True))
    stored = ff.run([{"op": name, **options}], tmp_path / "in.zarr", tmp_path / "o.zarr", tile=tile)
    for result in (lazy.compute(), stored):
        for variable in whole:
            same(result[variable], whole[variable])


@pytest.mark.parametrize(("name", "options", "shape"), CASES)
def test_a_mask_cuts_out_any_part(name, options, shape):
    image, function = untidy(shape), getattr(ff, name)
    whole = function(image, ndim=3, **options)["image"].values
    for part in (np.s_[:2, -3:, :5], np.s_[shape[0] // 2 + 1, 3, -2:], np.s_[-1, :2, 15:20]):
        mask = np.zeros(shape, bool)
        mask[part] = True
        same(function(image, ndim=3, where=mask, **options)["image"], np.where(mask, whole, image))


@pytest.mark.parametrize(
    ("step", "shape", "chunks", "memory"),
    [
        ({"op": "relax"}, (160, 512, 512), (1, 512, 512), "480MiB"),
        ({"op": "relax"}, (160, 512, 512), (32, 64, 64), "480MiB"),
        ({"op": "denoise", "effort": "fast"}, (64, 256, 256), (1, 256, 256), "520MiB"),
        ({"op": "smooth", "sigma": 0.5, "anisotropy": 3}, (100, 160, 160), (1, 160, 160), "510MiB"),
    ],
)
@pytest.mark.slow
def test_a_job_keeps_to_its_plan(step, shape, chunks, memory, tmp_path):
    values = np.tile(volume((shape[0], 32, 32), holes=0.001), (1, shape[1] // 32, shape[2] // 32))
    zarr.create_array(tmp_path / "in.zarr", data=values, chunks=chunks)
    job, options = ([{**step, "ndim": 3}], tmp_path / "in.zarr"), {"workers": 1, "memory": memory}
    plan = ff.plan(*job, **options)
    assert plan.tiles > 1
    assert plan.peak_memory <= plan.memory_limit
    tracemalloc.start()
    try:
        ff.run(*job, tmp_path / "out.zarr", **options)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert plan.memory_per_worker / 4 < peak <= plan.memory_per_worker


def test_large_tiles_are_stored_as_shards_of_planes(tmp_path):
    zarr.create_array(tmp_path / "in.zarr", shape=(20, 512, 1024), dtype="f4", fill_value=1)
    ff.run(
        [{"op": "relax", "ndim": 3}],
        tmp_path / "in.zarr",
        tmp_path / "out.zarr",
        tile=(10, 512, 1024),
    )
    stored = zarr.open_array(tmp_path / "out.zarr" / "image")
    assert (stored.shards, stored.chunks) == ((10, 512, 1024), (1, 512, 512))
