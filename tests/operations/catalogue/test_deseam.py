import json

import dask.array as da
import numpy as np
import pytest
from rasterio.transform import Affine
from scipy import ndimage, spatial

import facetflow as ff
from facetflow.cli import main
from facetflow.solvers.seams import levelling
from tests.stripes import field, rms
from tests.support import UTM, same, write_tiff, write_zarr

SHAPE = (256, 320)
Y, X = np.indices(SHAPE)
GRID = Y // 64 * 5 + X // 64


def terrain(shape=SHAPE, seed=0):
    noise = np.random.default_rng(seed).normal(0, 0.05, shape)
    return (100 + 10 * field(shape, 20, seed) + 0.3 * field(shape, 3, seed + 1) + noise).astype(
        "f4"
    )


def irregular():
    bent = np.dstack([Y + 5 * field(SHAPE, 10), X + 5 * field(SHAPE, 10, seed=1)])
    return spatial.KDTree(np.random.default_rng(0).uniform(0, SHAPE, (9, 2))).query(bent)[1]


def each_part(parts, size=1.0, seed=0):
    return np.random.default_rng(seed).normal(0, size, parts.max() + 1)[parts].astype("f4")


def clean(image, **settings):
    return ff.deseam(image, **settings)["image"].values


def found(result):
    return json.loads(result.attrs["facetflow_seams"])[0]


def slide(first=(0, 0), period=(80, 80), slope=0.0, dark=0, shape=(480, 560)):
    """Return tissue on glass, and the same with a vignette and a gain in each camera position."""
    y, x = np.indices(shape)
    (rows, down), (columns, across) = (
        np.divmod((y - first[0] - slope * x) / period[0] + 2, 1),
        np.divmod((x - first[1] + slope * y) / period[1] + 2, 1),
    )
    tissue = ndimage.gaussian_filter(1.0 * (np.hypot(y - 240, x - 280) < 190), 2)
    truth = (300 + 4000 * tissue) * np.exp(0.02 * field(shape, 0) + 0.05 * field(shape, 6))
    parts = (rows * 20 + columns).astype(int)
    shading = (1 - 0.7 * (down - 0.4) ** 2 - 0.6 * (across - 0.6) ** 2) * np.exp(
        each_part(parts, 0.03)
    )
    return truth + dark, (truth * shading + dark).astype("f4"), parts


TRUTH = terrain()


@pytest.mark.parametrize("parts", [GRID, irregular(), 10**6 * GRID + 3])
def test_offsets_go_and_the_mean_stays(parts):
    image = TRUTH + each_part(np.unique(parts, return_inverse=True)[1])
    result = ff.deseam(image, parts=parts, outputs=["image", "change", "part"])
    assert np.std(result["image"].values - TRUTH) < 0.02
    assert abs(result["change"].mean()) < 1e-4
    same(result["part"], parts.astype("i4"))
    report = found(result)
    changes = ndimage.mean(result["change"].values, parts, report["parts"])
    assert report["offsets"] == pytest.approx(changes, abs=0.01)


def test_tilts_go():
    tilts = each_part(GRID, 0.02, 1) * (Y % 64 - 32) + each_part(GRID, 0.02, 2) * (X % 64 - 32)
    error = clean(TRUTH + each_part(GRID) + tilts, parts=GRID) - TRUTH
    assert np.std(error) < np.std(tilts)  # No seam shows a fold along a whole row of parts.
    assert abs(np.diff(error)).max() < 0.15


def test_what_is_left_fades():
    warps = np.choose((Y // 64 + X // 64) % 2, [0.5 * field(SHAPE, 15, seed) for seed in (3, 4)])
    steps = np.diff(clean(TRUTH + warps, parts=GRID) - TRUTH)[:, 63::64]
    assert rms(steps) < 0.25 * rms(np.diff(warps)[:, 63::64])


def test_one_part_among_many_and_a_fixed_one():
    result = clean(TRUTH + np.float32(0.4) * (GRID == 7), parts=GRID, fixed=0)
    assert abs(result - TRUTH).max() < 0.03
    same(result[:64, :64], TRUTH[:64, :64])
    with pytest.warns(ff.AdviceWarning, match="fixed part does not show"):
        clean(TRUTH, parts=GRID, fixed=99)


@pytest.mark.parametrize("end", [90, 128])
def test_a_cliff_along_a_seam_stays(end):
    along = ndimage.gaussian_filter1d(1.0 * ((Y >= 64) & (end > Y)), 6, 0)
    truth = TRUTH + 5 * along * (X >= 128) * np.exp(-abs(X - 128) / 15)
    assert np.std(clean(truth + each_part(GRID), parts=GRID) - truth) < 0.05


@pytest.mark.parametrize("settings", [{"parts": GRID}, {"parts": 64, "gain": True}, {}])
@pytest.mark.parametrize("seed", range(3))
def test_a_mosaic_without_steps_keeps_its_bits(settings, seed):
    with pytest.warns(ff.AdviceWarning, match="changes nothing"):
        same(clean(terrain(seed=seed), **settings), terrain(seed=seed))


def test_holes_and_pixels_outside_every_part():
    parts, image = np.where(X < 20, -1, GRID), TRUTH + each_part(GRID)
    image[np.random.default_rng(0).random(SHAPE) < 0.1] = image[100:140, 100:140] = np.nan
    result = clean(image, parts=parts)
    same(result[:, :20], image[:, :20])
    assert np.nanstd((result - TRUTH)[:, 20:]) < 0.03


@pytest.mark.parametrize("spike", [-3.4e38, 1e12])
def test_a_wild_pixel_at_a_seam(spike):
    image = TRUTH + each_part(GRID)
    image[70, 64] = spike
    assert np.std((clean(image, parts=GRID) - TRUTH)[image != image[70, 64]]) < 0.02


def test_values_below_the_dark_level_are_pointed_out():
    with pytest.warns(ff.AdviceWarning, match="needs values above dark"):
        same(clean(-TRUTH - GRID, parts=GRID, gain=True), -TRUTH - GRID)


def test_a_shift_that_cannot_be_measured(tmp_path):
    write_tiff(tmp_path / "a.tif", TRUTH[:200])
    write_tiff(tmp_path / "b.tif", TRUTH[40:240, 50:], transform=UTM * Affine.translation(5, 5))
    with pytest.warns(ff.AdviceWarning, match="cannot measure the shift in 1"):
        clean(ff.open(tmp_path), align=True)


def test_exact_steps():
    assert np.ptp(clean(0.1 * X + each_part(GRID), parts=GRID) - 0.1 * X) < 1e-3


def test_very_many_parts(monkeypatch):
    monkeypatch.setattr(levelling, "MANY", 100)
    truth, (y, x) = terrain((800, 800)), np.indices((800, 800))
    assert np.std(clean(truth + each_part(y // 40 * 20 + x // 40), parts=40) - truth) < 0.04


@pytest.mark.parametrize("dark", [0, 600])
@pytest.mark.parametrize(
    ("layout", "parts"),
    [
        ({}, "labels"),
        ({}, 80),
        ({"first": (17, 33), "period": (70, 90)}, "auto"),
        ({"first": (17, 33), "period": (70, 90)}, "70,90"),
        ({"first": (30, 5), "period": (75.4, 75.4), "slope": 0.015}, "period"),
    ],
)
def test_a_stitched_slide(layout, parts, dark):
    truth, image, labels = slide(dark=dark, **layout)
    result = ff.deseam(image, parts=labels if parts == "labels" else parts, gain=True)
    is_tissue = truth > 2000
    before, after = (
        np.log((each - dark) / (truth - dark))[is_tissue].std()
        for each in (image, result["image"].values)
    )
    assert after < 0.3 * before
    assert result["image"].mean() == pytest.approx(image.mean(), rel=0.01)
    assert found(result)["dark"] == pytest.approx(dark, abs=60)
    if parts != "labels":
        assert found(result)["period"] == pytest.approx(layout.get("period", (80, 80)), abs=0.2)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"parts": GRID / 2}, "whole numbers"),
        ({"parts": GRID + 2**33}, "whole numbers below"),
        ({"parts": 3}, "from 8"),
        ({"align": True}, "needs the files"),
        ({"dark": 5}, "only with gain"),
        ({"fixed": "a.tif"}, "must be a label"),
    ],
)
def test_bad_options(settings, message):
    with pytest.raises(ff.InputError, match=message):
        clean(TRUTH, **settings)


def test_tilings_of_many_cells_agree(tmp_path):
    _, image, _ = slide((30, 5), (95.4, 95.4), 0.01, shape=(800, 900))
    expected = clean(image, gain=True)
    same(clean(da.from_array(image, (301, 177)), gain=True), expected)
    steps, source = [{"op": "deseam", "gain": True}], write_zarr(tmp_path / "in.zarr", image, 128)
    same(ff.run(steps, source, tmp_path / "out.zarr", tile=256)["image"], expected)
    preview = ff.preview(steps, source, region="300:420,440:560")
    same(preview.crops[0].after, expected[300:420, 440:560])
    assert "with a period of 95.4" in str(preview)


def write_surveys(folder, overlap=0, steps=(0, 0.4, -0.3)):
    folder.mkdir()
    for k, step in enumerate(steps):
        part = TRUTH[:, 100 * k : 100 * k + 100 + overlap] + np.float32(step)
        write_tiff(folder / f"{'abc'[k]}.tif", part, transform=UTM * Affine.translation(100 * k, 0))
    return str(folder)


@pytest.mark.parametrize(("overlap", "error"), [(0, 0.02), (20, 1e-4)])
def test_the_files_of_a_folder(overlap, error, tmp_path, capsys):
    folder, target = write_surveys(tmp_path / "surveys", overlap), tmp_path / "out.tif"
    main(["deseam", folder, str(target), "--fixed", "a.tif"])
    assert "b.tif needs an offset of -0." in capsys.readouterr().out
    assert abs(ff.open(target).values - TRUTH[:, : 300 + overlap]).max() < error
    same(clean(ff.open(folder), fixed="a.tif"), ff.open(target))


@pytest.mark.parametrize("has_steps", [True, False])
def test_info_and_preview_point_to_it(has_steps, tmp_path, capsys):
    folder = write_surveys(tmp_path / "surveys", steps=[0, 0.4 * has_steps, 0])
    main(["info", folder])
    assert ("deseam" in capsys.readouterr().out) == has_steps
    assert ("deseam" in str(ff.preview("relax", folder))) == has_steps
    assert "meet in steps" not in str(ff.preview("deseam", folder))


def test_a_shift_is_named_and_removed(tmp_path):
    (folder := tmp_path / "surveys").mkdir()
    late = ndimage.shift(TRUTH, (1.5, -1), mode="nearest")[10:-10, 120:-10] + np.float32(1)
    write_tiff(folder / "a.tif", TRUTH[:, :220])
    write_tiff(folder / "b.tif", late, transform=UTM * Affine.translation(120, 10))
    with pytest.warns(ff.AdviceWarning, match=r"b.tif is shifted by 3.[56]\d* m"):
        before = clean(ff.open(folder), fixed="a.tif") - TRUTH[:, :-10]
    result = ff.deseam(ff.open(folder, chunks=100), fixed="a.tif", align=True)
    after, inside = result["image"].values - TRUTH[:, :-10], np.s_[:, :215]
    assert rms(after[inside]) < 0.15 * rms(before[inside])
    assert abs(after[inside]).max() < 0.3  # The lower file shows where the upper has moved away.
    assert list(found(result)["shifts"].values()) == [pytest.approx([-1.5, 1], abs=0.05)]
    steps = [{"op": "deseam", "fixed": "a.tif", "align": True}]
    same(ff.run(steps, folder, tmp_path / "out.zarr", tile=128)["image"], result["image"])


def test_a_fine_survey_on_a_coarse_one(tmp_path):
    truth = terrain((600, 640))
    (folder := tmp_path / "surveys").mkdir()
    coarse = truth.reshape(150, 4, 160, 4).mean((1, 3)) + np.float32(1.5)
    write_tiff(folder / "coarse.tif", coarse, transform=UTM * Affine.scale(4))
    fine = np.s_[150:420, 200:500]
    write_tiff(folder / "a.tif", truth[fine], transform=UTM * Affine.translation(200, 150))
    main(["deseam", str(folder), str(tmp_path / "out.tif"), "--resolution", "finest"])
    error = ff.open(tmp_path / "out.tif").values - truth
    assert np.ptp(error[fine]) < 0.02
    assert abs(error[fine].mean() - error[100:150].mean()) < 0.02
