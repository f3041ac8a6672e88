"""A raster option that is a surface is brought to the image's grid and unit."""

import pickle

import dask.array as da
import numpy as np
import pyproj
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_allclose
from rasterio.transform import Affine
from rasterio.warp import Resampling, reproject

import facetflow as ff
from facetflow.io.pixels import Pixels
from facetflow.operations.raster_options import open_raster_options
from facetflow.raster import boxes
from facetflow.raster.grid import crs
from facetflow.raster.images import as_image
from facetflow.raster.matching import ImageToMatch
from facetflow.raster.resampling import resampled_raster
from tests.support import UTM, same, scene, write_tiff
from tests.surfaces import (
    UTM_33,
    Echo,
    grid,
    on_axes,
    plane,
    quadric,
    resampled,
    sampled,
    waves,
    with_holes,
)

IMAGE = sampled(plane)
DEGREES = Affine(4e-5, 0, 14.9997, 0, -3e-5, 45.1537)
COVERING = {
    "coarser": ((24, 26), grid(6.7)),
    "same shape": ((50, 60), grid(3)),
    "shifted": ((70, 80), grid(2)),
    "finer": ((300, 340), grid(0.47)),
    "rotated": ((90, 90), grid(2.6, 25, (-70, 0))),
    "rotated and finer": ((330, 330), grid(0.7, 25, (-70, 0))),
    "degrees": ((50, 60), DEGREES, "EPSG:4326"),
    "next zone": ((70, 70), Affine(3, 0, 971_560, 0, -3, 5_017_570), "EPSG:32632"),
}
GRIDS = pytest.mark.parametrize("where", COVERING.values(), ids=COVERING)


def aligned(image, guide):
    """Return the raster that an operation on a lazy image finds in its context."""
    image = as_image(image.chunk())
    opened = open_raster_options(Echo(guide=guide), ImageToMatch(image, image.dims, True))
    return opened["guide"].aligned_with(image)


def test_the_same_pixels_keep_their_values():
    whole = IMAGE.copy(data=scene(IMAGE.shape, "f8", holes=0.3))
    part = whole[7:40, 5:33]
    for guide in (part, part.values, whole, whole[::-1], whole.T[::-1], whole.chunk(16)):
        same(resampled(part, guide), part)
    same(resampled(part.T, whole), part.T)
    same(resampled(whole, part), part.reindex_like(whole))
    same(resampled(part, whole[9:42, 2:30]), whole[9:42, 2:30].reindex_like(part))
    same(resampled(part[:1], whole), part[:1])
    same(resampled(whole, part[:1, :1]), part[:1, :1].reindex_like(whole))


def test_the_same_pixels_of_a_rotated_or_an_uneven_or_a_rounded_grid():
    values, steps = scene((30, 30), "f8", holes=0.3), np.arange(30)
    for whole in (
        as_image(sampled(plane, (30, 30), grid(2, 25))),
        on_axes(plane, steps**1.5, steps**1.2),
        on_axes(plane, *(np.float32(start + steps / 3600) for start in (45, 100)), ("lat", "lon")),
    ):
        whole = whole.copy(data=values)
        same(resampled(whole[3:20, 8:], whole), values[3:20, 8:])


@GRIDS
def test_a_plane_is_exact_even_beside_holes(where):
    values = resampled(IMAGE, with_holes(sampled(plane, *where)))
    given = np.isfinite(values)
    assert 0.8 < given.mean() < 0.99
    assert_allclose(values[given], IMAGE.values[given], rtol=0, atol=1e-6)


@GRIDS
def test_curvature_is_kept(where):
    error = resampled(IMAGE, sampled(quadric, *where)) - sampled(quadric).values
    assert np.ptp(error) < 1e-6  # The mean of a block is off by a constant.
    assert abs(error).max() < 3e-3


@pytest.mark.parametrize("name", ["coarser", "rotated", "degrees"])
def test_it_agrees_with_gdal(name):
    shape, transform, source_crs = (*COVERING[name], UTM_33)[:3]
    guide, expected = sampled(waves, shape, transform, source_crs), np.empty(IMAGE.shape)
    grids = {"src_transform": transform, "dst_transform": UTM, "dst_crs": UTM_33}
    unwidened = {"resampling": Resampling.cubic, "XSCALE": 1, "YSCALE": 1}
    reproject(guide.values, expected, src_crs=source_crs, **grids, **unwidened)
    assert_allclose(resampled(IMAGE, guide), expected, rtol=0, atol=1e-3)


def test_a_finer_surface_is_averaged():
    noise = sampled(plane, (203, 243), grid(0.5, corner=(-1.5, 1.5)))
    noise = noise.copy(data=np.random.default_rng(0).normal(size=noise.shape))
    means = noise[3:, 3:].coarsen(y=4, x=4).mean()
    assert_allclose(resampled(IMAGE, noise), means, rtol=0, atol=1e-12)
    skewed = sampled(lambda x, y: np.random.default_rng(0).normal(size=x.shape), *COVERING["finer"])
    assert resampled(IMAGE, skewed).std() < 0.26


@pytest.mark.parametrize("degrees", [0, 25])
def test_holes_and_edges_stay_where_they_are(degrees):
    transform = grid(5.3, degrees, (11.1, -20.3))
    guide = with_holes(sampled(plane, (13, 15), transform), share=0)
    columns, rows = np.floor(~transform * np.meshgrid(IMAGE.x, IMAGE.y)).astype(int)
    nearest = np.pad(guide, 1, constant_values=np.nan)[
        rows.clip(-1, 13) + 1, columns.clip(-1, 15) + 1
    ]
    expected = IMAGE.where(np.isfinite(nearest))
    assert_allclose(resampled(IMAGE, guide.fillna(np.inf)), expected, rtol=0, atol=1e-6)


def test_uneven_coordinates():
    y, x = np.cumsum(np.random.default_rng(0).uniform(0.5, 2, (2, 120)), axis=1)
    for image in (
        on_axes(quadric, y[5:40] + 0.3, x[5:40] * 0.9),
        on_axes(quadric, *[np.arange(3, 30)] * 2),
    ):
        assert_allclose(resampled(image, on_axes(quadric, y[::-1], x)), image, rtol=0, atol=1e-9)
    coarse = on_axes(plane, np.arange(0, 160, 4), np.arange(0, 160, 4))
    values = resampled(coarse, with_holes(on_axes(plane, y, x), share=0.002))
    assert np.isfinite(values).mean() > 0.7
    assert_allclose(values, coarse.where(np.isfinite(values)), rtol=0, atol=1e-9)


@pytest.mark.filterwarnings("ignore:echo takes the ends")
def test_longitudes_go_around():
    def globe(longitude, latitude):
        return np.cos(np.radians(latitude)) * np.sin(np.radians(longitude + 40))

    def on_globe(latitudes, longitudes):
        return on_axes(globe, latitudes, longitudes, ("lat", "lon"))

    guide = on_globe(np.arange(-89.0, 90, 2), np.arange(0.0, 360, 2))
    for longitudes in (np.arange(-180, 180, 1.7), np.arange(-9, 9, 0.7), np.arange(-70, -50, 0.7)):
        image = on_globe(np.arange(-30, 30, 1.7), longitudes)
        assert_allclose(resampled(image, guide), image, rtol=0, atol=1e-5)
        same(resampled(image.chunk(), guide.chunk(50)), resampled(image, guide))
    assert_allclose(resampled(image, guide[:, 130:170]), image, rtol=0, atol=1e-5)
    rolled = guide.roll(lon=90).assign_coords(lon=guide.lon - 180)
    same(resampled(rolled, guide), rolled)
    polar = sampled(plane, (40, 40), Affine(2e5, 0, -4e6, 0, -2e5, 4e6), "EPSG:3413")
    to_degrees = pyproj.Transformer.from_crs(3413, 4326, always_xy=True).transform
    expected = globe(*to_degrees(*np.meshgrid(polar.x, polar.y)))
    expected *= np.cos(np.radians(1))  # That far north, columns are averaged in pairs.
    assert_allclose(resampled(polar, guide), expected, rtol=0, atol=1e-5)


@GRIDS
def test_no_pixel_depends_on_the_box_or_the_window(where, monkeypatch):
    guide = with_holes(sampled(waves, *where))
    expected, raster = resampled(IMAGE, guide), pickle.loads(pickle.dumps(aligned(IMAGE, guide)))
    monkeypatch.setattr(resampled_raster, "WINDOW", guide.size // 8)
    for box in (np.s_[0:50, 0:60], np.s_[7:8, 0:60], np.s_[3:44, 59:60], np.s_[20:21, 9:10]):
        same(raster[box], expected[box])
        same(raster.cropped(box)[boxes.whole(expected[box].shape)], expected[box])
    same(aligned(IMAGE, guide.T.chunk(100)).lazy((30, 40)), expected)


def test_a_lazy_surface_is_computed_once_and_only_where_it_is_needed():
    guide, computed = sampled(waves, (100, 300), grid(3)), []

    def note(values, block_id=None):
        computed.append(block_id)
        return values

    lazy = guide.copy(
        data=da.from_array(guide.values, (50, 30)).map_blocks(note, meta=guide.values)
    )
    for image in (IMAGE, IMAGE.chunk(16)):
        computed.clear()
        same(resampled(image, lazy), resampled(IMAGE, guide))
        assert sorted(computed) == [(0, 0), (0, 1)]


def test_a_file_is_read_in_part_and_at_the_coarsest_level_that_is_fine_enough(
    tmp_path, monkeypatch
):
    shape, transform = (800, 800), grid(0.45)
    path = write_tiff(
        tmp_path / "a.tif", sampled(plane, shape, transform).values, transform=transform
    )
    with rasterio.open(path, "r+") as file:
        file.build_overviews([2, 4, 8], Resampling.average)
    reads, read = [], Pixels.__getitem__
    monkeypatch.setattr(Pixels, "__getitem__", lambda *a: reads.append(a) or read(*a))
    assert_allclose(resampled(IMAGE, path), IMAGE, rtol=0, atol=1e-4)
    ((pixels, box),) = reads
    assert pixels.shape == (200, 200)
    assert boxes.size_of(box) < 2 * IMAGE.size


def test_a_small_surface_is_found_in_a_huge_image():
    steps = np.arange(100_000.0)
    image = xr.DataArray(da.zeros((100_000,) * 2, chunks=-1), {"y": steps, "x": steps}, ("y", "x"))
    guide = on_axes(plane, steps[:9] + 70_000.5, steps[:9] + 1234.5)
    assert_allclose(aligned(image, guide)[70_003:70_004, 1237:1238], plane(1237, 70_003))


def test_leading_dimensions_match_as_for_any_raster():
    guide, levels = sampled(plane, *COVERING["coarser"]), xr.DataArray([0, 5], {"time": [1, 2]})
    stack = (IMAGE + levels).expand_dims(z=3).transpose("time", "z", ...)
    for form in (guide + levels, (guide + levels).chunk(), (guide + levels).to_dataset(name="a")):
        assert_allclose(resampled(stack, form), stack)
        assert_allclose(resampled(stack.chunk(time=1), form), stack)
    assert_allclose(resampled(stack, guide.expand_dims(band=[1])), IMAGE.broadcast_like(stack))
    with pytest.raises(ff.InputError, match="along 'time' differ"):
        resampled(stack, guide + levels.assign_coords(time=[1, 3]))


@pytest.mark.parametrize("where", [(), COVERING["coarser"]], ids=["same grid", "other grid"])
def test_feet_and_depths_are_converted(where):
    metres, guide = IMAGE.assign_attrs(units="m"), sampled(plane, *where)
    depth_in_feet = (-guide / 0.3048).assign_attrs(units="ft", positive="down")
    assert_allclose(resampled(metres, depth_in_feet), IMAGE)
    assert_allclose(resampled(metres.chunk(), depth_in_feet.chunk()), IMAGE)
    assert_allclose(resampled(metres, depth_in_feet.chunk()), IMAGE)
    assert_allclose(resampled(IMAGE, guide.assign_attrs(units="ft")), IMAGE)
    depths = IMAGE.assign_attrs(positive="down")
    assert_allclose(resampled(depths, guide), -IMAGE)
    same(resampled(depths, IMAGE.values), IMAGE)


def test_coordinates_without_a_crs_are_converted_between_lengths():
    image, guide = (on_axes(plane, *[np.arange(0.0, 40, step)] * 2) for step in (2, 1.5))
    image = image.assign_coords({d: image[d].assign_attrs(units="m") for d in "yx"})
    guide = guide.assign_coords({d: (guide[d] / 1000).assign_attrs(units="km") for d in "yx"})
    assert_allclose(resampled(image, guide), image)


def swath(shift):
    rows, columns = np.indices(IMAGE.shape) / 100
    coords = {"lat": (("y", "x"), rows + shift), "lon": (("y", "x"), columns + rows)}
    return xr.DataArray(IMAGE.values, coords, ("y", "x"))


WITHOUT_CRS = IMAGE.drop_vars("spatial_ref")
REFUSED = {
    "does not overlap": (IMAGE, sampled(plane, transform=grid(2, corner=(120, 0)))),
    "the image has a CRS and it has none": (IMAGE, WITHOUT_CRS[1:]),
    "it has a CRS and the image has none": (WITHOUT_CRS, IMAGE[1:]),
    "its shape is .* it is not georeferenced": (IMAGE, IMAGE.values[1:]),
    "the image is not georeferenced": (IMAGE.values, IMAGE[1:]),
    "another grid .* 2-D latitudes": (swath(0), swath(1)),
    "class codes": (IMAGE, IMAGE.assign_attrs(flag_values=[1, 2])),
    "rise or fall": (WITHOUT_CRS, WITHOUT_CRS[[0, 2, 1, 3]]),
    "one grid is in degrees": (WITHOUT_CRS, on_axes(plane, *[np.arange(4)] * 2, ("lat", "lon"))),
    "dimension 'z'": (IMAGE, IMAGE[1:].expand_dims(z=2)),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_refusals_say_why(cause):
    with pytest.raises(ff.InputError, match=f"cannot use guide: .*{cause}"):
        resampled(*REFUSED[cause])


def test_what_matches_needs_no_crs():
    same(resampled(IMAGE, WITHOUT_CRS), IMAGE)
    same(resampled(swath(0), swath(0)), IMAGE)


def test_proj_may_not_use_the_network(monkeypatch):
    states, transformer = [True], crs._transformer
    monkeypatch.setattr(pyproj.network, "is_network_enabled", lambda: states[-1])
    monkeypatch.setattr(pyproj.network, "set_network_enabled", states.append)
    monkeypatch.setattr(crs, "_transformer", lambda *a: not states[-1] and transformer(*a))
    assert_allclose(resampled(IMAGE, sampled(plane, *COVERING["degrees"])), IMAGE)
    assert states[-1]
