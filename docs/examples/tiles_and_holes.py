"""
Tiles and holes: no seams, no spreading
=======================================

A large image is worked on in tiles, and a real one has holes. Neither should show in the result.

Holes do not spread
-------------------
We cut these holes, shown in orange, from real ground. A plain filter loses every pixel whose window
touches one.
"""

import numpy as np
from _figures import Panel, Scale, cover, panels, sheet, signed
from _images import GROUND_PIXEL, ground
from scipy import ndimage
from skimage.restoration import denoise_tv_chambolle

import facetflow as ff
from facetflow.raster import phantoms

random = np.random.default_rng(0)
dem = ground()
holed = dem.where(~phantoms.voids(dem.shape, blur=2, share=0.03, random=random))

ours = ff.smooth(holed, sigma=1)["image"]
gaussian = ndimage.gaussian_filter(holed, sigma=1)

height = Scale("height (m)", 250, 1050, "Blues_r")
images = {"SciPy's Gaussian": gaussian, "smooth": ours}
cover(panels(images, height), np.s_[150:290, 130:230], GROUND_PIXEL)

# %%
# The usual cure is to divide by the filtered mask, and then the Gaussian loses no pixels either.
# `smooth` needs no such step.

counted = {
    f"{title}\n{np.isnan(np.asarray(image)).sum():,} pixels missing": image
    for title, image in {"input": holed, "smooth": ours, "SciPy's Gaussian": gaussian}.items()
}
sheet(panels(counted, height), zoom=np.s_[150:290, 110:250], pixel=GROUND_PIXEL)

# %%
# Tiles leave no seams
# --------------------
# A Dask array is worked on chunk by chunk. Each operation knows the halo that it needs, and
# `denoise` takes its noise model from a sample that does not depend on the chunks. With another
# library you choose the halo. That is exact for a filter of known reach, but not for one that
# adapts to the image: scikit-image's total variation (TV) decides for each tile when to stop. Its
# seams are small, and a fixed number of iterations would nearly remove them. We added noise of 10
# m.

noisy = dem + random.normal(0, 10, dem.shape).astype("float32")
chunked = noisy.chunk(128)

whole = ff.denoise(noisy)["image"]
tiled = ff.denoise(chunked)["image"].compute()

tv_whole = denoise_tv_chambolle(noisy.values, weight=5)
tv_tiled = chunked.data.map_overlap(denoise_tv_chambolle, depth=8, boundary="none", weight=5)
seams = {"denoise": (tiled - whole).values, "scikit-image's TV": tv_tiled.compute() - tv_whole}
seams = {f"{name}\nat most {abs(seam).max():.2g} m": seam for name, seam in seams.items()}
sheet(
    [
        Panel("denoise\nin tiles of 128 pixels", tiled, height),
        *panels(seams, signed("tiled less whole (m)", 0.25)),
    ],
    pixel=GROUND_PIXEL,
)

# %%
# :doc:`/choosing` says how exact this is for each operation.
#
# Image: Matplotlib's sample `jacksboro_fault_dem.npz`, © Matplotlib Development Team, under
# Matplotlib's licence; the file names no source.
#
# Reference: :func:`facetflow.smooth` and :func:`facetflow.denoise`.
