"""
decompose: split into edges, shading and texture
================================================

`decompose` splits an image into three that add up to it. `primary` holds the strong edges, `smooth`
the slow shading, and `texture` the rest.
"""

import numpy as np
from _figures import GREY, Panel, Scale, cover, panels, sheet, signed
from skimage import data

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
# Image: `skimage.data.camera`, CC0, by Lav Varshney.
#
# Reference: :func:`facetflow.decompose`.
