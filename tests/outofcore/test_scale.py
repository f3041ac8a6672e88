"""Nothing grows with the image but the number of tasks, and a pass reads what it needs once."""

import pickle
from dataclasses import dataclass

import numpy as np
import pytest
import zarr
from distributed import Client

import facetflow as ff
from facetflow.io.store import removal, result
from facetflow.operations.declaration import Operation, Output
from facetflow.outofcore.fill import cost, search
from facetflow.raster import phantoms
from facetflow.tiling import cluster
from facetflow.tiling.sections import MOST_BYTES, CellReader
from tests.record_version import Stop, stop_in
from tests.recording import files_written, objects_read
from tests.support import blobs, hills, same, scene, write_zarr


def stored(path, image, chunks):
    zarr.create_array(path, data=image, chunks=chunks, fill_value=np.nan)
    return path


@pytest.mark.parametrize(
    ("shape", "chunks"),
    [((510, 510), (170, 170)), ((12, 40, 40), (12, 40, 40)), ((99, 600), (3, 600))],
)
def test_the_search_decodes_a_chunk_once(shape, chunks, small_cells, tmp_path):
    source = stored(tmp_path / "in.zarr", np.ones(shape, "f4"), chunks)
    with objects_read(source) as read:
        ff.run("fill", source, tmp_path / "a.zarr", workers=1, tile=shape)
    assert len(read) == 2 * zarr.open_array(source).nchunks  # The tile reads each once more.


@pytest.mark.parametrize("chunks", [(1, 2048, 2048), (64, 512, 512), (1, 8, 10**6), (1, 256, 256)])
def test_a_section_fits_in_memory_and_wastes_little_decoding(chunks):
    pixels = np.broadcast_to(np.float32(0), (64, 10**5, 10**6))
    reader = CellReader(pixels, chunks, (1, 768, 768), 24)
    section = reader.best_section(np.ones((64, 131, 1303), bool), 256, 1000)
    assert reader._held_bytes(section) <= MOST_BYTES
    assert reader._decodes(section) < reader._decodes((1, 1, 1)) / 1.5


def test_single_missing_pixels_tell_the_client_nothing(tmp_path):
    image = np.where(np.random.default_rng(0).random((1600, 1600)) < 0.03, np.nan, 1).astype("f4")
    with pytest.raises(Stop):
        ff.run("fill", image, tmp_path / "a.zarr", workers=2, progress=stop_in("computing tiles"))
    records = list(tmp_path.glob("a.zarr/.facetflow/scratch-*/*/notes/finding-voids/*/*"))
    assert 0 < sum(each.stat().st_size for each in records) < 9 * 200


@pytest.mark.parametrize("options", [{"max_size": 300}, {"voids": "all"}], ids=str)
def test_joining_in_steps_gives_the_same_fill(options, small_cells, monkeypatch):
    image = np.where(blobs((150, 200), 2.5, 0.4), np.nan, hills((150, 200)))
    expected = ff.fill(image, tension=1, tolerance=0.01, **options)["image"]
    monkeypatch.setattr("facetflow.outofcore.passes.MOST_CELLS", 2)
    monkeypatch.setattr(search, "JOINED_AT_ONCE", 2)
    same(ff.fill(image, tension=1, tolerance=0.01, **options)["image"], expected)


def test_scratch_is_a_file_for_each_cell_of_each_array_and_the_workers_delete_it(
    small_cells, tmp_path, monkeypatch
):
    monkeypatch.setattr(result, "MANY_FILES", 1)
    removed, remove = [], removal._remove
    monkeypatch.setattr(removal, "_remove", lambda *a: removed.extend(a[1]) or remove(*a))
    source = write_zarr(tmp_path / "in.zarr", phantoms.disc_among_rings(256))
    with files_written(tmp_path, "scratch-*/*/*/c/*/*") as written:
        ff.run("decompose", source, tmp_path / "a.zarr", workers=2)
    fine = {each for each in written if not each.parts[-4].startswith("level")}
    assert len(fine) == 4 * 16
    assert all(any(file.is_relative_to(each.path) for each in removed) for file in fine)
    assert not (tmp_path / "a.zarr" / ".facetflow").exists()


STACK = scene((12, 40, 44))
STACK[:, 10:30, 10:32] = np.nan
BRANCHED = [
    {"op": "robust", "outputs": ["image", "weight"]},
    {"op": "relax", "ndim": 3},
    {"op": "fill", "input": "weight", "outputs": ["filled"]},
]


@pytest.mark.parametrize(
    ("steps", "planes"),
    [
        (["fill"], {7}),
        (["decompose"], {7}),
        (["edges"], {7}),
        ([{"op": "smooth", "weights": np.ones((40, 44))}], {7}),
        (["fill", {"op": "relax", "ndim": 3}], {5, 6, 7, 8, 9}),
        ([{"op": "relax", "ndim": 3}, "fill"], {5, 6, 7, 8, 9}),
        ([{"op": "denoise", "effort": "fast"}], None),
        (BRANCHED, set(range(12))),
        (["fill", {"op": "denoise", "effort": "fast"}], set(range(12))),
    ],
)
@pytest.mark.filterwarnings("ignore::facetflow.AdviceWarning")
def test_a_region_prepares_only_the_planes_that_it_depends_on(steps, planes, small_cells, tmp_path):
    source = stored(tmp_path / "in.zarr", STACK, (1, 40, 44))
    whole = ff.run(steps, source, tmp_path / "whole.zarr")
    with objects_read(source) as read:
        part = ff.run(steps, source, tmp_path / "part.zarr", region="7:8,:,:")
    found = {int(each.parts[-3]) for each in read}
    assert found == planes if planes else len(found) <= 9
    for name in whole:
        same(part[name], whole[name][7:8])


@dataclass(frozen=True, kw_only=True)
class LessMeanOfAll(Operation):
    name = "less_mean_of_all"
    variables = {"image": Output("the image less the mean of all planes", default=True)}
    halo = 0

    def prepare(self, image, context):
        return context.sample(lambda patches: [np.nanmean(patches)]).mean()

    def block(self, plane, origin, mean):
        return {"image": plane - mean}


def test_a_step_that_may_look_at_all_planes_gets_all(small_cells, tmp_path):
    source, steps = stored(tmp_path / "in.zarr", STACK, (1, 40, 44)), ["fill", LessMeanOfAll]
    part = ff.run(steps, source, tmp_path / "part.zarr", region="7:8,:,:")["image"]
    same(part, ff.run(steps, source, tmp_path / "whole.zarr")["image"][7:8])


def test_what_tasks_have_in_common_is_sent_once(scheduler):
    table, sizes = np.arange(10**5), []
    with Client(scheduler) as client:
        submit = client.submit
        client.submit = lambda work, **k: sizes.append(len(pickle.dumps(work))) or submit(work, **k)
        assert sorted(cluster.Cluster(client).map(table.item, range(9))) == list(range(9))
        assert max(sizes) < 1000
        assert not any(client.get_metadata(cluster.METADATA).values())


def test_a_plan_counts_wide_voids_that_will_be_filled(tmp_path, monkeypatch):
    monkeypatch.setattr(cost, "_seconds_per_pixel", lambda settings: 1.0)
    image = np.ones((1000, 2000), "f4")
    image[100:900, 600:1600] = np.nan
    assert ff.plan("fill", image, workers=1).seconds == pytest.approx(800_000, rel=0.3)
    image[500, :600] = np.nan  # It is now a collar.
    assert ff.plan("fill", image, workers=1).seconds < 100


def test_a_plan_counts_the_client(tmp_path):
    zarr.create_array(tmp_path / "a.zarr", shape=(10**6,) * 2, chunks=(2048,) * 2, dtype="u1")
    with pytest.raises(ff.InputError, match="this job needs"):
        ff.plan("fill", tmp_path / "a.zarr", workers=1, memory="750MiB")
    small = ff.plan("fill", STACK, workers=1, memory="750MiB")
    assert 0 < small.client_memory < 10_000
