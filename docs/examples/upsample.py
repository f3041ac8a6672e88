"""
upsample: make pixels smaller
=============================

`upsample` evaluates a smooth surface between the pixels, and gives the result the coordinates of
the finer grid. We kept every third row and column of real ground, so that the truth is known.
"""

import numpy as np
from _figures import SHADE, Scale, cover, errors, panels, sheet, signed
from _images import GROUND_PIXEL, ground, hillshades
from _scores import tune
from scipy import ndimage

import facetflow as ff

truth = ground()[:342, :402]
coarse = truth[1::3, 1::3]

fine = ff.upsample(coarse, factor=3, sigma=0)["image"]

blocks = coarse.values.repeat(3, axis=0).repeat(3, axis=1)
height = Scale("height (m)", 250, 1050, "gist_earth")
cover(panels({"coarse": blocks, "upsample": fine}, height), np.s_[201:264, 165:210], GROUND_PIXEL)

# %%
# Beside a spline
# ---------------
# With `sigma=0` the surface passes through the pixels, and is about the same as SciPy's spline. The
# default of 0.5 also smooths, which suits noisy input and costs detail here. Neither brings back
# valleys narrower than a coarse pixel. The reasons to use `upsample` are that it works tile by tile
# and that holes do not spread.

spline = tune(
    "SciPy's zoom",
    lambda order: ndimage.zoom(coarse, 3, order=order, mode="reflect", grid_mode=True),
    truth,
    order=range(6),
)
results = {
    "upsample\nsigma=0": fine,
    "upsample\nsigma=0.5": ff.upsample(coarse, factor=3)["image"],
    spline.title: spline.image,
}
images = {"coarse": blocks, **results, "truth": truth}
*shades, true_shade = panels(hillshades(images, truth), SHADE)
sheet(
    shades,
    [true_shade, *errors(results, truth, signed("less the truth (m)", 50))],
    zoom=np.s_[198:258, 159:219],
    pixel=GROUND_PIXEL,
)

# %%
# Image: Matplotlib's sample `jacksboro_fault_dem.npz`, © Matplotlib Development Team, under
# Matplotlib's licence; the file names no source.
#
# Reference: :func:`facetflow.upsample`.
