"""
fill: close voids
=================

`fill` bends a thin plate through the pixels around each void, and leaves those pixels as they are.
With `method="steered"` the plate follows the ridges and valleys that enter the void. We cut these
voids, shown in orange, from real ground.
"""

import numpy as np
from _figures import SHADE, cover, errors, panels, sheet, signed
from _images import GROUND_PIXEL, ground, hillshades
from _scores import rms, tune
from rasterio.fill import fillnodata
from skimage.restoration import inpaint_biharmonic

import facetflow as ff
from facetflow.raster import phantoms

truth = ground()
voids = phantoms.voids(truth.shape, blur=4, share=0.15, random=np.random.default_rng(0))
dem = truth.where(~voids)

plate = ff.fill(dem)["image"]
steered = ff.fill(dem, method="steered")["image"]

shades = hillshades({"voids": dem, "fill, steered": steered}, dem)
cover(panels(shades, SHADE), np.s_[90:286, 120:260], GROUND_PIXEL)

# %%
# Beside GDAL
# -----------
# GDAL's `fillnodata` weights the rim by distance, so it flattens ridges and valleys; it is also
# faster. Errors are over all the voids. No method brings back a hill that lay wholly inside one:
# for that, give a second survey as the `guide`.

gdal = tune(
    "GDAL's fillnodata",
    lambda smoothing_iterations: fillnodata(dem.values.copy(), ~voids, 100, smoothing_iterations),
    truth,
    smoothing_iterations=[0, 1, 2, 5, 10],
)
results = {"fill": plate, "fill, steered": steered, gdal.title: gdal.image}
*shades, true_shade = panels(hillshades({"voids": dem, **results, "truth": truth}, dem), SHADE)
sheet(
    shades,
    [true_shade, *errors(results, truth, signed("less the truth (m)", 100), where=voids)],
    zoom=np.s_[126:182, 118:174],
    pixel=GROUND_PIXEL,
)

# %%
# scikit-image solves for nearly the same surface as the plain `fill`, in memory.

biharmonic = inpaint_biharmonic(dem.fillna(0).values, voids)
print(f"inpaint_biharmonic: RMS error {rms(biharmonic - truth, voids):.1f} m")

# %%
# Image: Matplotlib's sample `jacksboro_fault_dem.npz`, © Matplotlib Development Team, under
# Matplotlib's licence; the file names no source.
#
# Reference: :func:`facetflow.fill`.
