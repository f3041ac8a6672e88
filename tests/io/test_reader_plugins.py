"""Readers that other packages add through entry points."""

import pickle
import sys
from pathlib import Path

import numpy as np
import pytest
from distributed import Client

import facetflow as ff
from facetflow.io import readers
from facetflow.io.locations import Location
from facetflow.io.reading import find_source
from tests.support import scene, write_tiff

GOOD = """
import threading
import dask.array as da, numpy as np, xarray as xr

READ = []

class Frames:
    shape, dtype, ndim = (3, 40, 50), np.dtype("u2"), 3

    def __init__(self, path):
        self.path, self.unpicklable = path, threading.Lock()

    def __getitem__(self, box):
        READ.append(box[0])
        return np.fromfile(self.path, "u2", offset=4).reshape(self.shape)[box]

def recognises(path, head):
    return head.startswith(b"ACME")

def open(path):
    data = da.from_array(Frames(path), (1, 40, 50), name=False, meta=np.empty((0, 0, 0), "u2"))
    return xr.DataArray(data, {"x": 0.5 * np.arange(50)}, ("z", "y", "x"), attrs={"_FillValue": 0})
"""
VALUES = np.arange(6000, dtype="u2").reshape(3, 40, 50)


@pytest.fixture
def install(tmp_path, monkeypatch):
    def install(code):
        (info := tmp_path / "site" / "acme-1.dist-info").mkdir(parents=True)
        (info / "METADATA").write_text("Metadata-Version: 2.1\nName: acme\nVersion: 1\n")
        (info / "entry_points.txt").write_text("[facetflow.readers]\nacme = acme_reader\n")
        (info.parent / "acme_reader.py").write_text(code)
        monkeypatch.syspath_prepend(info.parent)
        readers.formats.cache_clear()
        (tmp_path / "a.acme").write_bytes(b"ACME" + VALUES.tobytes())
        return tmp_path / "a.acme"

    yield install
    sys.modules.pop("acme_reader", None)
    readers.formats.cache_clear()


def test_a_plugin_opens_its_files_lazily(install):
    image = ff.open(path := install(GOOD), chunks={"z": 1})
    assert (image.dims, float(image.x[1])) == (("z", "y", "x"), 0.5)
    assert sys.modules["acme_reader"].READ == []
    np.testing.assert_array_equal(image[1], VALUES[1])
    assert [range(3)[each] for each in sys.modules["acme_reader"].READ] == [range(1, 2)]
    assert np.isnan(image[0, 0, 0])
    pixels = pickle.loads(pickle.dumps(find_source(Location.of(path)).pixels))
    np.testing.assert_array_equal(pixels[2, :, :], VALUES[2])


@pytest.mark.slow
def test_a_cluster_reads_through_a_plugin(install, tmp_path):
    path = install(GOOD)
    with Client(n_workers=1, threads_per_worker=2, dashboard_address=None) as client:
        result = ff.run("smooth", path, tmp_path / "a.zarr", client).image.values
    np.testing.assert_array_equal(result, ff.smooth(ff.open(path)).image)


@pytest.mark.parametrize("code", ["import absent", "", "def recognises(*_): raise SystemExit"])
def test_a_broken_plugin_is_named_and_left_out(code, install, tmp_path):
    install(code)
    write_tiff(tmp_path / "a.tif", values := scene((8, 8)))
    with pytest.warns(ff.AdviceWarning, match="the reader acme .* is left out"):
        np.testing.assert_array_equal(ff.open(tmp_path / "a.tif"), values)


def test_a_plugin_that_gives_no_labelled_array_is_named(install):
    with pytest.raises(ff.InputError, match=r"acme reader cannot open .* gives a list"):
        ff.open(install(GOOD + "def open(path): return []"))


def test_the_manuals_reader_runs_as_written(install):
    manual = (Path(__file__).parents[2] / "docs" / "extending.md").read_text()
    path = install(manual.partition("# my_package/acme.py")[2].partition("```")[0])
    path.write_bytes(b"ACME" + (values := np.arange(2**19).astype("<u2")).tobytes())
    np.testing.assert_array_equal(ff.open(path), values.reshape(2, 512, 512))
