import json

import dask.array as da
import numpy as np
import pytest
from scipy import ndimage

import facetflow as ff
from facetflow.outofcore import cells
from facetflow.outofcore import segment as tree

NOISE = 0.05


def town(pitch=0.3):
    """Return sloping ground with a gabled roof and a round one, and the number of each face."""
    y, x = np.mgrid[:160, :200].astype(float)
    truth, faces = 100 + 0.02 * x + 0.01 * y, np.zeros(y.shape, int)
    across, along = 0.9 * (y - 50) + 0.436 * (x - 60), 0.9 * (x - 60) - 0.436 * (y - 50)
    house = (abs(across) < 22) & (abs(along) < 36)
    truth[house], faces[house] = (112 - pitch * abs(across))[house], 1 + (across > 0)[house]
    shed = (abs(y - 120) < 20) & (abs(x - 140) < 35)
    truth[shed], faces[shed] = (110 - 0.008 * (y - 120) ** 2)[shed], 3
    return truth, faces


def noisy(truth, level=NOISE, seed=0):
    return truth + np.random.default_rng(seed).normal(0, level, truth.shape)


def assert_faces(labels, faces, share=0.95):
    own = [np.bincount(labels[faces == face].clip(0)) for face in np.unique(faces)]
    assert sorted(each.argmax() for each in own) == list(range(1, labels.max() + 1))
    assert min(each.max() / each.sum() for each in own) >= share


@pytest.fixture
def small_cells(monkeypatch):
    """The town then has 20 cells, under a tree of three more levels."""
    monkeypatch.setattr(cells, "SIDE", 40)
    monkeypatch.setattr(tree, "BRANCHES", 2)


@pytest.mark.parametrize(("pitch", "seed"), [(0.3, 0), (1.0, 1), (0.1, 2)])
def test_roofs_and_ground_are_one_region_each(pitch, seed):
    truth, faces = town(pitch)
    image = noisy(truth, seed=seed)
    result = ff.segment(image)
    assert_faces(result["labels"].values, faces, 0.98)
    assert result["labels"].min() == 1
    assert abs(result["image"] - truth).mean() < 0.003
    np.testing.assert_array_equal(result["residual"], image - result["image"])
    assert json.loads(result.attrs["facetflow_segments"])[0]["regions"] == 4


def test_faces_are_whole_across_cells(small_cells):
    truth, faces = town()
    result = ff.segment(noisy(truth))
    assert_faces(result["labels"].values, faces, 0.98)
    assert abs(result["image"] - truth).mean() < 0.003


def test_each_facet_is_the_least_squares_fit_of_its_region(small_cells):
    truth, faces = town()
    image = noisy(truth)
    result = ff.segment(image, noise=NOISE)
    for face, terms in enumerate([3, 3, 3, 6]):
        y, x = at = np.nonzero(
            result["labels"].values == np.median(result["labels"].values[faces == face])
        )
        design = np.column_stack([x * 0 + 1, x, y, x * x, x * y, y * y][:terms]).astype(float)
        fitted = design @ np.linalg.lstsq(design, image[at])[0]
        np.testing.assert_allclose(result["image"].values[at], fitted, rtol=0, atol=1e-4)


def test_labels_do_not_depend_on_chunks_or_jobs(small_cells, tmp_path):
    image = np.stack([noisy(town()[0], seed=seed) for seed in (0, 1)]).astype("f4")
    whole = ff.segment(image)
    np.save(tmp_path / "town.npy", image)
    job = ff.run(["segment"], tmp_path / "town.npy", tmp_path / "faces.zarr", tile=48, workers=2)
    for other in (ff.segment(da.from_array(image, (1, 48, 48))), job):
        for name in whole:
            np.testing.assert_array_equal(other[name], whole[name])
    assert whole["labels"].max(whole["labels"].dims[1:]).values.tolist() == [4, 4]


def test_regions_of_rough_ground_are_connected_and_numbered_without_gaps(small_cells):
    hills = 30 * ndimage.gaussian_filter(noisy(np.zeros((130, 170)), 1), 5)
    labels = ff.segment(noisy(hills), min_size=30)["labels"].values
    assert labels.max() > 20
    for label in range(1, labels.max() + 1):
        assert ndimage.label(labels == label)[1] == 1
        assert (labels == label).sum() >= 30


@pytest.mark.parametrize(("step", "count"), [(0, 1), (3, 2)])
def test_a_step_on_a_cells_border_stays_and_none_is_made_there(small_cells, step, count):
    image = noisy(np.tile(np.repeat([0.0, step], 40), (80, 1)), 1)
    assert ff.segment(image)["labels"].max() == count


def test_a_low_step_and_a_gentle_crease_are_borders_but_a_sag_is_none():
    x = np.tile(np.arange(100.0), (100, 1))
    sag = 0.7 * np.sin(x / 11) * np.cos(x.T / 13)
    shapes = [(2.0 * (x > 46), 2), (2 * abs(x[:, :17] - 8.5), 2), (sag, 1)]
    assert [ff.segment(noisy(each, 1))["labels"].max() for each, _ in shapes] == [
        n for _, n in shapes
    ]


def test_spikes_are_in_the_residual_and_holes_stay_missing():
    truth, faces = town()
    image, chance = noisy(truth), np.random.default_rng(1).random(truth.shape)
    image[chance < 0.01] += 5
    image[holes := chance > 0.9] = np.nan
    result = ff.segment(image)
    np.testing.assert_array_equal(result["labels"] == -1, holes)
    assert_faces(result["labels"].values[~holes], faces[~holes])
    assert abs(result["image"] - truth).mean() < 0.005


def test_a_tree_is_in_no_region_and_keeps_its_values():
    image = noisy(town()[0])
    crown = np.s_[110:140, 20:50]
    image[crown] += np.random.default_rng(1).uniform(3, 9, (30, 30))
    result = ff.segment(image)
    assert (result["labels"].values[crown] == 0).all()
    np.testing.assert_array_equal(result["image"].values[crown], image[crown])


def test_grains_under_photon_noise_are_regions_however_bright():
    faces = np.add.outer(np.arange(128) // 64 * 2, np.arange(128) // 64)
    counts = np.random.default_rng(0).poisson(np.array([20, 60, 5000, 4000])[faces])
    assert_faces(ff.segment(counts.astype("u2"))["labels"].values, faces, 0.99)


ROWS, COLUMNS = np.mgrid[:60, :70]


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize(
    ("image", "count"),
    [
        (0.0 * ROWS, 1),
        (90.0 * (COLUMNS > 30), 2),
        (0.3 * abs(COLUMNS - 30.3), 2),
        (-0.01 * ((COLUMNS - 30) ** 2 + (ROWS - 20) ** 2), 1),
        (np.round(0.1 * COLUMNS + 0.03 * ROWS), 1),
        (5.0 * ((COLUMNS // 10 + ROWS // 10) % 2), 42),
    ],
    ids=["constant", "step", "gable", "dome", "rounded ramp", "chessboard"],
)
def test_shapes_without_noise(image, count, dtype):
    labels = ff.segment(image.astype(dtype))["labels"]
    assert (labels.min(), labels.max()) == (1, count)


def test_the_model_limits_the_order():
    truth, faces = town()
    result = ff.segment(noisy(truth), model="sloped")
    labels = result["labels"].values
    assert len(np.unique(labels[faces == 3])) > 2
    assert ff.regions(result)["bend"].max() < 1e-5
    flat = ff.segment(noisy(truth), model="flat")
    assert ff.regions(flat)["slope"].max() == 0


@pytest.mark.parametrize("width", [4, 5, 7])
def test_narrow_treads_are_one_region_each(width):
    treads = np.tile(np.arange(8 * width) // width, (300, 1))
    assert_faces(ff.segment(noisy(20.0 * treads, 1), noise=1)["labels"].values, treads, 0.999)


def test_a_smoothed_or_enlarged_image_needs_its_noise():
    truth, faces = town()
    clean = ff.denoise(noisy(truth))["image"]
    for image in (clean, noisy(truth).repeat(2, 0).repeat(2, 1)):
        with pytest.warns(ff.AdviceWarning, match="segment the original"):
            ff.segment(image)
    assert_faces(ff.segment(clean, noise=NOISE)["labels"].values, faces)


def test_finding_nothing_is_said():
    with pytest.warns(ff.AdviceWarning, match="no facet within the noise"):
        result = ff.segment(noisy(np.zeros((40, 40)), 1), noise=0.001)
    assert not result["labels"].any()
