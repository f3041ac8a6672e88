"""
decompose: split into edges, shading and texture
================================================

`decompose` splits an image into three that add up to it. `primary` holds the strong edges, `smooth`
the slow shading, and `texture` the rest.
"""

import json
import tempfile
from pathlib import Path

import numpy as np
from _figures import GREY, Panel, Scale, cover, panels, sheet, signed
from scipy import ndimage
from skimage import data, feature

import facetflow as ff

photograph = data.camera().astype("float32")

outputs = ["primary", "smooth", "texture", "brims"]
parts = ff.decompose(photograph, threshold=128, min_length=8, outputs=outputs)

images = {"photograph": photograph, "primary": parts["primary"]}
cover(panels(images, GREY), np.s_[0:490, 40:390])

# %%
# The three parts
# ---------------
# The steps around the coat and the tripod go to `primary`. The grass goes to `texture`, with a thin
# trace of every edge. An edge that is too weak or too short to count as strong, as in the face,
# stays in `smooth`. The parts are solved across the whole image, which is slow on a large one.

sheet(
    panels(images, GREY),
    [
        Panel("smooth", parts["smooth"], signed("grey levels", 100)),
        Panel("texture", parts["texture"], signed("grey levels", 50)),
    ],
)

total = parts["primary"] + parts["smooth"] + parts["texture"]
print(f"The sum differs from the photograph by at most {abs(total - photograph).max():.1g}")

# %%
# Which edges are strong
# ----------------------
# The `brims` run along the top and the foot of each strong edge, and `primary` is the flattest
# surface through them. :func:`~facetflow.contours` writes them as lines. The defaults find too few
# in this photograph, and the grey leaks through the gaps; so we lowered `threshold` and
# `min_length` above.

defaults = ff.decompose(photograph, outputs=outputs)

settings = {"defaults": defaults, "threshold=128, min_length=8": parts}
marks = Scale("", 0, 1, "gray_r", names=("no brim", "brim"))
sheet(
    panels({f"brims: {name}": result["brims"] for name, result in settings.items()}, marks),
    panels({f"primary: {name}": result["primary"] for name, result in settings.items()}, GREY),
    zoom=np.s_[50:260, 60:360],
)

# %%
# Blurred edges, beside Canny's detector
# --------------------------------------
# These coins are a real photograph, to which we add the blur and the noise of a poor lens. The
# paper's settings find no edge in it. With `scale="auto"`, `decompose` finds the scale and the
# contrast by itself, and :func:`~facetflow.contours` writes an outline for each coin.
#
# We tune scikit-image's Canny on this very image, for the most coins that are enclosed, and then
# for the fewest other pixels. It then does as well as `decompose` does untuned, but it gives
# pixels, and no lines or brims.

noise = np.random.default_rng(0).normal(0, 10, data.coins().shape)
coins = (ndimage.gaussian_filter(data.coins().astype(float), 2) + noise).astype("float32")

traced = ff.decompose(coins, scale="auto", outputs=["primary", "brims", "contours", "contrast"])
print(traced.attrs["facetflow_edge_scales"])


def enclosed(edges):
    """Count the areas of a coin's size that the edges close in."""
    sizes = np.bincount(ndimage.label(~edges)[0].ravel())[1:]
    return np.count_nonzero((sizes > 600) & (sizes < 4000))


trials = {
    (sigma, low, high): feature.canny(coins, sigma, low * high, high)
    for sigma in (1.5, 2, 3, 4)
    for low in (0.25, 0.5, 0.75)
    for high in (10, 15, 20, 30, 45, 60)
}
best = max(trials, key=lambda each: (enclosed(trials[each]), -trials[each].sum()))

found = {"decompose": traced["contours"].values > 0, "Canny, tuned": trials[best]}
titles = {f"{name}: {enclosed(edges)} of 24 enclosed": edges for name, edges in found.items()}
sheet(
    panels({"blurred and noisy": coins, "primary": traced["primary"]}, GREY),
    panels(titles, Scale("", 0, 1, "gray_r", names=("no edge", "edge"))),
)

with tempfile.TemporaryDirectory() as folder:
    ff.contours(traced, path := Path(folder, "coins.geojson"))
    lines = [each["properties"] for each in json.loads(path.read_text())["features"]]
print(f"{sum(each['closed'] for each in lines)} of {len(lines)} lines are closed, as {lines[1]}")
print("Canny's sigma, low threshold as a share, and high threshold:", best)

# %%
# Images: `skimage.data.camera`, CC0, by Lav Varshney; and `skimage.data.coins`, from the Brooklyn
# Museum, with no known copyright restrictions.
#
# Reference: :func:`facetflow.decompose`.
