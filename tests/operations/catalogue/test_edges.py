import json

import dask.array as da
import numpy as np
import pytest
from scipy import ndimage

import facetflow as ff
from facetflow.kernels.plate.edges import median_threshold, thinned
from facetflow.operations.catalogue.edges import Edges
from facetflow.raster.occupancy import Occupancy
from facetflow.tiling.sampling import sample_plane
from tests.support import same, write_zarr

pytestmark = pytest.mark.filterwarnings("ignore:areas of the image are exactly 0")

Y, X = np.indices((384, 384))
RADIUS = np.hypot(Y % 192 - 96, X % 192 - 96)
DISCS = ndimage.gaussian_filter(1.0 * (RADIUS < 50), 1)


def noise(blur=0.0, seed=0):
    values = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=X.shape), blur)
    return values / values.std()


def photons(light):
    return np.random.default_rng(0).poisson(light).astype("u2")


def marks(image, **options):
    return ff.edges(image, **options)["edges"].values == 1


NOISES = {
    "white": noise(),
    "photons": photons(2 + X),
    "correlated": noise(1),
    "smooth": noise(2.5),
    "white and smooth": noise() + noise(2, seed=1),
    "ramp": 3 * X + Y + noise(),
    "bowl": ((X - 190) ** 2 + (Y - 190) ** 2) / 2000 + noise(),
    "varying": noise() * (1 + X / 100),
    "rounded": np.round(0.02 * X + 0.6 * noise()),
}


@pytest.mark.parametrize("rate", [1e-2, 1e-3])
@pytest.mark.parametrize("kind", NOISES)
def test_noise_is_marked_at_no_more_than_the_stated_rate(kind, rate):
    assert 0.2 * rate < marks(NOISES[kind].astype("f4"), false_alarms=rate).mean() < rate


OUTLINED = {
    "bright": photons(3 + 400 * DISCS),
    "dark": photons(300 - 200 * DISCS),
    "faint": 4 * DISCS + noise(),
    "correlated": 30 * DISCS + noise(1.5),
    "blurred photons": ndimage.gaussian_filter(1.0 * photons(2 + 200 * DISCS), 0.8),
    "on a ramp": 8 * DISCS + 0.4 * X + noise(),
    "clean": DISCS,
    "mask": (RADIUS < 50).astype("u1"),
}


@pytest.mark.parametrize("kind", OUTLINED)
def test_discs_get_closed_outlines_and_little_else(kind):
    found = marks(OUTLINED[kind], thin=True)
    assert not ndimage.binary_propagation(RADIUS == 0, mask=~found)[RADIUS > 60].any()
    assert found[abs(RADIUS - 50) > 3].mean() < 3e-4


def test_a_bright_object_that_the_sample_misses_is_not_filled():
    radius = np.hypot(*(np.indices((1500, 1500)) - np.array([700, 900])[:, None, None]))
    assert marks(photons(100 + 5000 * (radius < 40)))[radius < 32].mean() < 0.01


@pytest.mark.parametrize("width", [5, 6, 8, 14])
@pytest.mark.parametrize("level", [0, 1])
def test_dense_edges_are_not_taken_for_noise(width, level):
    found = marks(20.0 * (Y // width % 2) + level * noise())
    assert found.mean() == pytest.approx(1 / width, rel=0.1)


def test_the_terraces_of_a_rounded_slope_are_no_edges():
    found = marks(np.round(0.03 * X + 0.02 * Y) + 4 * (RADIUS < 50))
    assert not found[abs(RADIUS - 50) > 2].any()
    assert found.sum() > 4 * 280


@pytest.mark.parametrize("sigma", [0.5, 2])
def test_a_drawing_keeps_its_faint_edges(sigma):
    drawing = 100.0 * (RADIUS < 70) + 1.5 * (RADIUS < 30)
    same(marks(drawing, sigma=sigma), marks(drawing, sigma=sigma, threshold=0.05))


def test_no_edge_lies_between_two_steps():
    found = marks(1.0 * (X > 100) + (X > 110))
    assert set(np.nonzero(found)[1]) <= {100, 101, 110, 111}
    assert (found.sum(1) == 2).all()


def test_thinning_keeps_lines_and_loops_and_leaves_no_pixel_to_spare():
    def topology(image):
        return ndimage.label(image, np.ones((3, 3)))[1], ndimage.label(~np.pad(image, 1))[1]

    thick, thin = (marks(noise()[:48, :48], sigma=1, threshold=0, thin=t) for t in (False, True))
    assert thin.sum() < thick.sum()
    assert not (thin & ~thick).any()
    assert topology(thin) == topology(thick)
    same(thinned(thin), thin)
    neighbours = ndimage.convolve(1 * thin, np.ones((3, 3), int), mode="constant") - 1
    for place in np.argwhere(thin & (neighbours > 1)):
        without = thin.copy()
        without[tuple(place)] = False
        assert topology(without) != topology(thin)


@pytest.mark.parametrize("sigma", [0.7, 2, 5])
def test_tiles_do_not_matter(sigma):
    stack = np.array([OUTLINED["bright"], 9 * DISCS + NOISES["varying"]], "f4")[:, :230, :250]
    stack[:, 40:70, 90:140] = np.nan
    options = {"sigma": sigma, "thin": True, "false_alarms": 0.02}
    same(marks(da.from_array(stack, (1, 77, 53)), **options), marks(stack, **options))


def test_the_threshold_is_printed_previewed_and_stored(command, tmp_path):
    source = write_zarr(tmp_path / "in.zarr", (100 + 5 * noise()).astype("f4"), 128)
    result = ff.run("edges", source, tmp_path / "a.zarr")
    (report,) = json.loads(result.attrs["facetflow_edges"])
    with_median = np.sqrt(1 + np.pi / 2 / 32)  # That of the slope adds to the noise.
    expected = 4.2 * 5 * with_median / (np.sqrt(8 * np.pi) * 2**2)
    assert report["thresholds"][1] == pytest.approx(expected, rel=0.05)
    said = f"a threshold for edges of {report['thresholds'][0]:g}"
    assert said in ff.preview("edges", source).crops[0].findings[0]
    assert said in str(command("edges", source, tmp_path / "b.zarr"))


def test_a_result_of_revision_1_is_repaired_with_its_threshold(tmp_path, monkeypatch):
    assert (Edges().revision, Edges(threshold=1).revision) == (2, 1)
    image = 5 * DISCS + noise()
    source = write_zarr(tmp_path / "in.zarr", image, 128)
    with monkeypatch.context() as patch:
        patch.delattr(Edges, "__post_init__")  # This leaves it at revision 1.
        ff.run("edges", source, tmp_path / "a.zarr")
    chunk = next(each for each in (tmp_path / "a.zarr/edges/c").rglob("*") if each.is_file())
    chunk.unlink()
    earlier = ff.run("edges", source, tmp_path / "a.zarr", repair=True)
    (threshold,) = median_threshold(sample_plane(image, (), Occupancy()), 2.0)
    median = np.median(ndimage.gaussian_gradient_magnitude(image, 2))
    assert threshold == pytest.approx(3 * median, rel=0.1)
    same(earlier["edges"].values == 1, marks(image, threshold=threshold))


def test_a_threshold_and_a_rate_exclude_each_other():
    with pytest.raises(ff.InputError, match="not both"):
        ff.edges(DISCS, threshold=1, false_alarms=0.01)
