"""`denoise` on stacks: one estimate for like planes, and work along frames and colours."""

import json

import numpy as np
import pytest
import tifffile
import xarray as xr
from scipy import ndimage
from skimage import data

import facetflow as ff
from tests.denoising import both_efforts, rms
from tests.support import same

T, Y, X = np.ogrid[:24, :64, :64]


def white(shape, level=1.0):
    return level * np.random.default_rng(0).standard_normal(shape, "f4")


def labelled(values, dims):
    return xr.DataArray(np.asarray(values, "f4"), dims=tuple(dims))


def clean(values, dims, **settings):
    return ff.denoise(labelled(values, dims), **settings)["image"].values


def levels(values, dims, **settings):
    reports = ff.denoise(labelled(values, dims), **settings).attrs["facetflow_noise"]
    return [each["levels"][1] for each in json.loads(reports)]


STILL = 100 + 150 * ndimage.gaussian_filter(white((64, 64)), 1.5) + 0 * T


def test_frames_of_a_still_scene_share_one_estimate():
    scene = data.coins()[:128, :128] + ndimage.gaussian_filter(
        white((12, 128, 128), 20), (0, 0.7, 0.7)
    )
    assert len(set(levels(scene, "tyx"))) == 1


def test_unlike_planes_keep_their_own_estimates():
    true = np.array([2, 2, 9, 2, 9, 9, 30, 2.6])
    planes = np.add.outer(np.arange(128), np.arange(128)) + true[:, None, None] * white(
        (8, 128, 128)
    )
    found = levels(planes, "cyx")
    assert found == pytest.approx(true, rel=0.1)
    assert found[0] == found[1] == found[3]
    assert found[2] == found[4] == found[5]


def test_a_region_has_the_estimate_of_the_whole_stack(tmp_path):
    np.save(tmp_path / "in.npy", STILL + white(STILL.shape, 10))
    part = ff.run("denoise", tmp_path / "in.npy", tmp_path / "out.zarr", region="5:7,0:64,0:64")
    same(part["image"], ff.denoise(ff.open(tmp_path / "in.npy"))["image"][5:7])


@both_efforts
def test_frames_are_cleaner_together(effort):
    movie = STILL + white(STILL.shape, 15)
    apart = rms(clean(movie, "tyx", effort=effort) - STILL)
    assert rms(clean(movie, "tyx", along="t", effort=effort) - STILL) < 0.6 * apart


def test_texture_that_stays_from_frame_to_frame_is_no_noise():
    grain = 100 + 30 * np.random.default_rng(1).normal(size=(64, 64)) + 0 * T
    assert rms(clean(grain + white(grain.shape, 5), "tyx", along="t") - grain) < 3


@both_efforts
def test_a_moving_object_leaves_no_trail(effort):
    disc = 80 / (1 + np.exp(2 * (np.hypot(Y - 30, X - 8 - 2 * T) - 5)))
    error = (
        clean(STILL + disc + white(disc.shape, 10), "tyx", along="t", effort=effort) - STILL - disc
    )
    near = (disc < 1) & ((np.roll(disc, 3, 0) > 40) | (np.roll(disc, -3, 0) > 40))
    assert abs(error[near].mean()) < 2
    assert abs(error[disc > 60].mean()) < 4


@both_efforts
@pytest.mark.parametrize("frame", [0, 11, 23])
def test_a_flash_of_one_frame_survives(frame, effort):
    spot = np.exp(-((Y - 30) ** 2 + (X - 25) ** 2) / 12)[0]
    movie = STILL + 70 * spot * (frame == T) + white(STILL.shape, 10)
    heights = ((clean(movie, "tyx", along="t", effort=effort) - STILL) * spot).sum((1, 2)) / np.sum(
        spot**2
    )
    assert heights[frame] > 60
    assert abs(np.delete(heights, frame)).max() < 7


@both_efforts
def test_colours_are_cleaner_together_and_keep_their_hue(effort):
    truth = data.chelsea()[60:220, 120:280].astype("f4")
    image = truth + white(truth.shape, 12)
    apart, together = (
        clean(image, "yxc", along=axis, effort=effort) - truth for axis in (None, "c")
    )
    assert rms(together) < 0.85 * rms(apart)
    assert rms(np.diff(together)) < 0.75 * rms(np.diff(apart))
    assert abs(together.mean((0, 1))).max() < 0.3


def test_unrelated_bands_leave_no_ghosts_in_each_other():
    truth = np.array([data.coins()[:128, :128], data.text()[:128, :128], np.full((128, 128), 50)])
    bands = truth + white(truth.shape, 8)
    same(clean(bands, "cyx", along="c"), clean(bands, "cyx"))


def test_bands_of_any_scale_with_holes():
    truth = np.moveaxis(data.chelsea()[60:188, 120:248], 2, 0).astype("f4")
    scales = np.array([1e-4, 1, -300], "f4")[:, None, None]
    bands = scales * (truth + white(truth.shape, 10))
    bands[1, 40:80, 40:80] = np.nan
    result = clean(bands, "cyx", along="c")
    same(np.isnan(result), np.isnan(bands))
    assert rms(result / scales - truth) < 0.9 * rms(clean(bands, "cyx") / scales - truth)
    assert rms((result / scales - truth)[:, 40:80, 40:80]) < 7


@pytest.mark.parametrize(
    ("dims", "along", "leading", "tile", "effort"),
    [
        ("tyx", "t", (70,), (33, 12, 30), "best"),
        ("tcyx", "t", (37, 2), (9, 1, 17, 90), "fast"),
        ("tcyx", "c", (2, 3), (1, 1, 17, 110), "best"),
        ("czyx", "c", (19, 2), (7, 1, 20, 90), "fast"),
    ],
)
def test_any_chunking_gives_the_same_bits(dims, along, leading, tile, effort, tmp_path):
    shape = (*leading, 24, 40 if len(leading) == 1 else 200)
    values = np.random.default_rng(0).poisson(data.coins()[: shape[-2], : shape[-1]], shape)
    image = labelled(np.where(white(shape) > 3, np.nan, values), dims)
    options = {"along": along, "effort": effort, "outputs": ["image", "weight", "noise"]}
    whole = ff.denoise(image, **options)
    image.to_dataset(name="image").to_zarr(tmp_path / "in.zarr", consolidated=False)
    stored = ff.run(
        [{"op": "denoise", **options}], tmp_path / "in.zarr", tmp_path / "o.zarr", tile=tile
    )
    lazy = ff.denoise(image.chunk(dict(zip(dims, tile, strict=True))), **options).compute()
    for variable in whole:
        same(stored[variable], whole[variable])
        same(lazy[variable], whole[variable])


def test_the_axis_keeps_its_place_and_its_coordinates():
    times = np.datetime64("2020-01-01") + np.arange(6) * np.timedelta64(5, "D")
    coords = {"acquired": times, "band": ["red", "nir"]}
    image = xr.DataArray(
        white((6, 2, 40, 40)), coords, ("acquired", "band", "y", "x"), attrs={"units": "K"}
    )
    for along in coords:
        result = ff.denoise(image, along=along, effort="fast")["image"]
        assert (result.dims, result.attrs["units"]) == (image.dims, "K")
        xr.testing.assert_identical(result.coords.to_dataset(), image.coords.to_dataset())


@pytest.mark.parametrize("target", ["out.ome.tif", "out.ome.zarr"])
def test_the_movie_recipe_keeps_the_frame_interval(target, tmp_path):
    values = np.random.default_rng(0).poisson(STILL[:9, None, None], (9, 2, 2, 64, 64)).astype("u2")
    metadata = {"axes": "TZCYX", "finterval": 0.25}
    tifffile.imwrite(source := tmp_path / "in.tif", values, imagej=True, metadata=metadata)
    ff.run("movie", source, tmp_path / target)
    result = ff.open(tmp_path / target)
    assert np.diff(result["t"]) == pytest.approx(0.25)
    same(result, ff.denoise(ff.open(source), along="t")["image"].transpose(*result.dims))


def test_a_plan_and_a_preview_work_along_an_axis(tmp_path):
    image = labelled(STILL[:8, None] + white((8, 3, 64, 64), 10), "tcyx")
    image.to_dataset(name="image").to_zarr(source := tmp_path / "in.zarr", consolidated=False)
    for along, halos in (("t", 4), ("c", 3)):
        steps = [{"op": "denoise", "along": along, "effort": "fast", "where": np.ones((64, 64))}]
        result, plan = ff.run(steps, source, tmp_path / f"{along}.zarr"), ff.plan(steps, source)
        assert len(plan.halos) == halos
        assert all(each in json.loads(result.attrs["facetflow_noise"]) for each in plan.noise)
        for crop in ff.preview(steps, source, crops=1).crops:
            spans = (each.split("=") for each in crop.region.split(","))
            box = {
                dim: np.arange(*map(int, at.split(":"))) if ":" in at else [int(at)]
                for dim, at in spans
            }
            same(crop.after, result["image"][box])


def test_along_z_is_three_dimensions():
    volume = STILL[:6] + white((6, 64, 64), 10)
    same(
        clean(volume, "zyx", along="z", effort="fast"), clean(volume, "zyx", ndim=3, effort="fast")
    )


@pytest.mark.parametrize(
    ("dims", "settings", "message"),
    [
        ("yx", {"along": "t"}, "needs an axis besides"),
        ("cyx", {"along": "t"}, r"one of the axes .*\(c\)"),
        ("tyx", {"along": "x"}, "one of the axes"),
        ("tzyx", {"along": "t", "ndim": 3}, "not both"),
        ("tyx", {"along": "t", "anisotropy": 2}, "needs ndim=3"),
        ("tyx", {"along": 0}, "a name"),
    ],
)
def test_a_wrong_axis_is_refused(dims, settings, message):
    with pytest.raises(ff.InputError, match=message):
        clean(white((8,) * len(dims)), dims, **settings)


def test_frames_of_unlike_noise_are_each_cleaned_at_their_own_level():
    true = np.where(T % 4 == 0, 1, 10)
    movie = STILL + true * white(STILL.shape)
    assert levels(movie, "tyx", along="t") == pytest.approx(true.ravel(), rel=0.25)
    error = clean(movie, "tyx", along="t") - STILL
    assert rms(error[::4]) < 1
    assert rms(error[1::4]) < 3


def test_repeated_frames_do_not_hide_their_noise():
    movie = STILL + white((8, 64, 64), 10).repeat(3, 0)
    assert rms(clean(movie, "tyx", along="t") - STILL) < rms(clean(movie, "tyx") - STILL)


def test_clouds_and_missing_frames_do_not_stop_the_others_from_helping():
    movie = STILL + white(STILL.shape, 15)
    movie[3::8], movie[5::8, 10:50, 20:60] = np.nan, np.nan
    result = clean(movie, "tyx", along="t")
    same(np.isnan(result), np.isnan(movie))
    assert rms(result - STILL) < 0.7 * rms(clean(movie, "tyx") - STILL)


@pytest.mark.parametrize("noise", [None, "white", 10])
def test_grey_that_is_stored_as_colours_is_cleaned_as_grey(noise):
    truth = np.array([data.coins()[:128, :128]] * 3)
    grey = truth + white((128, 128), 10)
    apart = rms(clean(grey, "cyx", noise=noise) - truth)
    assert rms(clean(grey, "cyx", along="c", noise=noise) - truth) < 1.1 * apart


@pytest.mark.parametrize(("name", "dims"), [("time", "tyx"), ("frame", "tyx"), ("colour", "cyx")])
def test_a_telling_name_finds_an_unnamed_axis(name, dims):
    stack = (STILL[:4] + white((4, 64, 64), 5)).astype("f4")
    same(
        ff.denoise(stack, along=name, effort="fast")["image"],
        clean(stack, dims, along=dims[0], effort="fast"),
    )
