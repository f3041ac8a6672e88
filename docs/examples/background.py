"""
background: stray light and shading
===================================

`background` fits a smooth surface between the objects. This is a real photograph of a page in
uneven light. The letters are darker than the paper, which it finds by itself, and the shading is
divided out.
"""

import numpy as np
from _figures import GREY, Scale, cover, errors, panels, sheet, signed
from _scores import tune
from scipy import ndimage
from skimage import data, restoration

import facetflow as ff

page = data.page()
result = ff.background(page, size=24, method="divide", outputs=["image", "background"])

cover(panels({"page": page, "background": result["image"]}, GREY), np.s_[:190, :136])

# %%
# The surface is an output too.

sheet(panels({"page": page, "background": result["background"], "image": result["image"]}, GREY))

# %%
# Beside a rolling ball
# ---------------------
# These cells are made up, so their background is known. They cover 40% of the image. A ball rolls
# along the lowest noise, and rises into the clusters; it gets its best radius and blur here.

random = np.random.default_rng(0)


def field(length: float) -> np.ndarray:
    """Return smooth random values with a standard deviation of 1."""
    values = ndimage.gaussian_filter(random.normal(size=(256, 256)), length)
    return values / values.std()


truth, blobs = 200 + 25 * field(60), field(5)
cells = random.poisson(truth + 120 * (blobs > np.quantile(blobs, 0.6))).astype("float32")

ball = tune(
    "rolling ball",
    lambda radius, blur: restoration.rolling_ball(
        ndimage.gaussian_filter(cells, blur), radius=radius
    ),
    truth,
    radius=[15, 25, 40],
    blur=[1, 2, 3],
)
images = {
    "cells": cells,
    "background": ff.background(cells, outputs="background")["background"],
    ball.title: ball.image,
}
counts = Scale("photons", 120, 380)
sheet(panels(images, counts), errors(images, truth, signed("less the truth", 15)))

# %%
# Image: `skimage.data.page`.
#
# Reference: :func:`facetflow.background`.
