"""Every window operation gives one result, however the image is cut and wherever it runs."""

import itertools

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from distributed import Client
from hypothesis import example, given
from hypothesis import strategies as st

import facetflow as ff
from facetflow.operations import OPERATIONS
from facetflow.operations.catalogue.relax import Relax
from facetflow.operations.catalogue.robust import Robust
from tests.cases import cases
from tests.support import same, scene, write_zarr

SHAPE = (45, 52)


def cuts(size):
    inner = st.sets(st.integers(1, size - 1), max_size=6)
    return inner.map(lambda at: tuple(b - a for a, b in itertools.pairwise([0, *sorted(at), size])))


def assert_no_seams(name, settings, image, chunks):
    whole = getattr(ff, name)(image, **settings)
    lazy = da.from_array(image, chunks)
    tiled = getattr(ff, name)(lazy, **settings)
    assert all(each.data.numblocks == lazy.numblocks for each in tiled.values())
    for output, values in tiled.compute().items():
        same(values, whole[output])


@pytest.mark.parametrize(("name", "settings"), cases())
@given(chunks=st.tuples(cuts(SHAPE[0]), cuts(SHAPE[1])))
@example(chunks=((1, 1, 20, 1, 21, 1), (25, 1, 25, 1)))
def test_any_chunking(name, settings, chunks):
    assert_no_seams(name, settings, scene(SHAPE), chunks)


@pytest.mark.parametrize(("name", "settings"), cases())
def test_tiles_wider_than_the_halo(name, settings):
    image = scene((260, 250))
    image[60:170, 100:135] = image[200:, :140] = np.nan
    assert_no_seams(name, settings, image, (83, 61))


# The filters' halos allow for the worst hole, and that of `denoise` for the worst place of a cut
# among its blocks under the fullest noise model. So they are not met by every image.
@pytest.mark.parametrize(("name", "settings"), cases((Relax, Robust)))
def test_a_halo_one_pixel_smaller_leaves_seams(name, settings, monkeypatch):
    halo = OPERATIONS[name](**settings).halo
    monkeypatch.setattr(OPERATIONS[name], "halo", halo - 1)
    with pytest.raises(AssertionError, match="Mismatched elements"):
        assert_no_seams(name, settings, scene((200, 200), "f8", holes=0), 25)


@pytest.mark.parametrize(
    ("shape", "chunks", "settings"),
    [
        ((130, 129), 64, {"window": 11}),
        ((130, 129), 4, {"window": 11}),
        ((101, 97), (17, 23), {"iterations": 3}),
        ((3, 24, 24), 8, {"outputs": ["image", "error", "change"]}),
        ((2, 3, 6, 5), (1, 2, 3, 3), {"iterations": 9}),
    ],
)
def test_awkward_chunks(shape, chunks, settings):
    assert_no_seams("relax", settings, scene(shape, holes=0.001), chunks)


def test_on_processes():
    with dask.config.set(scheduler="processes", num_workers=2):
        assert_no_seams("relax", {"iterations": 2}, scene(), (3, 32))


@pytest.mark.parametrize(("name", "settings"), cases(defaults_only=True))
@pytest.mark.slow
def test_on_a_cluster(name, settings, scheduler):
    with Client(scheduler):
        assert_no_seams(name, settings, scene(), ((1, 50, 45), (40, 1, 39)))


@pytest.mark.parametrize(("name", "settings"), cases(defaults_only=True))
@pytest.mark.parametrize("where", ["threads", "cluster"])
def test_the_command_equals_the_function(name, settings, where, scheduler, command, tmp_path):
    image = scene((2, 96, 80))
    source, target = write_zarr(tmp_path / "in.zarr", image), tmp_path / "out.zarr"
    place = ["--workers", 3] if where == "threads" else ["--scheduler", scheduler]
    command(name, source, target, "--tile", 21, "--outputs", ",".join(settings["outputs"]), *place)
    stored = xr.open_zarr(target, mask_and_scale=False)
    for output, values in getattr(ff, name)(image, **settings).items():
        same(stored[output], values)
