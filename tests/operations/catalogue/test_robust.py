import itertools

import numpy as np
import pytest
import statsmodels.api as sm
import xarray as xr
from numpy.testing import assert_allclose

import facetflow as ff
from facetflow.kernels.facet.estimators import subsets
from facetflow.kernels.simd.lanes import merge_exchange
from facetflow.operations.catalogue.robust import Robust
from facetflow.raster import phantoms
from tests.references import robust as reference
from tests.references.relax import basis
from tests.support import same, scene

EVERYTHING = list(Robust.variables)


def spiky(shape, holes=0.03):
    image = scene(shape, "f8", holes, seed=3)
    image.flat[::17] += 15
    return image


def tuples_for(window):
    pixels, _, bounds = subsets(window)
    return {p: pixels[bounds[p] : bounds[p + 1], :p] for p in reference.TERMS}


@pytest.mark.parametrize(
    "settings",
    [
        *({"paradigm": p, "threshold": 1.0, "postprocess": p % 2 == 1} for p in range(1, 6)),
        {"psi": "hampel"},
        {"psi": "hampel", "hampel": (1, 3, 4), "huber": 1.2, "huber_steps": 3, "psi_steps": 1},
        {"bisquare": 4.1, "huber_steps": 0, "exponent": 2},
        {"psi_steps": 0, "max_order": 1},
        {"max_order": 0},
        {"window": 3, "max_order": 1},
        {"window": 9},
        *(
            {"estimator": "lms", "window": 3, "paradigm": p, "postprocess": False}
            for p in (2, 4, 5)
        ),
        {"estimator": "lms"},
    ],
    ids=str,
)
def test_equals_the_reference(settings):
    settings = Robust(**settings).settings()
    image = spiky((7, 10) if settings["estimator"] == "lms" else (14, 19))
    expected = reference.robust(image, settings, tuples_for(settings["window"]))
    del settings["op"]
    result = xr.decode_cf(ff.robust(image, **settings | {"outputs": EVERYTHING}))
    for name, values in expected.items():
        assert_allclose(result[name], values, rtol=1e-7, atol=1e-8, err_msg=name)


def test_float32_follows_float64():
    image = spiky((60, 60)).astype("f4")
    single, double = (ff.robust(image.astype(each))["image"] for each in ("f4", "f8"))
    assert np.nanquantile(abs(single - double), 0.995) < 1e-4


@pytest.mark.parametrize(
    ("norm", "settings"),
    [
        (sm.robust.norms.HuberT(1.5), {"huber_steps": 3, "psi_steps": 0}),
        (sm.robust.norms.TukeyBiweight(6), {"huber_steps": 0, "psi_steps": 3}),
        (sm.robust.norms.Hampel(1.5, 3, 4.5), {"huber_steps": 0, "psi_steps": 3, "psi": "hampel"}),
    ],
)
def test_irls_agrees_with_statsmodels_at_a_fixed_scale(norm, settings):
    design = basis(5)[:, :3]
    data = design @ [50, 1, -2] + np.random.default_rng(4).normal(0, 0.5, 25)
    data[[3, 11, 17]] += [30, -9, 6]
    scale = 1.4826 * np.median(abs(data - np.median(data)))
    expected = sm.RLM(data, design, norm).fit(
        start_params=[np.median(data), 0, 0],
        scale_est=lambda model, residuals: scale,
        update_scale=False,
        maxiter=4,  # Its count includes the start.
        tol=0,
    )
    options = {"paradigm": 1, "max_order": 1, "postprocess": False, **settings}
    result = ff.robust(data.reshape(5, 5), outputs=["image", "dy", "dx"], **options)
    assert_allclose([each[2, 2] for each in result.values()], expected.params, rtol=1e-6)


def test_lms_tries_every_usable_tuple_of_a_3x3_window_and_a_sample_above():
    assert [len(each) for each in tuples_for(3).values()] == [1, 76, 76]
    assert [len(np.unique(each, axis=0)) for each in tuples_for(5).values()] == [1, 400, 700]


@pytest.mark.parametrize("count", [9, 25, 49, 81, 121])
def test_the_sorting_network_sorts(count):
    values = np.random.default_rng(count).normal(size=(count, 2000))
    expected = np.sort(values, axis=0)
    for i, j in merge_exchange(count):
        values[[i, j]] = np.sort(values[[i, j]], axis=0)
    same(values, expected)


@pytest.mark.parametrize(("window", "ratios"), [(3, (0.85, 0.88, 0.91)), (5, (0.59, 0.59, 0.62))])
def test_reaches_the_error_ratios_of_table_5_5(window, ratios):
    truth, random = phantoms.workpieces(), np.random.default_rng(0)
    for noise, ratio in zip((3, 5, 10), ratios, strict=True):
        noisy = np.stack([phantoms.contaminate(truth, noise, random) for _ in range(5)])
        after = abs(ff.robust(noisy, window=window)["image"].values - truth).mean()
        assert after / abs(noisy - truth).mean() == pytest.approx(ratio, abs=0.05)


@pytest.mark.parametrize(("estimator", "window"), list(itertools.product(["m", "lms"], [3, 5])))
def test_corners_stay_only_with_postprocessing(estimator, window):
    truth = phantoms.workpieces().astype("f4")
    cleaned = ff.robust(truth, window=window, estimator=estimator)["image"].values
    assert_allclose(cleaned[:60], truth[:60], atol=1e-3)  # The tiers and the roof.
    assert_allclose(cleaned[:, :60], truth[:, :60], atol=1e-3)  # The tiers and the cross.
    assert abs(cleaned - truth).mean() < 0.02
    if window == 5:
        centred = ff.robust(truth, estimator=estimator, postprocess=False)["image"].values
        assert abs(centred - truth)[7, 7] > 40


def test_a_perfect_fit_does_not_take_pixels_that_it_rejects():
    image = np.where(np.arange(30) < 15, 0, 50 + np.sin(np.arange(30)))[None].repeat(12, 0)
    assert_allclose(ff.robust(image)["image"], image, atol=0.5)


@pytest.mark.parametrize("estimator", ["m", "lms"])
def test_a_plane_keeps_its_slope_beside_holes_and_borders(estimator):
    y, x = np.indices((40, 40))
    plane = np.where(np.isnan(scene((40, 40), holes=0.1)), np.nan, 8000 + 0.5 * x - 0.25 * y)
    result = ff.robust(plane.astype("f4"), estimator=estimator, outputs=["image", "dx", "dy"])
    same(result["image"], plane.astype("f4"))
    assert_allclose(result["dx"], 0 * plane + 0.5, atol=1e-4)
    assert_allclose(result["dy"], 0 * plane - 0.25, atol=1e-4)


def test_rank_loss_drops_to_a_lower_order():
    line = np.full((9, 30), np.nan, "f4")
    line[4] = scene((1, 30), holes=0)
    result = ff.robust(line, outputs=["image", "order"])
    assert (result["order"][4] == 0).all()
    assert np.isfinite(result["image"][4]).all()


@pytest.mark.parametrize("factor", [2.0**-70, 2.0**70])
def test_any_scale_of_values(factor):
    image = spiky((30, 30)).astype("f4")
    same(ff.robust(image * factor)["image"], ff.robust(image)["image"] * factor)


def test_passes_cascade_and_remember_spikes():
    image = scene()
    image[40, 40] = 1e6
    result = ff.robust(image, passes=2, outputs=["image", "weight"])
    same(result["image"], ff.robust(ff.robust(image))["image"])
    assert result["weight"][40, 40] == 0


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"hampel": (3, 2, 1)}, "must rise"),
        ({"hampel": 3}, "3 values"),
        ({"huber_steps": 0, "psi_steps": 0}, "at least one step"),
        ({"postprocess": "no"}, "true or false"),
        ({"bisquare": float("nan")}, "must be a number"),
    ],
)
def test_refusals(settings, message):
    with pytest.raises(ff.InputError, match=message):
        ff.robust(scene(), **settings)
