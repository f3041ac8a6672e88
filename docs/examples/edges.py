"""
edges: find outlines
====================

`edges` marks where the Laplacian of a Gaussian crosses zero and the gradient stands out from the
noise. It finds that noise by itself, also where it grows with the brightness.
"""

import itertools

import numpy as np
from _figures import GREY, Panel, Scale, cover, panels, sheet
from scipy import ndimage
from skimage import data, feature

import facetflow as ff

coins = data.coins().astype("float32")
dim = 4 * np.random.default_rng(0).poisson(coins / 4).astype("float32")  # Up to 60 photons.

edges = ff.edges(dim, thin=True)["edges"]

marks = Scale("", 0, 1, "gray_r", names=("no edge", "edge"))
photograph = Panel("with photon noise", dim, GREY)
cover([photograph, Panel("edges", edges, marks)], np.s_[10:291, 183:384])

# %%
# Beside Canny's detector
# -----------------------
# The photograph is real, and its photon noise is simulated. The reference is what Canny's detector
# finds without that noise. Its two thresholds are then tuned on the noisy image, for the best F
# score against the reference, to within two pixels; `edges` has its defaults. Both outline every
# coin. Canny keeps more of their faint relief, as it follows a strong edge into its weak parts.
# `edges` does not, as that would make a tile depend on pixels any distance away.

sobel = 8  # The gain of the gradient that `canny` uses.
reference = feature.canny(coins, 2, 1.5 * sobel, 3 * sobel)


def score(found: np.ndarray) -> float:
    """Return the harmonic mean of precision and recall."""
    precision = np.mean(ndimage.distance_transform_edt(~reference)[found] <= 2)
    recall = np.mean(ndimage.distance_transform_edt(~found)[reference] <= 2)
    return 2 * precision * recall / (precision + recall)


pairs = itertools.product([2, 2.5, 3, 3.5, 4, 5, 6], [0.4, 0.6, 0.8, 1])
canny = max((feature.canny(dim, 2, sobel * t * low, sobel * t) for t, low in pairs), key=score)
images = {
    "reference": reference,
    f"edges, F = {score(edges.values == 1):.2f}": edges,
    f"tuned Canny, F = {score(canny):.2f}": canny,
}
found = panels(images, marks)
sheet([photograph, found[0]], found[1:])

# %%
# Rate, scale and threshold
# -------------------------
# `false_alarms` is the share of the pixels that noise alone may mark. A larger `sigma` leaves
# coarser outlines. Without the added noise, the photograph's own grain and fine relief set the
# threshold. One that you give, in grey levels per pixel, holds for the whole image.

noisy = {
    "false_alarms=0.01": ff.edges(dim, false_alarms=0.01)["edges"],
    "sigma=4": ff.edges(dim, sigma=4)["edges"],
}
clean = {
    "no added noise": ff.edges(coins)["edges"],
    "no added noise, threshold=4": ff.edges(coins, threshold=4)["edges"],
}
sheet(panels(noisy, marks), panels(clean, marks))

# %%
# Image: `skimage.data.coins`, Greek coins from Pompeii, from the Brooklyn Museum's collection; no
# known copyright restrictions.
#
# Reference: :func:`facetflow.edges`.
