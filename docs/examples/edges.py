"""
edges: find outlines
====================

`edges` marks where the Laplacian of a Gaussian crosses zero and the gradient is strong. It takes
its threshold from the image, unless you give one.
"""

import numpy as np
from _figures import GREY, Panel, Scale, cover, panels, sheet
from skimage import data, feature

import facetflow as ff

coins = data.coins().astype("float32")

edges = ff.edges(coins)["edges"]

marks = Scale("", 0, 1, "gray_r", names=("no edge", "edge"))
photograph = Panel("photograph", coins, GREY)
cover([photograph, Panel("edges", edges, marks)], np.s_[10:291, 183:384])

# %%
# Scale and threshold
# -------------------
# A larger `sigma` leaves coarser outlines, and a higher `threshold`, in grey levels per pixel, only
# the strong ones. Canny's detector follows a strong edge into its weak parts, so it breaks fewer
# lines. `edges` does not, as that would make a tile depend on pixels any distance away. There is no
# truth here, so Canny gets the same `sigma`, and 8 as the higher of its two thresholds.

sobel = 8  # The gain of the gradient that `canny` uses.
images = {
    "edges, defaults": edges,
    "sigma=1": ff.edges(coins, sigma=1)["edges"],
    "sigma=4": ff.edges(coins, sigma=4)["edges"],
    "threshold=8": ff.edges(coins, threshold=8)["edges"],
    "scikit-image's Canny": feature.canny(coins, 2, 4 * sobel, 8 * sobel),
}
found = panels(images, marks)
sheet([photograph, *found[:2]], found[2:], zoom=np.s_[160:295, 8:143])

# %%
# Image: `skimage.data.coins`, Greek coins from Pompeii, from the Brooklyn Museum's collection; no
# known copyright restrictions.
#
# Reference: :func:`facetflow.edges`.
