"""The work and the storage of `fill` and `decompose` follow the voids and the data."""

import dask
import dask.array as da
import numpy as np
import pytest
import zarr

import facetflow as ff
from facetflow.operations.catalogue.relax import Relax
from facetflow.raster import phantoms
from tests.recording import RecordingExecutor, files_written, objects_read
from tests.support import assert_close, blobs, hills, same, write_zarr


def sparse_zarr(path, image, shape=None):
    """Chunks that are all missing are not stored."""
    stored = zarr.create_array(
        path, shape=shape or image.shape, chunks=(32, 32), dtype="f4", fill_value=np.nan
    )
    stored[: len(image), : image.shape[1]] = image
    return path


@pytest.mark.parametrize(
    "options", [{}, {"method": "steered", "guide": hills((200, 200))}], ids=["plate", "both"]
)
def test_small_voids_need_no_scratch_storage(options, small_cells, tmp_path):
    image = np.where(blobs((200, 200), 1, 0.02), np.nan, hills((200, 200))).astype("f4")
    image[50:80, 50:80], image[60:70, 60:70] = 1, np.nan  # It lies in four cells.
    image[:150, :12], image[:155, 12:16], image[150:155, :12] = np.nan, 1, 1  # A collar.
    expected = ff.fill(image, **options)["image"]
    assert expected[60:70, 60:70].notnull().all()
    source, steps = write_zarr(tmp_path / "in.zarr", image), [{"op": "fill", **options}]
    with files_written(tmp_path, "scratch-*/*/*/c/*/*") as arrays:
        same(ff.run(steps, source, tmp_path / "out.zarr", tile=64)["image"], expected)
    assert arrays == []
    with dask.config.set({"temporary-directory": str(tmp_path / "absent")}):
        same(ff.fill(da.from_array(image, 64), **options)["image"], expected)


def test_of_a_lazy_image_only_the_parts_around_wide_voids_are_stored(small_cells, tmp_path):
    image = hills((400, 400))
    image[20:50, 20:50] = np.nan
    with dask.config.set({"temporary-directory": str(tmp_path)}):
        same(ff.fill(da.from_array(image, 64))["image"], ff.fill(image)["image"])
    assert len(list(tmp_path.glob("*/input/c/*/*"))) == 36  # Of 169.


@pytest.mark.parametrize("operation", ["fill", "decompose"])
def test_absent_chunks_far_from_the_data_are_not_read(operation, small_cells, tmp_path):
    image = phantoms.disc_among_rings(128).astype("f4")
    image[30:98, 30:66] = np.nan  # It covers two whole chunks.
    source = sparse_zarr(tmp_path / "in.zarr", image, (1920, 1920))
    step = {"op": operation} | ({"contrast": 255} if operation == "decompose" else {})
    with objects_read(source) as read:
        result = ff.run([step], source, tmp_path / "out.zarr", tile=32)
    # A patch of the sample that begins in the data is 512 pixels wide.
    assert 32 * max(int(each) for path in read for each in path.parts[-2:]) < 512
    assert ff.plan([step], source, tile=32).scratch_bytes < 1e6
    del step["op"]
    for name, expected in getattr(ff, operation)(image, **step).items():
        assert_close(result[name][:128, :128], expected, 255)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"voids": "all"},
        {"max_size": 1500, "method": "steered"},
        {"voids": "all", "max_size": 8192},
    ],
    ids=str,
)
@pytest.mark.slow
def test_absent_chunks_are_filled_like_stored_ones(options, small_cells, tmp_path):
    image = hills((200, 260)).astype("f4")
    image[64:128, 64:192] = image[160:192, 96:128] = image[128:, 192:] = np.nan
    image[125:127, 200:230] = np.nan  # The stencil reaches from it into the absent corner.
    image[150:156, 186:191] = np.nan  # And from this, in another cell.
    source = sparse_zarr(tmp_path / "in.zarr", image)
    result = ff.run([{"op": "fill", **options}], source, tmp_path / "out.zarr", tile=32)
    same(result["image"], ff.fill(image, **options)["image"])


def test_a_step_after_a_fill_skips_the_tiles_that_stay_empty(tmp_path, monkeypatch):
    image = hills((64, 128)).astype("f4")
    image[:, 64:] = np.nan
    expected, origins, block = ff.relax(image)["image"], [], Relax.block
    monkeypatch.setattr(Relax, "block", lambda *a: origins.append(a[2]) or block(*a))
    source = write_zarr(tmp_path / "in.zarr", image)
    same(ff.run(["fill", "relax"], source, tmp_path / "out.zarr", tile=64)["image"], expected)
    assert len(origins) == 1


def test_decompose_takes_empty_cells_for_the_outside(small_cells, tmp_path):
    disc, image = phantoms.disc_among_rings(128), np.full((256, 384), np.nan)
    image[64:192, 64:192], image[:64, 320:] = disc, 30
    expected, executor = ff.decompose(disc, contrast=255), RecordingExecutor()
    result = ff.run([{"op": "decompose", "contrast": 255}], image, tmp_path / "a.zarr", executor)
    assert sorted(executor.cells["stressing"]) == [(0, 5), (1, 1), (1, 2), (2, 1), (2, 2)]
    for name in expected:
        assert_close(result[name][64:192, 64:192], expected[name], 255)
    assert_close(result["primary"][:64, 320:], np.nanmean(image), 1)  # It has no contour.
