"""A result is made from one version of its sources, and a lost chunk never becomes a hole."""

import hashlib

import dask
import dask.array as da
import numpy as np
import pytest
import rasterio
import xarray as xr
import zarr

import facetflow as ff
from facetflow.io.locations import Location
from facetflow.io.reading import find_source
from tests.jobs.test_resume import break_off, stop_after
from tests.support import assert_close, same, scene, write_tiff, write_zarr

IMAGE = scene((128, 128))


def after_the_first_tile(action):
    """Return the options of a job that calls `action` once, in mid-run."""
    pending = [action]

    def progress(event):
        if event.stage == "computing tiles" and event.done and pending:
            pending.pop()()

    return {"progress": progress, "tile": 32, "workers": 1}


def is_finished(target):
    return bool(xr.open_zarr(target).facetflow_finished)


@pytest.mark.parametrize(
    "part", ["in.zarr", "in.zarr/height/c", "in.zarr/height/c/3/3", "mask.zarr"]
)
def test_a_source_that_goes_away_stops_the_job_until_it_is_back(part, tmp_path, capsys):
    source, target = write_zarr(tmp_path / "in.zarr", IMAGE), tmp_path / "out.zarr"
    steps = [{"op": "relax", "where": str(write_zarr(tmp_path / "mask.zarr", np.ones((128, 128))))}]
    options = after_the_first_tile(lambda: (tmp_path / part).rename(tmp_path / "away"))
    with pytest.raises(ff.JobError, match="is gone"):
        ff.run(steps, source, target, **options)
    assert not is_finished(target)
    (tmp_path / "away").rename(tmp_path / part)
    same(ff.run(steps, source, target)["image"], ff.relax(IMAGE)["image"])
    assert "Resuming" in capsys.readouterr().err


@pytest.mark.parametrize("version", [2, 3])
def test_an_opened_store_that_is_gone_is_not_read_as_missing(version, tmp_path):
    ff.save(xr.DataArray(IMAGE), tmp_path / "a.zarr", zarr_format=version)
    image = ff.open(tmp_path / "a.zarr")
    (tmp_path / "a.zarr").rename(tmp_path / "b.zarr")
    with pytest.raises(ff.JobError, match="is gone"):
        image.compute()


@pytest.mark.parametrize("changed", ["source", "mask"])
@pytest.mark.parametrize("ending", [".zarr", ".tif", ".npy"])
def test_a_file_that_changes_in_mid_run_gives_no_blend(changed, ending, tmp_path):
    def write(name, values):
        path = tmp_path / f"{name}{ending}"
        if ending == ".zarr":
            zarr.create_array(path, data=values, chunks=(32, 32), overwrite=True)
        else:
            {".tif": write_tiff, ".npy": np.save}[ending](path, values)
        return path

    values = {"source": IMAGE, "mask": np.ones((128, 128), "u1")}
    source, mask = (write(*each) for each in values.items())
    values[changed] = values[changed] + 1
    job = [{"op": "relax", "where": str(mask)}], source, tmp_path / "out.zarr"
    with pytest.raises(ff.JobError, match=f"{changed}{ending} changed while"):
        ff.run(*job, **after_the_first_tile(lambda: write(changed, values[changed])))
    assert not is_finished(job[2])
    same(ff.run(*job)["image"], ff.relax(values["source"])["image"])


def test_every_file_counts_but_stray_ones(tmp_path, capsys):
    job = "relax", write_zarr(tmp_path / "in.zarr", IMAGE), tmp_path / "out.zarr"
    break_off(job, after=5)
    for folder in [each for each in tmp_path.rglob("*") if each.is_dir()]:
        (folder / ".DS_Store").write_text("stray")
        (folder / "._0").write_text("stray")
    break_off(job, after=5)
    assert "Resuming: 5 tiles" in capsys.readouterr().err
    zarr.open_array(job[1] / "height")[-1, -1] = 5
    with pytest.raises(FileExistsError, match="has changed"):
        ff.run(*job)


def test_the_digest_of_a_listing_is_that_of_format_1(tmp_path):
    array = write_zarr(tmp_path / "in.zarr", IMAGE) / "height"
    files = [
        (str(path.relative_to(array)), path.stat().st_size, str(path.stat().st_mtime_ns))
        for path in sorted(array.rglob("*"))
        if path.is_file()
    ]
    found = find_source(Location.of(array.parent)).inventory()
    assert found.digest == hashlib.sha256(repr(files).encode()).hexdigest()


def test_a_link_to_nothing_is_an_error_only_in_a_chunks_place(tmp_path):
    source = write_zarr(tmp_path / "in.zarr", IMAGE)
    (source / "height" / ".#note").symlink_to("nowhere")
    ff.run("relax", source, tmp_path / "a.zarr")
    (chunk := source / "height/c/1/1").unlink()
    chunk.symlink_to("nowhere")
    with pytest.raises(ff.JobError, match="is gone"):
        ff.open(source).compute()


@pytest.mark.parametrize("stage", ["pass 1", "computing tiles"])
@pytest.mark.parametrize("name", ["values", "chosen"])
@pytest.mark.slow
def test_a_scratch_chunk_that_is_purged_in_mid_run_is_not_read_as_zeros(
    stage, name, tmp_path, no_small_groups
):
    job = "fill", write_zarr(tmp_path / "in.zarr", IMAGE), tmp_path / "out.zarr"

    def purge(event):
        if event.stage == stage and not event.done:
            next(job[2].glob(f".facetflow/scratch-*/*/{name}/c/0/0")).unlink()

    with pytest.raises(ff.JobError, match="is gone"):
        ff.run(*job, progress=purge)
    assert_close(ff.run(*job)["image"], ff.fill(IMAGE)["image"], 10)


def test_a_purged_copy_of_a_lazy_input_is_not_read_as_zeros(tmp_path):
    with dask.config.set({"temporary-directory": str(tmp_path)}):
        result = ff.decompose(da.from_array(IMAGE, 64), outputs="texture")
    next(tmp_path.glob("*/input/c/0/0")).unlink()
    with pytest.raises(ff.JobError, match="is gone"):
        result.compute()


@pytest.mark.parametrize("change", ["coordinates", "unit"])
def test_a_job_does_not_resume_on_other_metadata(change, tmp_path):
    axes = {name: (name, np.arange(128.0), {"units": "m"}) for name in "yx"}
    job = "terrain", tmp_path / "in.zarr", tmp_path / "out.zarr"
    xr.Dataset({"z": (("y", "x"), IMAGE)}, axes).to_zarr(job[1], consolidated=False)
    stop_after(3, job)
    axis = zarr.open_array(job[1] / "x")
    if change == "unit":
        axis.attrs["units"] = "ft"
    else:
        axis[:] *= 3
    with pytest.raises(FileExistsError, match="has changed"):
        ff.run(*job)


@pytest.mark.parametrize("ending", [".aux.xml", ".msk"])
def test_a_sidecar_that_is_cut_short_is_not_taken_for_absent(ending, tmp_path):
    path = write_tiff(tmp_path / "a.tif", np.nan_to_num(IMAGE))
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=False), rasterio.open(path, "r+") as file:
        file.write_mask(np.isfinite(IMAGE))
    (tmp_path / "a.tif.aux.xml").write_text("<PAMDataset>\n</PAMDataset>")
    same(ff.open(path), IMAGE)
    sidecar = tmp_path / f"a.tif{ending}"
    sidecar.write_bytes(sidecar.read_bytes()[:14])
    with pytest.raises(ff.InputError, match="copy it again"):
        ff.open(path)
