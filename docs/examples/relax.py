"""
relax: smooth faces and keep walls
==================================

`relax` gives each pixel its value from the best-fitting plane among the blocks that cover it. A
block that straddles a wall fits badly, so walls stay sharp. It is the fastest way to clean an
image here, and suits things with flat faces. This town is made up, with noise of 0.25 m.
"""

import numpy as np
from _figures import SHADE, cover, errors, panels, sheet, signed
from _images import TOWN_PIXEL, hillshades, town
from _scores import tune
from scipy import ndimage

import facetflow as ff

truth = town()
noisy = truth + np.random.default_rng(0).normal(0, 0.25, truth.shape).astype("float32")

relaxed = ff.relax(noisy, window=5)["image"]

shades = hillshades({"noisy": noisy, "relax": relaxed}, truth)
cover(panels(shades, SHADE), np.s_[0:70, 7:57], TOWN_PIXEL)

# %%
# Beside a median
# ---------------
# A median errs along walls, and `relax` does not. But `relax` loses whatever no block fits
# into: features thinner than its window, and the tips of corners that are turned against the grid.
# Those few pixels are off by the height of a wall, so `window=5` has cleaner faces and a larger RMS
# error. For the least error use :func:`~facetflow.denoise`, which is far slower.

median = tune(
    "SciPy's median", lambda size: ndimage.median_filter(noisy, size), truth, size=[3, 5, 7]
)
images = {
    "relax": ff.relax(noisy)["image"],
    "relax\nwindow=5": relaxed,
    median.title: median.image,
    "denoise": ff.denoise(noisy)["image"],
}
sheet(
    panels(hillshades(images, truth), SHADE),
    errors(images, truth, signed("less the truth (m)", 1)),
    zoom=np.s_[4:60, 4:60],
    pixel=TOWN_PIXEL,
)

# %%
# Image: made up.
#
# Reference: :func:`facetflow.relax`.
