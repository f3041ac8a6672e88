"""
terrain: slope, aspect, hillshade and curvature
===============================================

`terrain` takes the size of a pixel from the image's coordinates. This real ground is on a grid in
degrees, with heights in metres, and needs no scale factor.
"""

import numpy as np
from _figures import SHADE, Panel, Scale, cover, panels, sheet, signed
from _images import GROUND_PIXEL, TOWN_PIXEL, ground, town

import facetflow as ff

dem = ground()

result = ff.terrain(dem, outputs=["hillshade", "slope", "aspect", "mean_curvature"])

slope = Panel("slope", result["slope"], Scale("degrees", 0, 35, "magma"))
cover([Panel("hillshade", result["hillshade"], SHADE), slope], np.s_[20:300, 110:310], GROUND_PIXEL)

# %%
# Curvature is positive on ridges and negative in valleys.

aspect = Scale("degrees from north", 0, 360, "twilight")
sheet(
    [Panel("input", dem, Scale("height (m)", 250, 1050, "gist_earth")), slope],
    [
        Panel("aspect", result["aspect"], aspect),
        Panel("mean_curvature", 1000 * result["mean_curvature"], signed("per km", 3)),
    ],
    zoom=np.s_[90:250, 110:310],
    pixel=GROUND_PIXEL,
)

# %%
# Beside walls
# ------------
# The default method, `plate`, is for smooth ground, and rings beside a wall. `horn` is the 3x3
# gradient of `gdaldem`, and draws a steep band along it. `facet` keeps to one side of the wall, and
# gives the slope of the roof or of the ground; it is the slowest. This town is made up, with noise
# of 0.04 m.

heights = town()
noisy = heights + np.random.default_rng(0).normal(0, 0.04, heights.shape).astype("float32")

slopes = {
    f'method="{method}"': ff.terrain(noisy, method=method)["slope"]
    for method in ("plate", "horn", "facet")
}

sheet(
    panels(slopes, Scale("slope (degrees)", 0, 60, "magma")),
    pixel=TOWN_PIXEL,
)

# %%
# Image: Matplotlib's sample `jacksboro_fault_dem.npz`, © Matplotlib Development Team, under
# Matplotlib's licence; the file names no source.
#
# Reference: :func:`facetflow.terrain`.
