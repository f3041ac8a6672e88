"""
segment: an image as regions that are each one facet
====================================================

`segment` finds the faces of a scene without a threshold. This is a real disparity map from the
Middlebury stereo data (Scharstein and others, 2014), with noise that we added. Each plane of the
room is a plane in it.
"""

import itertools

import numpy as np
from _figures import Panel, Scale, cover, rms, sheet, signed
from scipy import ndimage
from skimage import data
from skimage.segmentation import felzenszwalb

import facetflow as ff

truth = data.stereo_motorcycle()[2]
truth = np.where(np.isfinite(truth), truth, np.nan)
noisy = truth + np.random.default_rng(0).normal(0, 0.1, truth.shape)
result = ff.segment(noisy)


def coloured(title: str, labels: np.ndarray) -> Panel:
    shades = np.where((labels > 0) & np.isfinite(truth), labels * 0.618 % 1, np.nan)
    return Panel(title, shades, Scale("a colour for each region", 0, 1, "turbo", "black"))


depth = Panel("disparity", noisy, Scale("pixels", 7, 60, missing="black"))
faces = coloured("segment", result["labels"].values)
cover([depth, faces], np.s_[:, 380:737])

# %%
# Felzenszwalb's method joins pixels that differ little from their neighbours, so it cannot see a
# crease. To compare the two, each of its regions also gets a quadratic. Its settings are the best
# of these 18 on the truth, among those that give at most twice as many regions as `segment`.

nearest = ndimage.distance_transform_edt(np.isnan(noisy), None, False, True)
filled = noisy[tuple(nearest)]


def quadratics(labels: np.ndarray) -> np.ndarray:
    surface = noisy.copy()
    for y, x in ndimage.value_indices(labels * np.isfinite(noisy), ignore_value=0).values():
        u, v = x - x.mean(), y - y.mean()
        terms = np.column_stack([u * 0 + 1, u, v, u * u, u * v, v * v])
        surface[y, x] = terms @ np.linalg.lstsq(terms, noisy[y, x])[0]
    return surface


count, tried = int(result["labels"].max()), []
for scale, sigma in itertools.product([30, 100, 300, 1000, 3000, 10_000], [0, 0.5, 1]):
    labels = 1 + felzenszwalb(filled, scale, sigma, min_size=12, channel_axis=None)
    if labels.max() <= 2 * count:
        tried.append((rms(quadratics(labels) - truth), labels))
error, best = min(tried, key=lambda each: each[0])

ours, scale = result["image"].values - truth, signed("pixels", 0.5)
sheet(
    [
        faces._replace(title=f"segment: {count} regions"),
        coloured(f"Felzenszwalb, tuned: {best.max()} regions", best),
    ],
    [
        Panel(f"RMS error {rms(ours):.2f}", ours, scale),
        Panel(f"RMS error {error:.2f}", quadratics(best) - truth, scale),
    ],
)

# %%
# Black pixels are missing, or in no region; `segment` leaves those as they are. The table has the
# plane of each region.

ff.regions(result).nlargest(5, "pixels").round(2)

# %%
# Reference: :func:`facetflow.segment` and :func:`facetflow.regions`.
