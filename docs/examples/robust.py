"""
robust: fit surfaces through spikes
===================================

`robust` fits a constant, a plane and a quadric around each pixel, with little weight on outliers,
and chooses among them. This range image is made up. Its noise is 1 unit, and 40 in one pixel of
twenty.
"""

import numpy as np
from _figures import Panel, Scale, cover, errors, panels, sheet, signed
from _scores import tune
from scipy import ndimage

import facetflow as ff
from facetflow.raster import phantoms

truth = phantoms.workpieces()
noisy = phantoms.contaminate(truth, 1, np.random.default_rng(0), spikes=40, rate=0.05)

fit = ff.robust(noisy, outputs=["image", "order", "weight", "dx"])

height = Scale("height", 0, 220, "viridis")
cover(panels({"spikes": noisy, "robust": fit["image"]}, height), np.s_[2:121, :85])

# %%
# Beside a median
# ---------------
# A median cuts off corners and blunts ridges, while `robust` leaves some spikes beside edges. Their
# errors are much alike here, and the median is far faster. :func:`~facetflow.denoise` beats both,
# so use `robust` when you want the fits themselves.

median = tune(
    "SciPy's median", lambda size: ndimage.median_filter(noisy, size), truth, size=[3, 5, 7]
)
images = {"robust": fit["image"], median.title: median.image, "denoise": ff.denoise(noisy)["image"]}
sheet(panels(images, height), errors(images, truth, signed("less the truth", 10)))

# %%
# What the fits tell
# ------------------
# Each fit also says which pixels it did not believe, what shape it found, and how steep that is.
# Under noise it often takes a quadric where a plane would do.

orders = Scale("", 0, 2, "cividis", names=("constant", "plane", "quadric"))
sheet(
    [
        Panel("weight", fit["weight"], Scale("0 is an outlier", 0, 1)),
        Panel("order", fit["order"], orders),
        Panel("dx", fit["dx"], signed("height per pixel", 10)),
    ]
)

# %%
# Image: made up.
#
# Reference: :func:`facetflow.robust`.
